"""From a file, or many, to a spectral library."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from . import collection, formats, naming
from .cleaning import Recipe, fill_values, listed_bands, spectrum_bands, with_nan
from .collection import Member, Paths
from .filenames import readable
from .joining import MAX_VALUES, check_count, joined
from .scaling import is_fraction, mend_percentages, resolve_scale
from .stored import Layout, NoTable, Stored, by, check_size
from .wavelengths import band_coords, resolve_wavelengths

MAX_NOTES = 20


def read_library(
    path: Paths,
    *,
    variable: str | None = None,
    classes: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    fill: float | None = None,
    wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    wavelength_units: str | None = None,
    drop: Sequence[Sequence[float]] = (),
    keep_bad_bands: bool = False,
    axes: str | None = None,
    like: Any = None,
) -> xr.DataArray:
    """Read known spectra as float32 reflectance, with NaN where a value is missing.

    An argument left at None is taken from the file, or else inferred from its values.
    `attrs["assumptions"]` has a line for each thing that was assumed.

    Args:
        path: An ENVI library, a table, a spectrometer's file, or a MATLAB, NumPy or HDF5 file. It
            may also be a folder of such files, a pattern like `field/*.sed`, or a list.
        variable: The name of the array or the sheet to read, in a file that holds several.
        classes: The column that holds the classes. "name" gives each name a class of its own, and
            "folder" takes the subfolders for classes.
        scale: What the stored values are divided by. 1 leaves them as they are.
        offset: What is added after that, such as -0.1. Beyond ±2, it is in stored units.
        fill: The stored value that means no data.
        wavelengths: One wavelength for each stored band, or a file that lists them.
        wavelength_units: "nm", "um" or "cm-1", or another axis such as "raman" or "2theta".
            "index" sets the wavelengths aside.
        drop: Ranges to leave out, each as (from, to) in nm, or in another axis's own unit.
        keep_bad_bands: Whether to keep the bands that are marked bad or found to be so. Otherwise
            they are left out.
        axes: "spectrum,band" if each row is a spectrum, or "band,spectrum".
        like: A cube, or a list of tiles. `path` then holds points or polygons with classes, and
            the spectra are those of the pixels that they mark as pure. Only `classes` applies.

    Returns:
        A DataArray (spectrum, band). `spectrum` holds the spectra's names, and `material` their
        classes, which are the names where the file has none. `wavelength` is in nm.

    Example:
        >>> with open("field.csv", "w") as file:
        ...     print("name,class,400,1000,2500", file=file)
        ...     print("dry,soil,0.10,0.35,0.40", file=file)
        ...     print("lawn,grass,0.03,0.50,0.10", file=file)
        >>> idn.read_library("field.csv").material.values.tolist()
        ['soil', 'grass']
    """
    if like is not None:
        from .labels.library import library_under  # only now, since it loads shapely

        cubes = like if isinstance(like, list | tuple) else [like]
        if not isinstance(path, str | os.PathLike) or not all(_is_cube(cube) for cube in cubes):
            raise InputError("With `like`, give one file of places, and a cube from `read_cube`.")
        return library_under(Path(path), cubes, classes)

    def cleaned(stored: Stored, source: Path) -> xr.DataArray:
        with formats.explaining(source):
            listed = formats.listed_wavelengths(wavelengths, stored)
            resolve_wavelengths(stored, listed, wavelength_units)
            bands = listed_bands(stored, drop, keep_bad_bands)
        fills = fill_values(stored, fill)
        spectra = with_nan(stored.read(slice(None))[:, 0], fills)
        if not keep_bad_bands:
            bands = spectrum_bands(spectra, bands, stored)
        spectra = spectra[:, bands]
        if missing := np.isnan(spectra).sum():
            stored.notes.append(f"{missing} values are missing or hold a fill value (--fill).")
        if scale is None:
            mend_percentages(stored, spectra)
        Recipe(bands, fills, *resolve_scale(stored, spectra, bands, scale, offset)).rescale(spectra)
        coords = band_coords(stored, bands)
        if stored.band_numbers is not None:
            coords["source_band"] = xr.Variable("band", stored.band_numbers[bands])
        return xr.DataArray(spectra, coords, ("spectrum", "band"), attrs={"source": str(source)})

    notes: list[str] = []
    files = _opened(collection.members(path), Layout(variable, axes), notes)
    library = _together(files, cleaned, notes)
    named = naming.names_and_materials(files, classes, notes)
    names, materials = (list(map(readable, each)) for each in named)
    library = library.assign_coords(spectrum=names, material=("spectrum", materials))
    given = list(map(readable, collection.listed(path)))
    library.attrs = {
        "source": ", ".join(given[:3]) + f" and {len(given) - 3} more" * (len(given) > 3),
        "format": ", ".join(dict.fromkeys(stored.format for stored in files.values())),
        "assumptions": readable("\n".join(notes)),
    }
    return library


def _opened(members: list[Member], layout: Layout, notes: list[str]) -> dict[Member, Stored]:
    """Each file's spectra, read into memory."""
    files, total = {}, 0
    passed: list[str] = []
    for member in members:
        path = member.path
        try:
            with formats.explaining(path):
                stored = formats.open_library(path.absolute(), layout)
                check_size(path, stored.shape)
                if np.prod(stored.shape) > MAX_VALUES:
                    size = by(stored.shape)
                    raise InputError(f"{path} is {size}, too large for a spectral library.")
                spectra = stored.read(slice(None)).reshape(-1, 1, stored.shape[2])
        except NoTable:
            if member.folder is None or len(passed) + 1 == len(members):
                raise
            passed.append(path.name)
            continue
        check_count(total := total + spectra.size)
        files[member] = replace(stored, shape=spectra.shape, read=spectra.__getitem__)
    if len(members) > 1:
        notes.append(f"The spectra of {len(files):,} files were joined.")
    if passed:
        notes.append(f"Files with no table of numbers were passed over: {', '.join(passed[:10])}.")
    return files


