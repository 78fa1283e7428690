"""From a file to a spectral library."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from . import formats
from .cleaning import Recipe, fill_values, listed_bands, spectrum_bands, with_nan
from .scaling import resolve_scale
from .stored import Layout, Stored, by, check_size
from .wavelengths import band_coords, resolve_wavelengths

MAX_VALUES = 2**27
CLASS_TITLES = (r"^(class|material)(es|s)?$", r"class|material|categor|level|label|group|type")


def read_library(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    classes: str | None = None,
    scale: float | None = None,
    fill: float | None = None,
    wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    wavelength_units: str | None = None,
    drop: Sequence[Sequence[float]] = (),
    keep_bad_bands: bool = False,
    axes: str | None = None,
) -> xr.DataArray:
    """Read known spectra as float32 reflectance (spectrum, band), with NaN where missing.

    `spectrum` holds their names and `material` their classes, which are the names where the
    file has none. The arguments that are not listed here are those of `read_cube`.

    Args:
        path: An ENVI library, a CSV or text table, or a MATLAB, NumPy or HDF5 file.
        classes: The column that holds the classes; "name" gives each name a class of its own.
        axes: "spectrum,band" if each row is a spectrum, or "band,spectrum".
    """
    path = Path(path)
    with formats.explaining(path):
        stored = formats.open_library(path.absolute(), Layout(variable, axes))
        check_size(path, stored.shape)
        if np.prod(stored.shape) > MAX_VALUES:
            raise InputError(f"{path} is {by(stored.shape)}, too large for a spectral library.")
        resolve_wavelengths(stored, formats.listed_wavelengths(wavelengths), wavelength_units)
        bands = listed_bands(stored, drop, keep_bad_bands)
        fills = fill_values(stored, fill)
        spectra = with_nan(stored.read(slice(None)).reshape(-1, stored.shape[2]), fills)
    if not keep_bad_bands:
        bands = spectrum_bands(spectra, bands, stored)
    spectra = spectra[:, bands]
    if missing := np.isnan(spectra).sum():
        stored.notes.append(f"{missing} values are missing or hold a fill value (--fill).")
    Recipe(bands, fills, *resolve_scale(stored, spectra, bands, scale)).rescale(spectra)

    given = stored.names or [""] * len(spectra)
    names = [name or f"spectrum {i + 1}" for i, name in enumerate(given)]
    materials = _materials(stored, names, classes)
    coords = {"spectrum": names, "material": ("spectrum", materials), **band_coords(stored, bands)}
    if stored.band_numbers is not None:
        coords["source_band"] = ("band", stored.band_numbers[bands])
    attrs = {"source": str(path), "format": stored.format, "assumptions": "\n".join(stored.notes)}
    return xr.DataArray(spectra, dims=("spectrum", "band"), coords=coords, attrs=attrs)


def _materials(stored: Stored, names: list[str], column: str | None) -> list[str]:
    labels = {title.lower(): values for title, values in stored.labels.items()}
    if column is None:
        likely = [title for words in CLASS_TITLES for title in labels if re.search(words, title)]
        column = next((title for title in likely if len(set(labels[title])) > 1), None)
        if column is None:
            return names
        others = [title for title in labels if title != column]
        also = f"; the other columns are {', '.join(others)}" if others else ""
        stored.notes.append(f"Classes were taken from {column!r}{also} (--classes).")
    labels.setdefault("name", names)
    if column.lower() not in labels:
        raise InputError(f"The library has no column {column!r}. It has: {', '.join(labels)}.")
    return [label or name for label, name in zip(labels[column.lower()], names, strict=True)]
