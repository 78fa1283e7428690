"""The shapes in which an image may differ from its library, at first guesses of their sizes."""

import numpy as np

from ..thresholds import (
    FIRST_GAP_RANGE,
    GAP_COMPONENTS,
    GAP_LENGTH,
    GAP_SHAPES,
    MAX_RESIDUAL_SHAPES,
)
from .subspace import noise_edge, principal_axes

KINDS = "gain", "offset", "discrepancy", "residual"


def residual_shapes(residual: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What (N, L) residuals hold above the noise, as (R, L) shapes, and each band's sd besides."""
    power, axes = principal_axes(residual / noise)
    excess = (power - noise_edge(*residual.shape))[:MAX_RESIDUAL_SHAPES]
    axes = axes[:, : (excess > 0).sum()]
    rest = residual - residual / noise @ axes @ axes.T * noise
    shapes = (axes * np.sqrt(excess[excess > 0])).T * noise
    return shapes, np.maximum(noise, np.sqrt((rest**2).mean(0)))


def gap_shapes(
    pixels: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    residual: np.ndarray | None,
    rank: int,
) -> dict[str, np.ndarray]:
    """(R, L) shapes of each kind. `residual` is None where the bands are too few to show one.

    `rank` counts the components that are signal. Along the next ones, the noise of these very
    pixels is largest by chance, and would pass for a gap.
    """
    centre = pixels.mean(0)
    signal = np.sqrt((centre**2).mean())
    seen = np.inf if residual is None else np.linalg.norm(residual) / np.linalg.norm(centre)
    size, curves = np.clip(seen, *FIRST_GAP_RANGE), smooth_curves(positions)
    both = np.concatenate([rows / np.sqrt(len(rows)) for rows in (pixels, members)])
    return {
        # To first order a gain acts on the mean pixel, which keeps the whole gap Gaussian.
        "gain": size * centre * curves,
        "offset": size * signal * curves,
        "discrepancy": size * signal * principal_axes(both)[1][:, : min(rank, GAP_COMPONENTS)].T,
        "residual": np.zeros((0, len(centre))) if residual is None else residual,
    }


def smooth_curves(positions: np.ndarray) -> np.ndarray:
    """The leading terms of a Gaussian process of unit variance over the bands' positions."""
    place = positions / (GAP_LENGTH * (np.ptp(positions) or 1))
    covariance = np.exp(-((place[:, None] - place) ** 2) / 2)
    power, axes = principal_axes(covariance)  # of its square, over the number of bands
    return (axes * (power * len(place)) ** 0.25).T[:GAP_SHAPES]
