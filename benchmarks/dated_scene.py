"""A scene on 30 uneven dates, whose spectra follow the season and whose fields each have a past."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import softmax
from scipy.stats import zscore

import materials
from sources import Data

NAMES = "Tree", "Dirt", "Asphalt", "Roof"
SIDE, FIELD, DATES, YEARS, BANDS = 48, 8, 30, 3, 12


class Dated(NamedTuple):
    stack: xr.DataArray  # (time, y, x, band)
    abundance: np.ndarray  # (time, y, x, endmember)
    years: np.ndarray  # (time,)
    fields: np.ndarray  # (y, x) their numbers
    library: xr.DataArray


def load(data: Data, seed: int) -> Dated:
    rng, urban = np.random.default_rng(seed), materials.bundles(data, "urban")
    bundles = [rng.permutation(_broad(urban[name])) for name in NAMES]
    days = np.sort(rng.choice(365 * YEARS, DATES, replace=False))
    times = np.datetime64("2020-01-01", "ns") + days * np.timedelta64(1, "D")
    years, (row, column) = days / 365.2425, np.indices((SIDE, SIDE)) // FIELD
    fields = row * (SIDE // FIELD) + column
    abundance = _histories(rng, years, fields)

    # Each place keeps one member of each bundle. The library has other members, from elsewhere.
    own = np.stack([rng.choice(b[len(b) // 2 :], (SIDE, SIDE)) for b in bundles], -2)
    elsewhere = np.exp(rng.normal(0, 0.15, (len(NAMES), 1)) + 0.03 * _curves(rng, len(NAMES)))
    library = [b[: len(b) // 2][:20] * factor for b, factor in zip(bundles, elsewhere, strict=True)]
    cubes = np.einsum("tyxp,yxpl,tpl->tyxl", abundance, own, _looks(rng, years, bundles[0].mean(0)))

    light = np.exp(0.05 * _smooth(rng, (DATES, SIDE, SIDE), 2))[..., None]
    gain = np.exp(0.04 * _curves(rng, DATES) + rng.normal(0, 0.005, (DATES, BANDS)))
    haze = rng.exponential(0.03, (DATES, 1)) * cubes.mean() * np.geomspace(2, 0.2, BANDS)
    cubes = light * cubes * gain[:, None, None] + haze[:, None, None]
    cubes += rng.normal(0, 0.03 * cubes.mean(), cubes.shape)
    cloud = _smooth(rng, (DATES, SIDE, SIDE), 5) + rng.normal(0, 0.7, (DATES, 1, 1))
    is_missed = (rng.random((DATES, 1, 1)) < 0.2) & (cloud > 0.8)  # by the mask
    cubes[is_missed] = cubes.max() * rng.uniform(0.8, 1.2, (is_missed.sum(), 1))
    cubes[(cloud > 0.8) & ~is_missed] = np.nan

    stack = xr.DataArray(cubes.astype("f4"), {"time": times}, ("time", "y", "x", "band"))
    classes = {"material": ("spectrum", np.repeat(NAMES, [len(b) for b in library]))}
    library = xr.DataArray(np.vstack(library), classes, ("spectrum", "band"))
    return Dated(stack, abundance, years, fields, library)


def _histories(rng: np.random.Generator, years: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """A field stands still, greens, is cleared and regrows, is built on, or is cropped yearly."""
    first = softmax(2 * _smooth(rng, (len(NAMES), SIDE, SIDE), 3).T + [1, 0.5, -0.5, -1], -1)
    abundance = np.repeat(first[None], DATES, 0)
    for field in np.unique(fields):
        when, size = rng.uniform(0.3, YEARS - 0.3), rng.uniform(0.3, 0.9)
        since = years - when
        source, target, share = [
            (0, 0, 0 * years),
            (0, 0, 0 * years),
            (1, 0, years / YEARS),
            (0, 1, (since > 0) * np.exp(-since / 3)),
            (1, 3, 1.0 * (since > 0)),
            (0, 1, np.sin(np.pi * since) ** 2),
        ][rng.integers(6)]
        moved = size * share[:, None] * first[fields == field, source]
        abundance[:, fields == field, source] -= moved
        abundance[:, fields == field, target] += moved
    return abundance


def _looks(rng: np.random.Generator, years: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    """(time, material, band) factors. Leaves pale in winter, and rain darkens the ground."""
    looks, summer = np.ones((DATES, len(NAMES), BANDS)), -np.cos(2 * np.pi * years)
    vigour = summer + rng.normal(0, 0.2, DATES)
    looks[:, 0] = (leaf / np.exp(np.log(leaf).mean())) ** (0.12 * vigour[:, None])
    wet = rng.exponential(0.04, DATES) * (1 - summer / 2)
    looks[:, 1] = np.exp(-wet[:, None] * np.linspace(0.7, 1.5, BANDS))
    return looks


def _broad(spectra: np.ndarray) -> np.ndarray:
    return np.stack([some.mean(1) for some in np.array_split(spectra, BANDS, 1)], 1)


def _curves(rng: np.random.Generator, count: int) -> np.ndarray:
    curves = gaussian_filter1d(rng.normal(size=(count, 5 * BANDS)), BANDS / 3, mode="wrap")
    return curves[:, :BANDS] / curves.std()


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], blur: float) -> np.ndarray:
    return zscore(gaussian_filter(rng.normal(size=shape), (0, blur, blur)), axis=None)
