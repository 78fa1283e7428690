"""Each pixel's posterior in a few numbers. Nothing here is random, and threads may share it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import conditioned
from ..program.guides import guide_for


class Summary(NamedTuple):
    mean: Tensor  # (N, P)
    variance: Tensor  # (N, P)
    nonlinearity: Tensor  # (N,)
    light: Tensor  # (N,)
    spectra: Tensor  # (N, P, L), or (P, L) if they don't vary
    reconstruction: Tensor  # (N, L)
    rmse: Tensor  # (N,)
    chi_square: Tensor  # (N,) χ² for each band, of the residual and the latents that it took


@torch.no_grad()
def summarise(parts: Parts, y: Tensor) -> Summary:
    """The other latents are at their most likely values, given the mean abundances."""
    guide = guide_for(parts)
    mean, variance, nonlinearity = guide.moments(y)
    y, a = y[:, None], mean[:, None]
    own = parts.autoguide.medians(y, a)
    light, z = guide.modes(y, a, own)
    spectra = parts.decode(z, own)
    reconstruction = light * conditioned(own, parts.mixing, a, spectra)

    residual = (y - reconstruction)[:, 0]
    chi_square = parts.gap_posterior().whiten(residual).norm(dim=-1) ** 2
    if z.numel():
        chi_square += z.square().sum((-2, -1))
    light = light[:, 0, 0].expand(len(y))
    if parts.illumination.on:
        chi_square += ((light.log() - parts.illumination.loc()) / parts.illumination.sd()) ** 2
    rmse = residual.norm(dim=-1) / parts.bands**0.5
    return Summary(
        mean,
        variance,
        nonlinearity,
        light,
        spectra,
        reconstruction[:, 0],
        rmse,
        chi_square / parts.bands,
    )


def batch_size(parts: Parts) -> int:
    """Pixels to summarise at once, so that the largest tensor stays in the processor's cache."""
    varying = parts.n_endmembers if len(parts.endmembers.origin) else 1
    return max(32, 2**20 // (parts.bands * varying * guide_for(parts).draws_per_pixel))
