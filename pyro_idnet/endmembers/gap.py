"""The shapes in which an image may differ from its library."""

import numpy as np

from ..data.subspace import noise_edge, principal_axes
from ..thresholds import (
    GAP_COMPONENTS,
    GAP_LENGTH,
    GAP_SHAPES,
    MAX_GAP_GROWTH,
    MAX_RESIDUAL_SHAPES,
)

KINDS = "gain", "offset", "discrepancy", "residual", "baseline"


def residual_shapes(residual: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What (N, L) residuals hold above the noise, as (R, L) shapes, and each band's sd besides."""
    power, axes = principal_axes(residual / noise, MAX_RESIDUAL_SHAPES)
    excess = power - noise_edge(*residual.shape)
    axes = axes[:, : (excess > 0).sum()]
    rest = residual - residual / noise @ axes @ axes.T * noise
    shapes = (axes * np.sqrt(excess[excess > 0])).T * noise
    return shapes, np.maximum(noise, np.sqrt((rest**2).mean(0)))


def gap_shapes(
    pixels: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    residual: np.ndarray,
    seen: float,
) -> dict[str, np.ndarray]:
    """(R, L) shapes of each kind, at the largest size that the fit may learn.

    `seen` is the share of the signal that the library visibly misses. It bounds the smooth kinds,
    since a gap far larger would show more. Else the slack of a rough guide would pass for a gap.
    """
    centre = pixels.mean(0)
    length = np.linalg.norm(centre)
    size, curves = MAX_GAP_GROWTH * seen, smooth_curves(positions)
    both = np.concatenate([rows / np.sqrt(len(rows)) for rows in (pixels, members)])
    components = principal_axes(both, GAP_COMPONENTS)[1].T
    return {
        # To first order a gain acts on the mean pixel, which keeps the whole gap Gaussian.
        "gain": size * centre * curves,
        "offset": size * length / np.sqrt(len(centre)) * curves,
        "discrepancy": size * length / np.sqrt(len(components)) * components,
        "residual": MAX_GAP_GROWTH * residual,
    }


def baseline_shapes(baselines: np.ndarray) -> np.ndarray:
    """The main components of (N, L) baselines about 0, as large as the fit may learn them."""
    power, axes = principal_axes(baselines, GAP_SHAPES)
    return MAX_GAP_GROWTH * (axes * np.sqrt(power)).T


def smooth_curves(positions: np.ndarray) -> np.ndarray:
    """The leading terms of a Gaussian process of unit variance over the bands' positions."""
    place = positions / (GAP_LENGTH * (np.ptp(positions) or 1))
    covariance = np.exp(-((place[:, None] - place) ** 2) / 2)
    power, axes = principal_axes(covariance, GAP_SHAPES)  # of its square, over the number of bands
    return (axes * (power * len(place)) ** 0.25).T
