"""Each pixel's posterior in a few numbers. Nothing here is random, and threads may share it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import conditioned
from ..program.conditional import condition

CODE_DRAWS = 16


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
def moments(parts: Parts, y: Tensor, error: Tensor | float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance of the abundances of (N, L) pixels, and η_d."""
    y, own = y[:, None], parts.autoguide.medians()
    if not parts.encoder.codes_first:
        mean, variance, share = parts.encoder.moments(y, parts.spectra(own) + error)
        return mean[:, 0], variance[:, 0], share[:, 0]
    # The same draws of Z for every pixel, so that its place in the file is no matter. M is at its
    # mean: the white scatter of p(M | Z) would blur the spectra together.
    codes, generator = parts.encoder.codes(y), torch.Generator().manual_seed(0)
    half = torch.randn(
        CODE_DRAWS // 2, 1, *codes.mean.shape[-2:], generator=generator, dtype=y.dtype
    )
    M = parts.decode(codes.mean + codes.stddev * torch.cat([half, -half]).to(y.device), own)
    mean, variance, share = (x[:, :, 0] for x in parts.encoder.moments(y, M + error))
    return mean.mean(0), variance.mean(0) + mean.var(0, correction=0), share.mean(0)


@torch.no_grad()
def summarise(parts: Parts, y: Tensor) -> Summary:
    """The other latents are at their most likely values, given the mean abundances."""
    mean, variance, nonlinearity = moments(parts, y)
    y, a = y[:, None], mean[:, None]
    own = parts.autoguide.medians(y, a)
    light, z = parts.illumination.unit, parts.endmembers.origin
    if parts.encoder.codes_first:
        light, z = own.get("light", light), parts.encoder.codes(y).mean
    elif len(z) or parts.illumination.on:
        posterior = condition(parts, y, a, 0.0, own)
        light = posterior.light()
        z = posterior.codes(light) if len(z) else z
    spectra = parts.decode(z, own)
    reconstruction = light * conditioned(own, parts.mixing, a, spectra)

    residual = (y - reconstruction)[:, 0]
    chi_square = parts.noise.whiten(residual).norm(dim=-1) ** 2
    if z.numel():
        chi_square += z.square().sum((-2, -1))
    light = light[:, 0, 0].expand(len(y))
    if parts.illumination.on:
        chi_square += (light.log() / parts.illumination.sd()) ** 2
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
    return max(
        32, 2**20 // (parts.bands * varying * (CODE_DRAWS if parts.encoder.codes_first else 1))
    )
