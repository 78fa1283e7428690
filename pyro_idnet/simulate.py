"""Scenes with a known truth, for demos, teaching and tests.

The spectra are made up: each has the continuum and the main absorptions of the material that
it is named after, and none is a measurement to identify that material by.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import softmax

from .errors import InputError

__all__ = ["KINDS", "scene"]

KINDS = ("linear", "bilinear", "variable", "canopy", "no_pure")


class _Material(NamedTuple):
    continuum: dict[int, float]  # reflectance at a few wavelengths, in nm
    absorptions: tuple[tuple[int, int, float], ...] = ()  # centre, sd and optical depth


_MATERIALS = {
    "vegetation": _Material(
        {400: 0.04, 500: 0.05, 550: 0.12, 670: 0.03, 750: 0.5, 1100: 0.52, 1700: 0.33, 2500: 0.1},
        ((970, 25, 0.08), (1190, 35, 0.15), (1450, 60, 0.9), (1940, 70, 1.6)),
    ),
    "soil": _Material(
        {400: 0.07, 600: 0.22, 1000: 0.36, 1700: 0.48, 2500: 0.4},
        ((1410, 30, 0.12), (1910, 45, 0.25), (2200, 25, 0.12)),
    ),
    "concrete": _Material({400: 0.36, 600: 0.48, 1200: 0.42, 2500: 0.26}, ((1930, 70, 0.2),)),
    "water": _Material({400: 0.07, 560: 0.11, 720: 0.03, 950: 0.015, 2500: 0.01}),
    "kaolinite": _Material(
        {400: 0.55, 700: 0.78, 1700: 0.76, 2500: 0.36},
        ((1400, 20, 0.6), (2165, 18, 0.35), (2208, 14, 0.5)),
    ),
    "hematite": _Material(
        {400: 0.03, 550: 0.04, 720: 0.32, 1300: 0.7, 2500: 0.72}, ((870, 90, 0.6),)
    ),
    "dry grass": _Material(
        {400: 0.08, 700: 0.38, 1250: 0.62, 1700: 0.48, 2500: 0.22},
        ((1470, 70, 0.3), (1730, 30, 0.1), (1930, 45, 0.35), (2100, 50, 0.35), (2300, 30, 0.2)),
    ),
    "snow": _Material(
        {400: 0.92, 800: 0.86, 1350: 0.45, 1800: 0.24, 2500: 0.08},
        ((1030, 45, 0.2), (1250, 45, 0.25), (1520, 75, 1.8), (2010, 85, 2.2)),
    ),
    "gypsum": _Material(
        {400: 0.76, 1100: 0.86, 1850: 0.68, 2500: 0.25},
        ((1200, 30, 0.15), (1480, 55, 0.6), (1750, 25, 0.3), (1945, 45, 1.2), (2215, 35, 0.3)),
    ),
    "olivine": _Material({400: 0.2, 560: 0.52, 1700: 0.66, 2500: 0.68}, ((1050, 190, 1.0),)),
    "calcite": _Material(
        {400: 0.74, 900: 0.84, 2500: 0.8}, ((1995, 25, 0.1), (2335, 35, 0.5), (2520, 40, 0.6))
    ),
    "pyroxene": _Material(
        {400: 0.14, 700: 0.42, 1400: 0.58, 2500: 0.6}, ((920, 85, 0.9), (1900, 220, 0.7))
    ),
    "alunite": _Material(
        {400: 0.42, 750: 0.8, 1300: 0.82, 2500: 0.4},
        ((1430, 14, 0.4), (1480, 16, 0.5), (1765, 22, 0.4), (2170, 45, 0.7), (2320, 16, 0.2)),
    ),
    "chlorite": _Material(
        {400: 0.12, 540: 0.26, 1200: 0.3, 1850: 0.58, 2500: 0.42},
        ((710, 60, 0.35), (900, 80, 0.3), (1395, 16, 0.2), (2250, 22, 0.35), (2340, 35, 0.6)),
    ),
    "blue paint": _Material(
        {400: 0.24, 460: 0.42, 590: 0.06, 720: 0.1, 850: 0.56, 1600: 0.5, 2500: 0.3},
        ((1700, 30, 0.3), (2290, 45, 0.45)),
    ),
    "asphalt": _Material({400: 0.05, 1000: 0.1, 2500: 0.18}, ((1730, 30, 0.1), (2320, 35, 0.2))),
}


def scene(
    kind: str = "linear",
    *,
    shape: tuple[int, int] = (48, 48),
    n_endmembers: int = 4,
    bands: int = 120,
    snr_db: float = 30,
    seed: int = 0,
) -> xr.Dataset:
    """Make a scene of reflectances over 400–2500 nm, with its truth.

    There are five kinds:

    - "linear" mixes fixed spectra linearly, and its pixels are independent of each other.
    - "no_pure" does the same, with no abundance above 0.7.
    - "bilinear" mixes fixed spectra bilinearly, in patches. It follows the paper's DC1.
    - "variable" mixes linearly, in patches, spectra that vary by pixel. It follows the paper's DC2.
    - "canopy" mixes bilinearly, in patches, spectra that vary by pixel and with the light.

    Args:
        kind: One of those names, which `KINDS` lists.
        shape: The number of (rows, columns).
        n_endmembers: The number of materials, from 2 to 16.
        bands: The number of evenly spaced bands.
        snr_db: The ratio of the signal to the white Gaussian noise, in dB.
        seed: Seeds the abundances, the variation of the spectra and the noise.

    Returns:
        A Dataset of the `cube` (y, x, band), the true `abundance` (y, x, endmember), each pixel's
        `pixel_spectra` (y, x, endmember, band), and their means, the `spectra` (endmember, band).

    Example:
        >>> idn.simulate.scene("bilinear", shape=(20, 30)).cube.shape
        (20, 30, 120)
    """
    _check(kind, shape, n_endmembers, bands)
    rng = np.random.default_rng(seed)
    names = list(_MATERIALS)[:n_endmembers]
    wavelength = np.linspace(400, 2500, bands)
    spectra = np.stack([_spectrum(_MATERIALS[name], wavelength) for name in names])

    abundance = _abundance(rng, kind, shape, n_endmembers)
    pixel_spectra = np.broadcast_to(spectra, (*shape, *spectra.shape))
    if kind in ("variable", "canopy"):
        pixel_spectra = pixel_spectra * _variability(rng, shape, n_endmembers, bands)
    if kind == "canopy":
        pixel_spectra = pixel_spectra * np.exp(0.1 * _smooth_field(rng, shape, 1))[..., None]

    clean = np.einsum("yxp,yxpb->yxb", abundance, pixel_spectra)
    if gain := {"bilinear": 1.0, "canopy": 0.7}.get(kind):
        # The sum over all pairs i < j of aᵢmᵢ · aⱼmⱼ, without listing the pairs.
        squares = np.einsum("yxp,yxpb,yxpb->yxb", abundance**2, pixel_spectra, pixel_spectra)
        clean += gain * (clean**2 - squares) / 2
    noise_sd = np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)
    truth = {
        "cube": (("y", "x", "band"), rng.normal(clean, noise_sd)),
        "abundance": (("y", "x", "endmember"), abundance),
        "spectra": (("endmember", "band"), pixel_spectra.mean((0, 1))),
        "pixel_spectra": (("y", "x", "endmember", "band"), pixel_spectra),
    }
    coords = {"endmember": names, "band": np.arange(bands), "wavelength": ("band", wavelength)}
    return xr.Dataset(truth, coords, {"kind": kind, "seed": seed}).astype(np.float32)


def _check(kind: str, shape: tuple[int, int], n_endmembers: int, bands: int) -> None:
    if kind not in KINDS:
        raise InputError(f"There is no scene of kind {kind!r}: choose from {', '.join(KINDS)}.")
    if not 2 <= n_endmembers <= len(_MATERIALS):
        raise InputError(f"A scene has 2 to {len(_MATERIALS)} endmembers, not {n_endmembers}.")
    if len(shape) != 2 or min(*shape, bands) < 1:
        raise InputError(
            f"A scene needs a positive (rows, columns) and band count, not {shape} and {bands}."
        )


def _spectrum(material: _Material, wavelength: np.ndarray) -> np.ndarray:
    nm = np.arange(400, 2501)
    corners = np.interp(nm, list(material.continuum), list(material.continuum.values()))
    depth = sum(d * np.exp(-0.5 * ((nm - at) / sd) ** 2) for at, sd, d in material.absorptions)
    return np.interp(wavelength, nm, gaussian_filter1d(corners, 15) * np.exp(-depth))


def _abundance(
    rng: np.random.Generator, kind: str, shape: tuple[int, int], count: int
) -> np.ndarray:
    if kind == "linear":
        return rng.dirichlet(np.full(count, 0.4), shape)
    if kind == "no_pure":
        abundance = np.ones((*shape, count))
        while (too_pure := abundance.max(-1) > 0.7).any():
            abundance[too_pure] = rng.dirichlet(np.ones(count), too_pure.sum())
        return abundance
    return softmax(3 * _smooth_field(rng, shape, count), axis=-1)


def _smooth_field(rng: np.random.Generator, shape: tuple[int, int], layers: int) -> np.ndarray:
    """Standard noise in each layer, correlated over a few pixels (fewer in a small scene)."""
    blur = [min(3, side / 12) for side in shape]
    field = gaussian_filter(rng.standard_normal((*shape, layers)), (*blur, 0), mode="wrap")
    return (field - field.mean((0, 1))) / (field.std((0, 1)) + 1e-12)


def _variability(
    rng: np.random.Generator, shape: tuple[int, int], count: int, bands: int
) -> np.ndarray:
    """Factors near 1 on each pixel's spectra: three smooth modes to a material."""
    phase = rng.uniform(0, 2 * np.pi, (count, 3, 1))
    modes = np.cos(phase + np.outer([1, 2, 4], np.linspace(0, np.pi, bands)))
    z = rng.normal(0, [0.12, 0.08, 0.05], (*shape, count, 3))
    return np.exp(np.einsum("yxpk,pkb->yxpb", z, modes))
