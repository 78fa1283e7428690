"""Gross ways in which a library fails to match an image: noisy bands, a shift, and a baseline."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import CubicSpline
from scipy.ndimage import binary_dilation
from scipy.optimize import minimize_scalar

from ..thresholds import (
    GAP_SHAPES,
    MAX_LIBRARY_SHIFT,
    MAX_RIVAL_SHARE,
    MIN_BANDS_PER_SHAPE,
    MIN_SPIKE_SDS,
    TAIL_QUANTILE,
    TRIAL_PIXELS,
)
from .bundles import exact_nonnegative_fit
from .library import Bundles, is_shade, mean_spectra


def noisy_bands(bundles: Bundles, pixels: np.ndarray) -> np.ndarray:
    """Where most of the materials are far rougher than elsewhere, and than any pixel is there.

    A field spectrometer gives such noise where water vapour takes its light.
    """
    bands, lit = pixels.shape[1], ~is_shade(mean_spectra(bundles))
    if bands < MIN_BANDS_PER_SHAPE * GAP_SHAPES or lit.sum() < 2 or not len(pixels):
        return np.zeros(bands, bool)
    each = np.stack([np.median(_roughness(bundle), 0) for bundle in bundles.values()])
    library = np.quantile(each[lit], 0.5, axis=0, method="lower")
    image = np.quantile(_roughness(pixels[:TRIAL_PIXELS]), TAIL_QUANTILE, axis=0, method="lower")
    # A real peak may be shifted against the image's.
    nearby = np.max([np.roll(image, step) for step in range(-2, 3)], axis=0)
    # Between two wild bands, a third can look smooth.
    noisy = binary_dilation(library > MIN_SPIKE_SDS * np.maximum(nearby, np.median(library)))
    return noisy & (noisy.mean() < 0.5)


def _roughness(spectra: np.ndarray) -> np.ndarray:
    bends = np.abs(np.diff(np.pad(spectra, [(0, 0), (1, 1)], "reflect", reflect_type="odd"), 2))
    return bends / np.median(np.abs(spectra), axis=1, keepdims=True).clip(1e-30)


def shifted(spectra: np.ndarray, shift: float) -> np.ndarray:
    """The spectra, moved towards the last band by so many bands."""
    places = np.arange(spectra.shape[-1])
    return CubicSpline(places, spectra, axis=-1)((places - shift).clip(0, places[-1]))


def band_shift(members: np.ndarray, pixels: np.ndarray) -> float:
    """The shift of the library that fits best, or 0 unless it clearly lessens the residual."""
    if pixels.shape[1] < MIN_BANDS_PER_SHAPE * GAP_SHAPES:
        return 0.0
    pixels, members = pixels[: TRIAL_PIXELS // 16], members[:: len(members) // 48 + 1]

    def residual(shift: float) -> float:
        return _residual(pixels, shifted(members, shift))

    grid = np.arange(-MAX_LIBRARY_SHIFT, MAX_LIBRARY_SHIFT + 1)
    first = grid[np.argmin([residual(shift) for shift in grid])]
    best = minimize_scalar(residual, bounds=(first - 1, first + 1), options={"xatol": 0.01})
    return float(best.x) if best.fun < MAX_RIVAL_SHARE * residual(0) else 0.0


def baselines(bundles: Bundles, pixels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(N, L) the smooth background under each pixel's peaks, such as fluorescence, or zeros.

    It must explain most of the residual, and the library must have peaks that it can't mimic.
    """
    spectra, members = mean_spectra(bundles), np.concatenate(list(bundles.values()))
    if len(positions) < MIN_BANDS_PER_SHAPE * GAP_SHAPES or is_shade(spectra).any():
        return np.zeros_like(pixels)
    place = 2 * (positions - positions.min()) / (np.ptp(positions) or 1) - 1
    curves = np.linalg.qr(legvander(place, GAP_SHAPES - 1)).Q

    def peaks(x: np.ndarray) -> np.ndarray:
        return x - x @ curves @ curves.T

    some = pixels[:TRIAL_PIXELS]
    if not _is_distinct(spectra, peaks):
        return np.zeros_like(pixels)
    # Less than a quarter of it may be left. Materials that interact leave a smooth residual too.
    if _residual(peaks(some), peaks(members)) > MAX_RIVAL_SHARE**4 * _residual(some, members):
        return np.zeros_like(pixels)
    left = pixels - exact_nonnegative_fit(peaks(pixels), peaks(members)) @ members
    return left - peaks(left)


def _is_distinct(spectra: np.ndarray, peaks: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether each material's weight is still known nearly as well from the peaks alone."""
    whole, alone = (np.linalg.norm(np.linalg.pinv(x), axis=0) for x in (spectra, peaks(spectra)))
    return bool((alone * MAX_RIVAL_SHARE**2 < whole).all())


def _residual(pixels: np.ndarray, members: np.ndarray) -> float:
    return float(((pixels - exact_nonnegative_fit(pixels, members) @ members) ** 2).mean())
