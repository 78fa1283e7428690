"""Each pixel's posterior in a few numbers. Nothing here is random, and threads may share it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..parts import LinearMixing, Parts
from ..parts.base import nonlinear_share
from ..parts.covariates import MISSING_VARIANCE, SEEN
from ..parts.mixing import mix
from ..parts.sites import Values, conditioned
from ..program.guides import guide_for
from ..program.guides.base import Moments
from ..program.traces import BATCH_VALUES


class Summary(NamedTuple):
    mean: Tensor  # (N, P)
    variance: Tensor  # (N, P)
    nonlinearity: Tensor  # (N,)
    light: Tensor  # (N,)
    spectra: Callable[[], Tensor]  # (N, P, L), or (P, L) if they don't vary
    reconstruction: Tensor  # (N, L)
    rmse: Tensor  # (N,)
    chi_square: Tensor  # (N,) χ² for each band, of the residual and the latents that it took
    missing: Tensor  # (N,) how many bands each pixel lacks


@torch.no_grad()
def summarise(parts: Parts, data: Tensor, moments: Moments | None = None) -> Summary:
    """The other latents are at their most likely values, given the mean abundances.

    Without `moments`, the guide gives them.
    """
    guide, (y, covariates) = guide_for(parts), parts.split(data)
    mean, variance, nonlinearity = moments or guide.moments(data)
    y, a = y[:, None], mean.contiguous()[:, None]  # or `a @ M` would go pixel by pixel
    # For the modes, the guesses at any missing bands do as well as leaving those out.
    marks = {name: covariates.pop(name) for name in (SEEN, MISSING_VARIANCE) if name in covariates}
    own = covariates | parts.autoguide.medians(y, a)
    light, z, mixture = guide.modes(y, a, own)
    spectra = cache(lambda: parts.decode(z, own))  # they are large, and seldom wanted
    if mixture is None:
        mixture = conditioned(own, parts.mixing, a, spectra())
    reconstruction = mixture if light is parts.illumination.unit else light * mixture
    if not parts.encoder.codes_first:  # The default's network corrects more than nonlinearity.
        nonlinearity = torch.zeros_like(nonlinearity)
        if type(parts.mixing) is not LinearMixing:
            linear = mix(a, spectra())
            nonlinearity = nonlinear_share(linear, mixture - linear)[:, 0]

    residual = y - reconstruction
    chi_square = _whitened(parts, residual, marks).norm(dim=-1)[:, 0] ** 2
    if z.numel():
        chi_square += z.square().sum((-2, -1))
    light = light[:, 0, 0].expand(len(y))
    if parts.illumination.on:
        chi_square += ((light.log() - parts.illumination.loc()) / parts.illumination.sd()) ** 2
    bands = torch.full_like(chi_square, parts.bands)
    if marks:
        residual, bands = residual * marks[SEEN], marks[SEEN].sum((1, 2))
        chi_square = _as_if_whole(chi_square, bands, parts)
    rmse = residual.norm(dim=-1)[:, 0] / bands**0.5
    return Summary(
        mean,
        variance,
        nonlinearity,
        light,
        spectra,
        reconstruction[:, 0],
        rmse,
        chi_square / parts.bands,
        parts.bands - bands,
    )


def _whitened(parts: Parts, residual: Tensor, marks: Values) -> Tensor:
    """In each pixel's own bands, but a gap has too many shapes to be solved for in each.

    The guesses then stand in for those bands. What other abundances would take up counts by how
    well the seen bands tell those.
    """
    if not (marks and parts.gap.on):
        return parts.gap_posterior(marks).whiten(residual)
    whiten = parts.gap_posterior().whiten
    spectra, white = whiten(parts.spectra(parts.typical())), whiten(residual)
    readout = torch.linalg.pinv(spectra)
    variance = readout.square().sum(0)
    known = (variance / (variance + marks[MISSING_VARIANCE])).amin(-1, keepdim=True).sqrt()
    return white - (1 - known) * (white @ readout) @ spectra  # type: ignore[no-any-return]


def _as_if_whole(chi_square: Tensor, bands: Tensor, parts: Parts) -> Tensor:
    """The χ² that would be as rare among all the bands (Wilson and Hilferty 1931)."""
    counts = bands, torch.full_like(bands, parts.bands)
    own, whole = ((n - parts.n_endmembers + 1).maximum(n / 2) for n in counts)
    score = ((chi_square / own) ** (1 / 3) - 1 + 2 / (9 * own)) * (own / whole).sqrt()
    return whole * (1 - 2 / (9 * whole) + score).relu() ** 3


def reconstruction(parts: Parts, data: np.ndarray) -> np.ndarray:
    """(N, L) pixels as the model explains them, for any number."""
    batches = map(parts.rows, torch.as_tensor(data).split(batch_size(parts)))
    return torch.cat([summarise(parts, batch).reconstruction for batch in batches]).cpu().numpy()


def guide_moments(parts: Parts, y: Tensor) -> Moments:
    """The guide's, for any number of pixels."""
    batches = map(guide_for(parts).moments, y.split(batch_size(parts)))
    mean, variance, share = (torch.cat(column) for column in zip(*batches, strict=True))
    return mean, variance, share


def abundance_moments(parts: Parts, y: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, P) mean and variance of a."""
    return guide_moments(parts, y)[:2]


def batch_size(parts: Parts, loadings: bool = False) -> int:
    """Pixels to summarise at once. A CPU wants them in its cache, and a GPU wants few calls."""
    values = BATCH_VALUES * (1 if parts.device.type == "cpu" else 16)
    varying = parts.n_endmembers if len(parts.endmembers.origin) else 1
    largest = parts.bands * varying * guide_for(parts).draws_per_pixel
    largest = max(largest, parts.states.faces.numel(), 128)  # the encoder's layers are as wide
    of_labels = parts.survey.loc.numel() if loadings and parts.survey.on else 0
    return max(32, values // max(largest, of_labels))
