"""Intervals for a fraction, from its mean and variance."""

from functools import lru_cache

import numpy as np
import torch
from scipy.special import betaincinv, expit, logit, ndtri
from torch import Tensor

from ..errors import InputError

LEAST_SHARE = 1e-6  # that float32 tells from 0 and from 1 alike
LOG_CONCENTRATION = -1.0, 11.0  # beyond, the Beta is as good as Normal


def interval(mean: Tensor, variance: Tensor, level: float, surveyed: bool) -> tuple[Tensor, Tensor]:
    """An abundance is Beta. A surveyed fraction is Normal, cut off at 0 and 1."""
    if not surveyed:
        return beta_interval(mean, variance, level)
    return normal_interval(mean, variance, level, 0, 1)


def normal_interval(
    mean: Tensor, variance: Tensor, level: float, least: Tensor | float, most: Tensor | float
) -> tuple[Tensor, Tensor]:
    reach = float(ndtri((1 + check_level(level)) / 2)) * variance.sqrt()
    return (mean - reach).clamp(min=least), (mean + reach).clamp(max=most)


def beta_interval(mean: Tensor, variance: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Looked up in a table, since exact quantiles would cost more than the rest of the unmixing."""
    spread = (mean * (1 - mean)).clamp(min=1e-12)
    low, high = LOG_CONCENTRATION
    log_concentration = (spread / variance.clamp(min=1e-14) - 1).clamp(min=np.exp(low)).log()
    across = mean.logit(LEAST_SHARE) / -logit(LEAST_SHARE)
    place = across, 2 * (log_concentration - low) / (high - low) - 1
    grid = torch.stack(place, -1).reshape(1, 1, -1, 2)
    ends = torch.nn.functional.grid_sample(
        _table(check_level(level)).to(mean), grid, padding_mode="border", align_corners=True
    )
    lower, upper = (
        mean + ends.reshape(2, *mean.shape) * (spread / (log_concentration.exp() + 1)).sqrt()
    )
    return lower.minimum(mean).clamp(min=0), upper.maximum(mean).clamp(max=1)


def beta_shapes(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes of the Beta that has these moments, or of the widest that the intervals allow."""
    mean = mean.astype(float).clip(1e-9, 1 - 1e-9)
    least = np.exp(LOG_CONCENTRATION[0])
    concentration = (mean * (1 - mean) / variance.clip(1e-14) - 1).clip(least)
    return mean * concentration, (1 - mean) * concentration


def beta_quantiles(mean: Tensor, variance: Tensor, levels: Tensor) -> Tensor:
    shapes = beta_shapes(mean.cpu().numpy(), variance.cpu().numpy())
    return torch.as_tensor(betaincinv(*shapes, levels.cpu().numpy())).to(mean)


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give a probability between 0 and 1, such as 0.9.")
    return float(level)


@lru_cache(maxsize=8)
def _table(level: float) -> Tensor:
    """Both ends, in sds from the mean, by concentration and mean."""
    mean = expit(logit(LEAST_SHARE) * np.linspace(1, -1, 185))
    concentration = np.exp(np.linspace(*LOG_CONCENTRATION, 61))[:, None]
    lower = betaincinv(mean * concentration, (1 - mean) * concentration, (1 - level) / 2)
    lower = (lower - mean) / np.sqrt(mean * (1 - mean) / (concentration + 1))
    return torch.tensor(np.stack([lower, -lower[:, ::-1]])[None], dtype=torch.float32)
