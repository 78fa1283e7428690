"""What the other variables of a netCDF file or a Zarr store say about a cube's layers."""

import re
from functools import partial

import numpy as np

from ..stored import Stored, Take
from ..titles import band_key, only_count
from . import band_variables, flags
from .flag_rules import stated_rule
from .variables import Variable, Variables, plain


def describe(stored: Stored, cube: Variable, dims: list[str], variables: Variables) -> None:
    """`dims` are the cube's, in the order y, x and band."""
    flags.add_titles(stored, _titles(cube, dims[2], stored.shape[2], variables))
    _add_layers(stored, cube, dims[:2], variables)


def _titles(cube: Variable, dim: str, count: int, variables: Variables) -> list[str]:
    """The bands' titles: variables' names, a coordinate of text, or rioxarray's long names."""
    named = [v for v in variables if v.name.endswith(dim) and v.shape[:1] == (count,)]
    texts = [v.values() for v in named if v.dtype.kind in "OSUT" and v.size <= 256 * count]
    for listed in cube.raw.get(band_variables.TITLES, ""), *texts, cube.raw.get("long_name", ""):
        if np.ndim(listed) and len(listed) == count:
            # Classic netCDF keeps a text as a row of characters.
            titles = ["".join(str(plain(part)) for part in np.ravel(title)) for title in listed]
            is_count = only_count(titles) and not re.match(r"(?i)b\d", titles[0])
            return [] if is_count else titles
    return []


def _add_layers(stored: Stored, cube: Variable, dims: list[str], variables: Variables) -> None:
    """The other variables on the cube's grid, of which some hold its flags."""
    titles = cube.raw.get(band_variables.TITLES, [])
    planes = [v for v in variables if sorted(v.dims) == sorted(dims) and v.dtype.kind in "fiub"]
    others = {variable.name.rpartition("/")[2]: variable for variable in planes}
    others = {title: variable for title, variable in others.items() if title not in titles}
    for title, variable in others.items():
        read = partial(_plane_rows, variable.take, variable.dims.index(dims[0]))
        flags.add_layer(stored, title, read, title, stated_rule(variable.attrs))
    # Bands of another resolution are planes or families of their own.
    left = [t for v in variables for t in v.raw.get(band_variables.TITLES, [v.name]) if band_key(t)]
    left = [
        title for title in dict.fromkeys([*others, *left]) if title.rpartition("/")[2] not in titles
    ]
    if titles and left:
        listed = ", ".join(left)
        stored.notes.append(f"These variables were not taken as bands (--variable): {listed}.")


def _plane_rows(take: Take, axis: int, rows: slice) -> np.ndarray:
    return take(axis, rows).T if axis else take(axis, rows)
