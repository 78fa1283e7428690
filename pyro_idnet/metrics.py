"""Scores of an unmixing against a known truth.

Each takes arrays or DataArrays, with axes in the order of `IDNet.unmix`'s result, and
ignores the pixels that are NaN. Arrays of different shapes are refused.
An estimate's endmembers come in no set order: see `align`.
"""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from .errors import InputError

__all__ = ["align", "coverage", "interval_score", "nrmse", "sad", "sam"]


def align(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """The order of the estimated endmembers that best fits the true abundances (..., endmember).

    Use it as `result.isel(endmember=order)`. Surplus estimated endmembers are left out.
    """
    truth, estimate = map(np.atleast_2d, _plain(truth, estimate))
    if truth.shape[:-1] != estimate.shape[:-1] or truth.shape[-1] > estimate.shape[-1]:
        raise InputError(
            f"Abundances of shape {estimate.shape} can't be aligned with {truth.shape}: "
            "pass the same pixels, with an estimate for each true endmember."
        )
    gaps = (truth[..., :, None] - estimate[..., None, :]) ** 2
    cost = np.nansum(gaps.reshape(-1, *gaps.shape[-2:]), axis=0)
    return linear_sum_assignment(cost)[1]


def nrmse(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The paper's NRMSE, ‖X − X̂‖ / ‖X‖, of abundances, spectra or a reconstruction."""
    truth, estimate = _known(*_matched(truth, estimate))
    return float(np.linalg.norm(truth - estimate) / np.linalg.norm(truth))


def sam(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The paper's SAM_M of spectra (..., endmember, band), in radians.

    The angles are summed over the endmembers, then averaged over the pixels.
    """
    return float(np.nanmean(_angles(truth, estimate).sum(-1)))


def sad(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The mean angle between true and estimated spectra (..., band), in radians."""
    return float(np.nanmean(_angles(truth, estimate)))


def coverage(truth: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, edge: float = 0) -> float:
    """The share of true abundances that lie inside their interval.

    A Dirichlet interval never reaches 0 or 1, where true abundances often lie.
    A bound within `edge` of either counts as reaching it.
    """
    _, miss = _width_and_miss(truth, lower, upper, edge)
    return float((miss == 0).mean())


def interval_score(
    truth: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, level: float = 0.9, edge: float = 0
) -> float:
    """The mean of an interval's width plus 2 / (1 − level) times its miss. Lower is better.

    The score is proper: the true quantiles minimise it, so neither wide nor narrow intervals
    can cheat. `edge` is as in `coverage`.
    """
    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, such as 0.9, not {level}.")
    width, miss = _width_and_miss(truth, lower, upper, edge)
    return float((width + 2 / (1 - level) * miss).mean())


def _width_and_miss(
    truth: ArrayLike, lower: ArrayLike, upper: ArrayLike, edge: float
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (b if np.ndim(b) else np.full(np.shape(truth), b) for b in (lower, upper))
    truth, lower, upper = _known(*_matched(truth, lower, upper))
    lower = np.where(np.abs(lower) < edge, 0, lower)
    upper = np.where(np.abs(upper - 1) < edge, 1, upper)
    return upper - lower, np.maximum(lower - truth, truth - upper).clip(0)


def _angles(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    u, v = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in _matched(truth, estimate))
    return np.arccos((u * v).sum(-1).clip(-1, 1))


def _plain(*arrays: ArrayLike) -> list[np.ndarray]:
    """Labels are dropped, since estimates name their own endmembers."""
    named = [tuple(getattr(array, "dims", ())) for array in arrays]
    for first, second in combinations(named, 2):
        if first != second and set(first) == set(second):
            raise InputError(f"Axes {first} and {second} can't be compared: transpose one array.")
    return [np.asarray(array, dtype=float) for array in arrays]


def _matched(*arrays: ArrayLike) -> list[np.ndarray]:
    plain = _plain(*arrays)
    if len({array.shape for array in plain}) > 1:
        shapes = " and ".join(str(array.shape) for array in plain)
        raise InputError(
            f"Shapes {shapes} can't be compared: pass the same pixels, endmembers and bands."
        )
    return plain


def _known(*arrays: np.ndarray) -> list[np.ndarray]:
    """The entries that are NaN in none of the arrays."""
    known = ~np.isnan(arrays).any(0)
    if not known.any():
        raise InputError("There is nothing to score: every value is NaN in the truth or estimate.")
    return [array[known] for array in arrays]
