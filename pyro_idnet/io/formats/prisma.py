"""PRISMA's products: a VNIR and a SWIR cube of (rows, bands, columns) in one HDF5 file."""

import re
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ..stored import Layer, Stored, Take
from .variables import Variable, Variables

CLIPPED = 2  # level 2's code for a value that came out negative, as water's often do


def _cubes(variables: Variables) -> list[Variable]:
    names = "_HCO/Data Fields/VNIR_Cube", "_HCO/Data Fields/SWIR_Cube"
    return [variable for name in names for variable in variables if variable.name.endswith(name)]


def is_product(variables: Variables) -> bool:
    return [len(cube.shape) for cube in _cubes(variables)] == [3, 3]


def open_cube(variables: Variables) -> Stored:
    """Bands are numbered as stored, the VNIR cube's first."""
    cubes, attrs = _cubes(variables), variables[0].attrs
    rows, _, columns = cubes[0].shape
    counts = {"vnir": cubes[0].shape[1], "swir": cubes[1].shape[1]}
    read = partial(_rows, [cube.take for cube in cubes])
    stored = Stored("PRISMA", (rows, columns, sum(counts.values())), cubes[0].dtype, read)
    stored.block_rows = (cubes[0].chunks or (1,))[0]

    def per_band(key: str) -> np.ndarray:
        for part in counts:
            if key.format(part) not in attrs:
                raise InputError(f"The PRISMA file lacks its attribute {key.format(part)!r}.")
        return np.concatenate([np.full(n, attrs[key.format(p)], float) for p, n in counts.items()])

    stored.wavelength, stored.wavelength_units = per_band("listcw{}"), "nm"
    if "listfwhmvnir" in attrs:
        stored.fwhm = per_band("listfwhm{}")
    if "scalefactorvnir" in attrs and "l2scalevnirmin" not in attrs:  # level 1, which is radiance
        stored.divisor, stored.offset = per_band("scalefactor{}"), -per_band("offset{}")
        stored.quantity = "radiance"
    else:
        stored.offset = per_band("l2scale{}min")
        stored.divisor = 65535 / (per_band("l2scale{}max") - stored.offset)
    if "L2D" in cubes[0].name and {"epsgcode", "productulcornereasting"} <= set(attrs):
        stored.crs = f"EPSG:{int(attrs['epsgcode'])}"
        stored.transform = _transform(attrs)
    elif "L2D" not in cubes[0].name:
        stored.notes.append(
            "This level is in the sensor's geometry, so the results have no map grid. L2D has one."
        )
    if "L2B" in cubes[0].name:
        stored.quantity = "radiance"
    _note_overlap(stored, *np.split(stored.wavelength, [counts["vnir"]]))
    stored.layers = error_matrix(variables)
    return stored


def _note_overlap(stored: Stored, vnir: np.ndarray, swir: np.ndarray) -> None:
    low, high = swir.min(where=swir > 0, initial=np.inf), vnir.max()
    if low <= high:
        stored.notes.append(
            f"The VNIR and SWIR detectors overlap from {low:.0f} to {high:.0f} nm, and the bands "
            f"of both were kept (--drop {np.floor(low):.0f}-{np.ceil(high):.0f})."
        )


def error_matrix(variables: Variables) -> list[Layer]:
    """PRISMA's quality layers, which have a code for each value that is 0 where all is well."""
    found = [
        variable
        for cube in _cubes(variables)
        for variable in variables
        if re.fullmatch(re.escape(cube.name[:-4]) + "PIXEL_(L2|SAT)_ERR_MATRIX", variable.name)
        and variable.shape == cube.shape
    ]
    if len(found) != 2:
        return []
    sound = (0, CLIPPED) if found[0].name.endswith("L2_ERR_MATRIX") else (0,)
    return [Layer("the error matrix", partial(_flagged, [v.take for v in found], sound))]


def _flagged(takes: list[Take], sound: tuple[int, ...], rows: slice) -> np.ndarray:
    return ~np.isin(_rows(takes, rows), sound)


def _transform(attrs: dict[str, Any]) -> Any:
    from affine import Affine

    # The corner that is given is the centre of the first 30 m pixel.
    east, north = (float(attrs[f"productulcorner{axis}"]) for axis in ("easting", "northing"))
    return Affine(30, 0, east - 15, 0, -30, north + 15)


def _rows(takes: list[Take], rows: slice) -> np.ndarray:
    return np.concatenate([take(0, rows) for take in takes], axis=1).transpose(0, 2, 1)
