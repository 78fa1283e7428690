"""Which of a library's named bands is which of a cube's."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .sensors import MSI, is_landsat_reflectance, titled_sensor
from .titles import COLOURS, band_key, only_count

Range = tuple[float, float, float]  # a band's centre, and how low and high its match may lie
UNKNOWN: Range = 0, 0, 0


def pairs_by_name(library: xr.DataArray, cube: xr.DataArray) -> np.ndarray | None:
    """Weights (cube band, library band) of 0 and 1, or None where the names don't tell."""
    if "band_name" not in library.coords:
        return None
    titles = library["band_name"].values.tolist()
    theirs = cube["band_name"].values.tolist() if "band_name" in cube.coords else []
    same = np.array([[band_key(a) == band_key(b) for b in titles] for a in theirs], float)
    ranges = _ranges(titles)
    nearest = None
    if "wavelength" in cube.coords and set(ranges) != {UNKNOWN}:
        nearest = _nearest(ranges, cube["wavelength"].values)
    if not same.any():
        return nearest
    sizes = cube.sizes["band"], cube["band"].attrs.get("bands_in_file")
    if (
        len(titles) in sizes
        and (only_count(titles) or only_count(theirs))
        and not same.any(1).all()
    ):
        return nearest
    if titled_sensor(theirs) == MSI and any(map(is_landsat_reflectance, titles)):
        return nearest
    # Sensors number their bands differently, so where the wavelengths can tell, they do.
    return same if nearest is None else nearest


def _ranges(titles: Sequence[str]) -> list[Range]:
    sensor, found = titled_sensor(titles), [UNKNOWN] * len(titles)
    for i, key in enumerate(map(band_key, titles)):
        if key in COLOURS:
            found[i] = COLOURS[key][1:]
        elif sensor and key in sensor.bands:
            centre, width = sensor.bands[key]
            reach = max(width / 2, 12)
            found[i] = centre, centre - reach, centre + reach
    return found


def _nearest(ranges: list[Range], wavelength: np.ndarray) -> np.ndarray:
    centre, low, high = np.array(ranges).T
    inside = (low <= wavelength[:, None]) & (wavelength[:, None] <= high)
    distance = np.where(inside, abs(wavelength[:, None] - centre), np.inf)
    weights = np.zeros(distance.shape)
    while np.isfinite(distance).any():
        band, own = np.unravel_index(distance.argmin(), distance.shape)
        weights[band, own], distance[band], distance[:, own] = 1, np.inf, np.inf
    return weights
