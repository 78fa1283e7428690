"""How well the scene pins its own spectra down."""

import torch
from torch import Tensor

from ..endmembers import Start
from ..parts import Parts
from ..parts.sites import conditioned
from ..program import traces
from ..thresholds import MAX_LAPLACE_PIXELS, MAX_SAMPLING_ERROR
from .moments import abundance_moments

DRAWS, BATCH = 6, 256


def error_directions(parts: Parts, start: Start, pixels: Tensor, tiles: Tensor) -> Tensor:
    """The systematic error of the start, and the sampling error that more pixels would reduce."""
    systematic = start.systematic_error.to(pixels.device)
    if not start.learned.any():
        return systematic
    sampling = sampling_error(parts, pixels, tiles) * start.learned.to(pixels.device)[:, None]
    return torch.cat([systematic, sampling]).contiguous()


@torch.no_grad()
def outside_error(parts: Parts, start: Start, pixels: Tensor) -> Tensor:
    """Outside their span, the spectra are a regression of each band on the abundances."""
    a = abundance_moments(parts, pixels[:MAX_LAPLACE_PIXELS])[0].double()
    gram = a.T @ a * len(pixels) / len(a) + torch.eye(a.shape[1]).to(a)
    root = torch.linalg.cholesky(torch.linalg.inv(gram)).to(pixels)
    return root * start.learned.to(root)[:, None]


@torch.no_grad()
def sampling_error(parts: Parts, pixels: Tensor, tiles: Tensor) -> Tensor:
    """(R, P, L) independent directions of the fitted spectra's error, each one sd long.

    A Laplace approximation, with each pixel's latents integrated out. Neighbours are alike and
    so tell less than their number suggests: the sandwich estimator over `tiles` allows for that.
    """
    noise, spectra = parts.noise.sd(), parts.spectra(parts.typical())
    # Only an error within the span of the spectra can pass for a change of the abundances.
    span = torch.linalg.qr((spectra / noise).T).Q
    batches = pixels[:MAX_LAPLACE_PIXELS].split(BATCH)
    twice = [torch.cat([_score(parts, y, span) for y in batches]) for _ in range(2)]
    scores = torch.stack(twice).double()
    scores -= scores.mean(1, keepdim=True)
    # The product of two independent estimates has no Monte Carlo noise in its mean.
    precision, axes = torch.linalg.eigh(_cross(scores))
    widest = float((MAX_SAMPLING_ERROR * spectra / noise).square().sum(1).mean())
    # A curvature below its own standard error is chance, and would give any width at all.
    least = (scores @ axes).prod(0).norm(dim=0).clamp(min=1 / widest)
    directions = axes / precision.maximum(least).sqrt()

    labels, tile = tiles[:MAX_LAPLACE_PIXELS].unique(return_inverse=True)
    by_tile = scores.new_zeros(2, len(labels), scores.shape[-1]).index_add(1, tile, scores)
    excess, axes = torch.linalg.eigh(_cross(by_tile @ directions))
    directions = directions @ axes * (excess.clamp(min=1) * len(tile) / len(pixels)).sqrt()
    return directions.T.float().unflatten(1, (parts.n_endmembers, -1)) @ span.T * noise


def _score(parts: Parts, y: Tensor, span: Tensor) -> Tensor:
    """An estimate of each pixel's gradient of log p(y) in the spectra, by Fisher's identity."""
    p, q = traces.run(parts, y, DRAWS, traces.scene_medians(parts))
    drawn, whiten = traces.values(p), parts.noise.whiten
    weights = traces.log_weights(p, q).softmax(0)[..., None, None]
    residual = weights * whiten(drawn["y"] - traces.mean_pixels(p))
    own = drawn | parts.covariates.split(y)[1]
    M = drawn["M"] if "M" in drawn else parts.decode(drawn.get("z", parts.endmembers.origin), own)
    with torch.enable_grad():  # in a copy of the error for each pixel, which its draws share
        error = y.new_zeros(1, len(y), parts.n_endmembers, span.shape[1]).requires_grad_()
        moved = M + error @ (span.T * parts.noise.sd())
        mean = drawn.get("light", 1.0) * conditioned(own, parts.mixing, drawn["a"], moved)
        # Given `grad_outputs` instead of a sum, torch would take half a second to import SymPy.
        score = torch.autograd.grad((whiten(mean) * residual).sum(), error)[0]
    return score[0].flatten(-2).nan_to_num(0, 0, 0)


def _cross(pair: Tensor) -> Tensor:
    product = pair[0].T @ pair[1]
    return (product + product.T) / 2
