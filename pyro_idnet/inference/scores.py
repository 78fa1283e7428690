"""The slope of log p(y | θ) in the scene-wide sites θ, with each pixel's latents integrated out.

It is that of the importance-weighted bound which SVI climbs, here with more draws, and pixel by
pixel. The draws follow θ through the guide, which makes far less noise than fixed draws would.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ..parts import Parts, Unknown
from ..parts.sites import Values
from ..parts.unknown import scale_of, split
from ..program import traces
from ..program.model import model


class Scores(NamedTuple):
    log_likelihood: Tensor  # (N,)
    whole: Tensor  # (N, D) each pixel's slope
    halves: Tensor  # (2, N, R) two independent estimates of it, along the joint directions


def unflatten(unknowns: list[Unknown], flat: Tensor) -> tuple[Values, Tensor]:
    """The sites' values at (..., D) coordinates on the real line, and the summed log Jacobian."""
    values, log_jacobian = {}, flat.new_zeros(())
    for u, x in zip(unknowns, split(unknowns, flat).values(), strict=True):
        values[u.site] = u.transform(x)
        if flat.dim() == 1:
            log_jacobian = log_jacobian + u.transform.log_abs_det_jacobian(x, values[u.site]).sum()
    return values, log_jacobian


def scores(
    parts: Parts,
    unknowns: list[Unknown],
    flat: Tensor,
    joint: Tensor,
    pixels: Tensor,
    n_draws: int,
    loadings: Tensor | None = None,
) -> Iterator[Scores]:
    """For one batch of the pixels after another. Sites that `flat` lacks stand at their modes.

    With (R, D) `loadings`, a pixel's two halves stand at opposite draws about `flat`.
    """
    modes = traces.scene_medians(parts)
    if parts.spectra_prior:  # which would be built for each copy, and has no part in a score
        parts = parts.view(spectra_prior=None)
    for data in pixels.split(traces.batch_size(parts, n_draws)):
        twice = data.repeat(2, 1)
        # Each half of each pixel's draws has its own copy of the sites, to take a slope at.
        copies = flat.expand(1, len(twice), 1, -1).clone()
        if loadings is not None:
            drawn = torch.randn(len(data), 1, len(loadings), device=flat.device) @ loadings
            copies += torch.cat([drawn, -drawn])
        copies.requires_grad_()
        p, q = traces.run(parts, twice, n_draws // 2, modes | unflatten(unknowns, copies)[0])
        log_weights = traces.log_weights(p, q)
        each = log_weights.nan_to_num(-1e30, -1e30, -1e30).logsumexp(0)
        expected = each.sum()
        slopes = torch.zeros_like(copies)
        if expected.requires_grad:
            slopes = torch.autograd.grad(expected, copies, materialize_grads=True)[0]
        halves = slopes.nan_to_num(0, 0, 0).view(2, len(data), -1)
        each = each.detach().view(2, -1)
        whole = (each.softmax(0)[..., None] * halves).sum(0)
        yield Scores(each.logsumexp(0), whole, halves @ joint)


def log_prior(parts: Parts, unknowns: list[Unknown], flat: Tensor, pixel: Tensor) -> Tensor:
    """The log density of all the model's scene-wide sites and factors, on the real line."""
    values, log_jacobian = unflatten(unknowns, flat)
    trace = _trace_at(parts, values, pixel)
    wide = (site for site in traces.sites(trace) if not traces.in_pixels(site))
    return log_jacobian + sum(traces.log_prob(site).sum() for site in wide)


@torch.no_grad()
def follow_hierarchy(parts: Parts, pixel: Tensor) -> None:
    """The width of a user's prior may depend on another of their latents, which has moved."""
    if len(own := parts.autoguide.scene) > 1:
        trace = _trace_at(parts, {}, pixel)
        for name, unknown in own.items():
            unknown.width = scale_of(trace.nodes[name]["fn"], 64)[1]  # type: ignore[arg-type]


def _trace_at(parts: Parts, values: Values, pixel: Tensor) -> poutine.Trace:
    with poutine.block():
        known = poutine.condition(model, traces.scene_medians(parts) | values)
        return poutine.trace(known).get_trace(parts, pixel)
