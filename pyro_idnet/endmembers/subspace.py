"""What the image says before any unmixing: its noise, its signal subspace and its outliers."""

from typing import NamedTuple

import numpy as np

from ..thresholds import (
    BULK_QUANTILE,
    MAX_BULK_COMPONENTS,
    MAX_ORDINARY_NOISE,
    MIN_COMPANION_COSINE,
    MIN_COMPANION_SDS,
    MIN_ORTHOGONAL_DISTANCE,
    MIN_OUTLIER_DISTANCE,
    MIN_PIXELS_PER_BAND_FOR_NOISE,
    MIN_PIXELS_PER_BAND_FOR_OUTLIERS,
    MIN_PIXELS_PER_COMPONENT,
    MIN_RARE_PIXELS,
    MIN_RELATIVE_NOISE,
    NOISE_EDGE_MARGIN,
    ORTHOGONAL_QUANTILE,
    OUTLIER_MARGIN,
)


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


def principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean squares and axes about the origin, strongest first, with signs that rounding keeps."""
    power, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    axes = axes * np.where(np.linspace(1, 2, len(axes)) @ axes**3 < 0, -1, 1)
    return power[::-1].clip(0), axes[:, ::-1].copy()


def spread(bundle: np.ndarray, dimensions: int) -> np.ndarray:
    """(dimensions, L) principal components of some spectra about their mean, one sd long."""
    variance, axes = principal_axes(bundle - bundle.mean(0))
    return (axes * np.sqrt(variance)).T[:dimensions]


def band_noise(pixels: np.ndarray) -> np.ndarray:
    """The part of each band that the other bands can't predict, as in HySime."""
    n_pixels, bands = pixels.shape
    floor = MIN_RELATIVE_NOISE * np.sqrt((pixels**2).mean())
    if n_pixels >= MIN_PIXELS_PER_BAND_FOR_NOISE * bands:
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
    if n_pixels < MIN_PIXELS_PER_BAND_FOR_OUTLIERS * bands:
        return flat
    power, axes = principal_axes(pixels)
    white = pixels @ axes / np.sqrt(power + 1e-8 * power.mean())
    distance = (white**2).sum(1)
    limit = MIN_OUTLIER_DISTANCE * np.median(distance[~flat]) + OUTLIER_MARGIN
    suspects = np.flatnonzero(distance > limit)
    directions = white[suspects] / np.sqrt(distance[suspects, None])
    cosine = max(MIN_COMPANION_COSINE, MIN_COMPANION_SDS / np.sqrt(bands + 3))
    alike = (directions @ directions.T > cosine).sum(1)  # each is like itself
    flat[suspects[alike < MIN_RARE_PIXELS]] = True
    return flat


def orthogonal_distance(pixels: np.ndarray) -> np.ndarray:
    """How far each pixel lies outside the span of the bulk. Above 1, it holds another material."""
    subspace = signal_subspace(pixels)
    white = pixels / subspace.noise
    leading = min(subspace.rank, MAX_BULK_COMPONENTS, len(pixels) // MIN_PIXELS_PER_COMPONENT)
    # A material in under 2% of the pixels gives each of them great weight in some component.
    leverage = ((white @ subspace.axes[:, :leading]) ** 2 / subspace.power[:leading]).sum(1)
    bulk = leverage <= np.quantile(leverage, BULK_QUANTILE)
    power, axes = principal_axes(white[bulk])
    spanned = min(leading, int((power > noise_edge(*pixels.shape)).sum()))
    outside = np.linalg.norm(white @ axes[:, spanned:], axis=1)
    limit = MIN_ORTHOGONAL_DISTANCE * np.quantile(outside[bulk], ORTHOGONAL_QUANTILE)
    return outside / (limit + 1e-9)
