"""Scores of an unmixing against a known truth.

Each takes arrays or DataArrays, with axes in the order of the result of `IDNet.unmix`, and ignores
the pixels that are NaN. Arrays of different shapes are refused. An estimate's endmembers come in no
set order, so `align` them first.
"""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from .errors import InputError

__all__ = ["align", "coverage", "interval_score", "nrmse", "sad", "sam"]


def align(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """Find the order of the estimated endmembers that best fits the true abundances.

    Args:
        truth: The true abundances, as (..., endmember).
        estimate: The estimated abundances of the same pixels, with as many endmembers or more.

    Returns:
        For each true endmember, the index of its estimate. The order has the least squared error,
        and leaves surplus estimates out.

    Example:
        >>> order = idn.metrics.align(scene.abundance, result.abundance)
        >>> aligned = result.isel(endmember=order)
        >>> error = idn.metrics.nrmse(scene.abundance, aligned.abundance)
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
    """Compute the paper's normalised root mean square error, ‖X − X̂‖ / ‖X‖.

    Args:
        truth: X, the true abundances, spectra or pixels, of any shape.
        estimate: X̂, of the same shape.

    Returns:
        The error, which has no unit and is 0 for a perfect estimate.

    Example:
        >>> idn.metrics.nrmse([3, 4], [3, 3])
        0.2
    """
    truth, estimate = _known(*_matched(truth, estimate))
    return float(np.linalg.norm(truth - estimate) / np.linalg.norm(truth))


def sam(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute the paper's spectral angle score, SAM_M.

    Args:
        truth: The true spectra, as (..., endmember, band).
        estimate: The estimated spectra, of the same shape and in the same order.

    Returns:
        The angles in radians, summed over the endmembers and then averaged over the pixels.

    Example:
        >>> round(idn.metrics.sam([[1, 0], [0, 1]], [[1, 1], [1, 1]]), 3)  # twice 45°
        1.571
    """
    return float(np.nanmean(_angles(truth, estimate).sum(-1)))


def sad(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute the spectral angle distance, which ignores a spectrum's brightness.

    Args:
        truth: The true spectra, as (..., band).
        estimate: The estimated spectra, of the same shape and in the same order.

    Returns:
        The mean angle between a true spectrum and its estimate, in radians.

    Example:
        >>> round(idn.metrics.sad([[1, 0], [0, 1]], [[1, 1], [1, 1]]), 3)  # 45°
        0.785
    """
    return float(np.nanmean(_angles(truth, estimate)))


def coverage(truth: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, edge: float = 0) -> float:
    """Compute the share of true abundances that lie inside their intervals.

    Args:
        truth: The true abundances, of any shape.
        lower: The lower ends of the intervals, of the same shape or as one number.
        upper: Their upper ends, likewise.
        edge: An end within this distance of 0 or 1 counts as reaching it. A Beta interval never
            reaches either, though true abundances often lie there. 0 takes the ends as they are.

    Returns:
        The share, from 0 to 1. For calibrated intervals it is near their level.

    Example:
        >>> idn.metrics.coverage([0.0, 0.5], [0.001, 0.6], [0.1, 0.8], edge=0.005)
        0.5
    """
    _, miss = _width_and_miss(truth, lower, upper, edge)
    return float((miss == 0).mean())


def interval_score(
    truth: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, level: float = 0.9, edge: float = 0
) -> float:
    """Score intervals by their width and their misses together. Lower is better.

    The score is proper: the true quantiles minimise it, so neither wide nor narrow intervals can
    cheat.

    Args:
        truth: The true abundances, of any shape.
        lower: The lower ends of the intervals, of the same shape or as one number.
        upper: Their upper ends, likewise.
        level: The probability that the intervals were meant to hold, between 0 and 1.
        edge: An end within this distance of 0 or 1 counts as reaching it, as for `coverage`.

    Returns:
        The mean of an interval's width plus 2 / (1 − level) times the distance by which it misses.

    Example:
        >>> round(idn.metrics.interval_score([0.5], [0.6], [0.8]), 3)  # 0.2 + 20 × 0.1
        2.2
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
