"""What the titles of a few broad bands, and the name of their file, say about them."""

import re
from pathlib import Path

import numpy as np

from .. import sensors
from ..sensors import (
    MODIS,
    MSI,
    OLI,
    SUPERDOVE,
    THERMAL,
    TM,
    Sensor,
    is_landsat_reflectance,
    named_sensor,
)
from ..stored import Stored
from ..titles import COLOURS, band_key, colour_nm, only_count
from . import exports, landsat, sentinel2

MAX_BANDS = 32
PROBED_ROWS = 5
KELVINS = 150, 450
USUAL_STACKS = {(s.name, len(s.bands)): list(s.bands) for s in (OLI, TM, MODIS, SUPERDOVE)}
USUAL_STACKS[OLI.name, 6] = list(OLI.bands)[1:]


def sensor_of(titles: list[str], file: Path) -> Sensor | None:
    folders = [folder.name for folder in file.parents][:5]
    return (
        sensors.marked_sensor(titles)
        or named_sensor(file.name, *titles, file.parent.name)
        or sensors.titled_sensor(titles)
        or named_sensor(*folders)
    )


def describe(stored: Stored, file: Path, *, is_stack: bool = True) -> None:
    """`file` is the stack, or the file of any one band."""
    if not 1 < stored.shape[2] - len(stored.left_out) <= MAX_BANDS:
        return
    titles = stored.band_names or []
    if is_stack and only_count(titles) and not re.match(r"(?i)b\d", titles[0]):
        titles = []
    sensor = sensor_of(titles + stored.companions, file) if titles else named_sensor(file.name)
    sensor = sensor or named_sensor(f"{stored.platform}_") or _by_heat(stored, titles)
    naming = " ".join([*file.parts[-6:], *titles, stored.platform])
    if sensor and not titles and (usual := USUAL_STACKS.get((sensor.name, stored.shape[2]))):
        stored.band_names = titles = usual
        stored.notes.append(f"The bands have no names, and were taken as {', '.join(usual)}.")
    keys = [None if i in stored.left_out else band_key(t) for i, t in enumerate(titles)]
    if any(re.fullmatch(r"nbart?_swir_3", title) for title in titles):
        # Digital Earth Australia counts Sentinel-2's cirrus band as the first of the short waves.
        shifted = {"swir_2": "swir1", "swir_3": "swir2"}
        keys = [shifted.get(title[-6:], key) for title, key in zip(titles, keys, strict=True)]
    keys = keys or [None] * stored.shape[2]
    numbered = sensors.BY_COLOUR.get(sensor.name, {}) if sensor else {}
    if all(key in numbered for key in keys if key):
        keys = [numbered.get(key or "") for key in keys]
    if sensor and any(key in sensor.bands for key in keys):
        _add_sensor(stored, keys, sensor, naming)
    elif any(keys):
        _add_colours(stored, keys)
    elif sensor:
        _add_edges(stored, sensor, f"{file.name} {stored.platform}")
    if np.any(stored.offset) or exports.add_scale(stored, file):
        return
    keys = [key if not sensor or key in sensor.bands else None for key in keys]
    if sensor == MSI or sentinel2.is_tagged(stored):
        sentinel2.add_scale(stored, keys, file)
    elif (sensor and titles) or landsat.is_surface(stored, file):
        landsat.add_scale(stored, keys, sensor, file)


def describe_library(stored: Stored) -> None:
    """Spectra that were picked from a Landsat scene are often still its counts."""
    if any(map(is_landsat_reflectance, stored.band_names or [])):
        landsat.infer_surface_scale(stored)


def _add_sensor(stored: Stored, keys: list[str | None], sensor: Sensor, naming: str) -> None:
    nominal = np.array([sensor.bands.get(key or "", (np.nan, np.nan)) for key in keys], float).T
    stored.edges, stored.sorts_bands = sensors.band_edges(sensor, keys, naming), sensor == MODIS
    if stored.wavelength is None:
        _guess(stored, nominal[0], f"the nominal ones of {sensor.name}")
        stored.fwhm = nominal[1]
    elif stored.fwhm is None and np.isfinite(nominal).all():
        stored.fwhm = nominal[1]


def _add_edges(stored: Stored, sensor: Sensor, naming: str) -> None:
    """Give a sensor's edges to bands that have only their wavelengths, as ACOLITE's do."""
    if stored.wavelength is not None and len(stored.wavelength) == stored.shape[2]:
        nm = np.asarray(stored.wavelength, float)
        keys = sensors.bands_at(sensor, np.where(nm < 100, nm * 1000, nm))
        if len(set(keys) - {None}) > len(keys) / 2:
            stored.edges = sensors.band_edges(sensor, keys, naming)


def _by_heat(stored: Stored, titles: list[str]) -> Sensor | None:
    """The sensor whose thermal bands are those that hold kelvins beside fractions."""
    keys = {
        i: key for i, t in enumerate(titles) if i not in stored.left_out and (key := band_key(t))
    }
    if stored.dtype.kind != "f" or not any(heat <= set(keys.values()) for heat, _ in THERMAL):
        return None
    tops = np.unique(np.linspace(0, stored.shape[0] - 1, PROBED_ROWS).astype(int))
    values = np.vstack([stored.read(slice(top, top + 1))[0] for top in tops.tolist()])
    peaks = np.fmax.reduce(np.where(values == stored.fill, np.nan, values), 0)
    warm = {key for i, key in keys.items() if peaks[i] > 2}
    if not all(KELVINS[0] < peaks[i] < KELVINS[1] for i, key in keys.items() if key in warm):
        return None
    return next((sensor for heat, sensor in THERMAL if heat == warm), None)


def _add_colours(stored: Stored, keys: list[str | None]) -> None:
    if stored.wavelength is not None:
        return
    titles = stored.band_names or []
    unnamed = {i: titles[i] for i, key in enumerate(keys) if not key and i not in stored.left_out}
    if all(key in COLOURS for key in keys if key):
        nm = [colour_nm(title) if key else np.nan for title, key in zip(titles, keys, strict=True)]
        _guess(stored, np.array(nm, float), "the usual ones for bands of these names")
    elif any(map(is_landsat_reflectance, titles)):
        stored.left_out |= unnamed
    elif unnamed:
        listed = ", ".join(title or f"layer {i}" for i, title in unnamed.items())
        stored.notes.append(f"These layers have no band's name, and were kept as bands: {listed}.")


def _guess(stored: Stored, wavelength: np.ndarray, source: str) -> None:
    stored.wavelength, stored.wavelength_units = wavelength, "nm"
    stored.guesses.append(f"The wavelengths are {source} (--wavelengths).")
