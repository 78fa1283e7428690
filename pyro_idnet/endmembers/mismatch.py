"""Gross ways in which a library fails to match an image: noisy bands, a shift, and a baseline."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import minimize_scalar

from ..thresholds import (
    GAP_SHAPES,
    MAX_LIBRARY_SHIFT,
    MAX_RIVAL_SHARE,
    MIN_SHAPED_BANDS,
    MIN_WILD_SDS,
    TAIL_QUANTILE,
    TRIAL_PIXELS,
)
from .bundles import cone_distances, exact_nonnegative_fit
from .library import Bundles, is_shade, mean_spectra


def noisy_bands(bundles: Bundles, pixels: np.ndarray) -> np.ndarray:
    """Where most of the materials are far rougher than elsewhere, and than any pixel is there.

    A field spectrometer gives such noise where water vapour takes its light.
    """
    bands, lit = pixels.shape[1], ~is_shade(mean_spectra(bundles))
    if bands < MIN_SHAPED_BANDS or lit.sum() < 2 or not len(pixels):
        return np.zeros(bands, bool)
    each = np.stack([np.median(_roughness(bundle), 0) for bundle in bundles.values()])
    library = np.quantile(each[lit], 0.5, axis=0, method="lower")
    image = np.quantile(_roughness(pixels[:TRIAL_PIXELS]), TAIL_QUANTILE, axis=0, method="lower")
    # A real peak may be shifted against the image's.
    nearby = np.max([np.roll(image, step) for step in range(-2, 3)], axis=0)
    # Between two wild bands, a third can look smooth.
    wild = library > MIN_WILD_SDS * np.maximum(nearby, np.median(library))
    noisy = np.convolve(wild, [1, 1, 1], "same") > 0
    if not 0 < noisy.mean() < 1 / 2:
        return np.zeros(bands, bool)
    # A peak that the materials share is rough too, but the library fits no better without it.
    members, some = np.concatenate(list(bundles.values())), pixels[: TRIAL_PIXELS // 16]
    without = _residual(some[:, ~noisy], members[:, ~noisy])
    return noisy & (without < MAX_RIVAL_SHARE**2 * _residual(some, members))


def _roughness(spectra: np.ndarray) -> np.ndarray:
    bends = np.abs(np.diff(np.pad(spectra, [(0, 0), (1, 1)], "reflect", reflect_type="odd"), 2))
    return bends / np.abs(spectra).mean(1, keepdims=True).clip(1e-30)


def shifted(spectra: np.ndarray, shift: float) -> np.ndarray:
    """The spectra, moved towards the last band by so many bands."""
    from scipy.interpolate import CubicSpline  # which a fit without a library never needs

    places = np.arange(spectra.shape[-1])
    return CubicSpline(places, spectra, axis=-1)((places - shift).clip(0, places[-1]))


def band_shift(bundles: Bundles, pixels: np.ndarray, positions: np.ndarray) -> float:
    """The shift of the library that fits best, or 0 unless it clearly lessens the residual."""
    if len(positions) < MIN_SHAPED_BANDS:
        return 0.0
    members, curves = np.concatenate(list(bundles.values())), _baseline_curves(bundles, positions)
    pixels, members = (
        _less(curves, pixels[: TRIAL_PIXELS // 16]),
        members[:: len(members) // 48 + 1],
    )

    def residual(shift: float) -> float:
        return _residual(pixels, _less(curves, shifted(members, shift)))

    grid = np.arange(-MAX_LIBRARY_SHIFT, MAX_LIBRARY_SHIFT + 1)
    first = grid[np.argmin([residual(float(shift)) for shift in grid])]
    best = minimize_scalar(residual, bounds=(first - 1, first + 1), options={"xatol": 0.01})
    return float(best.x) if best.fun < MAX_RIVAL_SHARE * residual(0) else 0.0


def baselines(bundles: Bundles, pixels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(N, L) the smooth background under each pixel's peaks, such as fluorescence, or zeros."""
    members, curves = np.concatenate(list(bundles.values())), _baseline_curves(bundles, positions)
    if not len(curves):
        return np.zeros_like(pixels)
    peaks, some = _less(curves, members), pixels[: TRIAL_PIXELS // 16]
    # It must be three quarters of the residual. Materials that interact leave a smooth one too.
    if _residual(_less(curves, some), peaks) > MAX_RIVAL_SHARE**4 * _residual(some, members):
        return np.zeros_like(pixels)
    left = pixels - exact_nonnegative_fit(_less(curves, pixels), peaks) @ members
    return left - _less(curves, left)


def _baseline_curves(bundles: Bundles, positions: np.ndarray) -> np.ndarray:
    """(R, L) orthonormal polynomials, or none if they could pass for one of the materials."""
    spectra, none = mean_spectra(bundles), np.zeros((0, len(positions)))
    if len(positions) < MIN_SHAPED_BANDS or is_shade(spectra).any():
        return none
    place = 2 * (positions - positions.min()) / (np.ptp(positions) or 1) - 1
    curves = np.linalg.qr(legvander(place, GAP_SHAPES - 1)).Q.T
    # The sd of each material's weight, from the whole spectra and from their peaks alone.
    whole, alone = (
        np.linalg.norm(np.linalg.pinv(x), axis=0) for x in (spectra, _less(curves, spectra))
    )
    return curves if (alone * MAX_RIVAL_SHARE**2 < whole).all() else none


def _less(curves: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return spectra - spectra @ curves.T @ curves


def _residual(pixels: np.ndarray, members: np.ndarray) -> float:
    return float((cone_distances(pixels, members) ** 2).mean() / pixels.shape[1])
