"""What the titles of a few broad bands, and the name of their file, say about them."""

import re
from pathlib import Path

import numpy as np

from ..sensors import MSI, OLI, TM, Sensor, is_landsat_reflectance, named_sensor, titled_sensor
from ..stored import Stored
from ..titles import COLOURS, band_key, only_count
from . import landsat, sentinel2

MAX_BANDS = 32  # Earth Engine adds a dozen layers to Sentinel-2's bands
USUAL_STACKS = {(OLI.name, 7): list(OLI.bands), (OLI.name, 6): list(OLI.bands)[1:]}
USUAL_STACKS[TM.name, 6] = list(TM.bands)


def sensor_of(titles: list[str], file: Path) -> Sensor | None:
    folders = [folder.name for folder in file.parents][:5]
    return titled_sensor(titles) or named_sensor(file.name, *titles, *folders)


def describe(stored: Stored, file: Path, *, is_stack: bool = True) -> None:
    """`file` is the stack, or the file of any one band."""
    if not 1 < stored.shape[2] <= MAX_BANDS:
        return
    titles = stored.band_names or []
    if is_stack and only_count(titles) and not re.match(r"(?i)b\d", titles[0]):
        titles = []
    sensor = sensor_of(titles, file) if titles else named_sensor(file.name)
    if sensor and not titles and (usual := USUAL_STACKS.get((sensor.name, stored.shape[2]))):
        stored.band_names = titles = usual
        stored.notes.append(f"The bands have no names, and were taken as {', '.join(usual)}.")
    keys = [band_key(title) for title in titles] or [None] * stored.shape[2]
    if stored.wavelength is None:
        _add_wavelengths(stored, keys, sensor)
    elif stored.fwhm is None and sensor and set(keys) <= set(sensor.bands):
        stored.fwhm = np.array([sensor.bands[str(key)][1] for key in keys], float)
    if np.any(stored.offset):  # the file has its own
        return
    keys = [key if not sensor or key in sensor.bands else None for key in keys]
    if sensor == MSI or sentinel2.is_tagged(stored):
        sentinel2.add_scale(stored, keys, file)
    elif (sensor and titles) or any(map(is_landsat_reflectance, titles)) or "_L2S" in file.name:
        landsat.add_scale(stored, keys, sensor, file)


def describe_library(stored: Stored) -> None:
    """Spectra that were picked from a Landsat scene are often still its counts."""
    if any(map(is_landsat_reflectance, stored.band_names or [])):
        landsat.infer_surface_scale(stored)


def _add_wavelengths(stored: Stored, keys: list[str | None], sensor: Sensor | None) -> None:
    if sensor and any(key in sensor.bands for key in keys):
        bands = np.array([sensor.bands.get(key or "", (np.nan, np.nan)) for key in keys], float)
        stored.wavelength, stored.fwhm = bands.T
        source = f"the nominal ones of {sensor.name}"
    elif any(keys) and all(key in COLOURS for key in keys if key):
        stored.wavelength = np.array([COLOURS[key].nm if key else np.nan for key in keys])
        source = "the usual ones for bands of these names"
    else:
        if any(map(is_landsat_reflectance, stored.band_names or [])):
            stored.good_bands = np.array([key is not None for key in keys])
        return
    stored.wavelength_units = "nm"
    stored.guesses.append(f"The wavelengths are {source} (--wavelengths).")