def _together(
    files: dict[Member, Stored], cleaned: Callable[[Stored, Path], xr.DataArray], notes: list[str]
) -> xr.DataArray:
    """Files of one kind are cleaned as one, so that a dark spectrum is scaled as the others are."""
    kinds: dict[Hashable, list[Member]] = {}
    for member, stored in files.items():
        kinds.setdefault(_kind(stored), []).append(member)
    parts, found = [], []
    for members in kinds.values():
        spectra = np.concatenate([files[member].read(slice(None)) for member in members])
        stored = replace(files[members[0]], shape=spectra.shape, read=spectra.__getitem__)
        stored.notes = [note for member in members for note in files[member].notes]
        stored.names = [name for member in members for name in files[member].names or []]
        try:
            parts.append(cleaned(stored, members[0].path))
        except InputError as error:
            raise InputError(f"{members[0].path}: " * (len(files) > 1) + str(error)) from None
        found += stored.notes
    notes += list(dict.fromkeys(found))[:MAX_NOTES]
    library, more = joined(parts)
    notes += more
    number = {member: i for i, member in enumerate(files)}
    owners = [number[m] for kind in kinds.values() for m in kind for _ in range(files[m].shape[0])]
    return library[np.argsort(owners, kind="stable")]


def _kind(stored: Stored) -> Hashable:
    listed = stored.wavelength, stored.fwhm, stored.good_bands, stored.band_numbers
    numbers = [np.asarray(v, float).tobytes() for v in (*listed, stored.divisor, stored.offset)]
    words = stored.format, stored.quantity, stored.wavelength_units, *(stored.band_names or [])
    fraction = is_fraction(with_nan(stored.read(slice(None))[:, 0], ()))
    return *numbers, *words, stored.shape[2], str(stored.fill), fraction


def _is_cube(cube: Any) -> bool:
    return isinstance(cube, xr.DataArray) and set(cube.dims) == {"y", "x", "band"}
