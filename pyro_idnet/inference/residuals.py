"""Structure in the residuals, which shows without any truth that the model lacks something."""

import numpy as np
import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import conditioned
from ..thresholds import MIN_PATTERN_PIXELS
from .moments import batch_size, summarise


@torch.no_grad()
def structure(parts: Parts, pixels: Tensor, around: Tensor, simulated: Tensor) -> np.ndarray:
    """Across space, and across bands. Either is NaN where the pixels are too few to tell.

    The first is the share of a pixel's departure from the mean spectra that its neighbours have
    too: the model takes it for 0. The second is the variance of the strongest pattern that the
    reconstruction leaves, over that in as many simulated pixels: the model takes it for 1.
    """
    size = min(len(pixels), len(simulated))
    if size < MIN_PATTERN_PIXELS:
        return np.full(2, np.nan)
    pixels, around = pixels[:size], around[:size]
    departure, left = residuals(parts, pixels)
    ratio = _strongest(left) / _strongest(residuals(parts, simulated[:size])[1])
    if (surrounded := (pixels != around).any(1)).sum() < MIN_PATTERN_PIXELS:
        return np.array([np.nan, ratio])
    own, theirs = (
        x[surrounded] - x[surrounded].mean(0) for x in (departure, residuals(parts, around)[0])
    )
    return np.array([float((own * theirs).sum() / own.square().sum()), ratio])


def residuals(parts: Parts, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """From the mixture of the mean spectra, and from the reconstruction, in sds of the noise."""
    found = []
    for data in pixels.split(batch_size(parts)):
        summary, (y, covariates) = summarise(parts, data), parts.split(data)
        own = parts.autoguide.medians() | covariates
        plain = conditioned(own, parts.mixing, summary.mean[:, None], parts.spectra(own))[:, 0]
        both = y - torch.stack([summary.light[:, None] * plain, summary.reconstruction])
        found.append(parts.gap_posterior(covariates).whiten(both[..., None, :])[..., 0, :])
    departure, left = torch.cat(found, 1).nan_to_num(0, 0, 0)
    return departure.double(), left.double()


def _strongest(residuals: Tensor) -> float:
    return float(torch.linalg.eigvalsh(residuals.T @ residuals)[-1].clamp(min=1e-12))
