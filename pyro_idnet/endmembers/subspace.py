"""How spectra spread about their main components, and which pixels lie far from those."""

import numpy as np
from scipy.special import chdtri

from ..data.subspace import Subspace, noise_edge, principal_axes
from ..thresholds import (
    BULK_QUANTILE,
    MAX_ORDINARY_NOISE,
    MAX_SIGNAL_COMPONENTS,
    MIN_COMPANION_SDS,
    MIN_MATERIAL_PIXELS,
    MIN_OUTLIER_DISTANCE,
    MIN_PIXELS_EACH,
    MIN_RELATIVE_NOISE,
    TAIL_QUANTILE,
)


def spread(bundle: np.ndarray, dimensions: int) -> np.ndarray:
    """(dimensions, L) principal components of some spectra about their mean, one sd long."""
    variance, axes = principal_axes(bundle - bundle.mean(0), min(dimensions, len(bundle)))
    return np.pad((axes * np.sqrt(variance)).T, [(0, dimensions - len(variance)), (0, 0)])


def band_units(noise: np.ndarray) -> np.ndarray:
    """Where the model's error outweighs noise, only bands much noisier than most count less."""
    return noise.clip(MAX_ORDINARY_NOISE * np.median(noise))


def least_noise(pixels: np.ndarray) -> float:
    """For bands too few to predict each other: the sd along the weakest component."""
    weakest = np.sqrt(principal_axes(pixels - pixels.mean(0))[0][-1])
    return float(max(weakest, MIN_RELATIVE_NOISE * np.sqrt((pixels**2).mean())))


def outliers(pixels: np.ndarray) -> np.ndarray:
    """Pixels that are far from the rest and unlike each other: spikes, not a rare material."""
    n_pixels, bands = pixels.shape
    flat = np.ptp(pixels, axis=1) == 0  # saturated, or filled
    if n_pixels < MIN_PIXELS_EACH * bands:
        return flat
    power, axes = principal_axes(pixels)
    white = pixels @ axes / np.sqrt(power + 1e-8 * power.mean())
    distance = (white**2).sum(1)
    # The tail is that of χ², since many spikes would move the image's own.
    tail = np.median(distance[~flat]) * chdtri(bands, 1 - TAIL_QUANTILE) / chdtri(bands, 0.5)
    suspects = np.flatnonzero(distance > MIN_OUTLIER_DISTANCE * tail)
    directions = white[suspects] / np.sqrt(distance[suspects, None])
    cosine = MIN_COMPANION_SDS / np.sqrt(bands + 3)
    alike = (directions @ directions.T > cosine).sum(1)  # each is like itself
    flat[suspects[alike < MIN_MATERIAL_PIXELS]] = True
    return flat


def orthogonal_distance(pixels: np.ndarray, subspace: Subspace) -> np.ndarray:
    """How far each pixel lies outside the span of the bulk. Above 1, it holds another material."""
    white = pixels / subspace.noise
    leading = min(subspace.rank, MAX_SIGNAL_COMPONENTS)
    # A material in under 2% of the pixels gives each of them great weight in some component.
    leverage = ((white @ subspace.axes[:, :leading]) ** 2 / subspace.power[:leading]).sum(1)
    bulk = leverage <= np.quantile(leverage, BULK_QUANTILE)
    power, axes = principal_axes(white[bulk])
    spanned = min(leading, int((power > noise_edge(*pixels.shape)).sum()))
    outside = np.linalg.norm(white @ axes[:, spanned:], axis=1)
    limit = MIN_OUTLIER_DISTANCE * np.quantile(outside[bulk], TAIL_QUANTILE)
    return outside / (limit + 1e-9)
