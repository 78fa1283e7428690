"""What pixels say before any unmixing: their noise and their signal subspace."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..thresholds import MIN_PIXELS_EACH, MIN_RELATIVE_NOISE, NOISE_EDGE_MARGIN


class Subspace(NamedTuple):
    noise: np.ndarray  # (L,) sd of each band
    axes: np.ndarray  # (L, L) principal axes of pixels / noise, one a column, strongest first
    power: np.ndarray  # (L,) the mean square along each; noise alone gives about 1
    rank: int  # how many stand above the noise


def signal_subspace(pixels: np.ndarray) -> Subspace:
    n_pixels, bands = pixels.shape
    noise = band_noise(pixels)
    power, axes = principal_axes(pixels / noise)
    return Subspace(noise, axes, power, max(1, int((power > noise_edge(n_pixels, bands)).sum())))


def noise_edge(n_pixels: int, bands: int) -> float:
    """Marchenko and Pastur's limit for the eigenvalues of pure noise, with a margin."""
    return float(NOISE_EDGE_MARGIN * (1 + np.sqrt(bands / n_pixels)) ** 2)


def principal_axes(rows: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Mean squares and axes about the origin, strongest first, with signs that rounding keeps.

    Asking for the `most` that are needed saves much time among thousands of bands.
    """
    size, bands = rows.shape
    if most is not None and most <= size < bands // 2:
        _, lengths, across = np.linalg.svd(rows, full_matrices=False)
        power, axes = lengths[:most][::-1] ** 2 / size, across[:most][::-1].T
    elif most and most < bands // 16:
        power, axes = eigh(rows.T @ rows / size, subset_by_index=(bands - most, bands - 1))
    else:
        power, axes = np.linalg.eigh(rows.T @ rows / size)
    axes = axes * np.where(np.linspace(1, 2, len(axes)) @ axes**3 < 0, -1, 1)
    return power[::-1][:most].clip(0), axes[:, ::-1][:, :most].copy()


def band_noise(pixels: np.ndarray) -> np.ndarray:
    """The part of each band that the other bands can't predict, as in HySime."""
    n_pixels, bands = pixels.shape
    floor = MIN_RELATIVE_NOISE * np.sqrt((pixels**2).mean())
    if n_pixels >= MIN_PIXELS_EACH * bands:
        moments = pixels.T @ pixels / n_pixels + (0.1 * floor) ** 2 * np.eye(bands)
        variance = n_pixels / (n_pixels - bands + 1) / np.diag(np.linalg.inv(moments))
    else:  # Too few pixels for that regression: take what the main components leave.
        (power, axes), kept = principal_axes(pixels), 0
        while (
            kept < min(n_pixels, bands) // 4
            and power[kept] > noise_edge(n_pixels, bands) * power[kept:].mean()
        ):
            kept += 1
        rest = axes[:, kept:]
        variance = (
            ((pixels @ rest @ rest.T) ** 2).mean(0) / (1 - kept / n_pixels) / (1 - kept / bands)
        )
        variance = variance.clip(np.median(variance))
    return np.sqrt(variance).clip(floor)
