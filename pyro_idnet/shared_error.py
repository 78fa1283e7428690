"""How well the scene pins its own spectra down: a Laplace approximation."""

import torch
from torch import Tensor

from . import traces
from .parts import Parts

PIXELS, DRAWS, BATCH = 1536, 8, 128


@torch.no_grad()
def error_directions(parts: Parts, pixels: Tensor, known: bool) -> Tensor:
    """(R, P, L) independent directions of the error, each one sd long."""
    noise, spectra = parts.noise.sd(), parts.spectra(parts.added.medians())
    # Only an error within the span of the spectra can pass for a change of the abundances.
    span = torch.linalg.qr((spectra / noise).T).Q
    scores = [torch.cat(halves, 1) for halves in zip(*(_scores(parts, y, span) for y in pixels[:PIXELS].split(BATCH)))]
    first, second = (s[0].double() for s in scores)
    information = (first.T @ second + second.T @ first) / 2 * len(pixels) / len(first)
    precision, axes = torch.linalg.eigh(information)
    precision = precision.clamp(min=(-precision.min()).clamp(min=1e-3))
    directions = (axes / precision.sqrt()).T.float().unflatten(1, (parts.count, -1))
    return directions @ span.T * noise


def _scores(parts, y, span):
    p, q = traces.run(parts, y, 2 * DRAWS, {})
    drawn = traces.values(p)
    residual = (drawn["y"] - p.nodes["y"]["fn"].mean) / parts.noise.sd() @ span
    score = ((drawn["a"] * drawn.get("light", 1.0)).mT * residual).flatten(-2)
    weights = traces.log_weights(p, q).unflatten(0, (2, DRAWS)).softmax(1)
    return (weights[..., None] * score.unflatten(0, (2, DRAWS))).sum(1).split(1)
