"""A library whose spectra are the image's own, under points or polygons with classes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...errors import InputError
from ...thresholds import BLENDS, MIN_WHOLE_SHARE
from ..filenames import readable
from .read import on_each


def library_under(path: Path, cubes: Sequence[xr.DataArray], column: str | None) -> xr.DataArray:
    """The pixels that hold one class alone. Of a large class, some are taken at random."""
    labels, notes = on_each(path, cubes, column=column)
    rng, pieces, left_out = np.random.default_rng(0), [], []
    for cube, grid in zip(cubes, labels, strict=True):
        if grid is None:
            continue
        known = grid.fillna(0)
        is_pure = known.max("endmember") >= MIN_WHOLE_SHARE
        classes = known.argmax("endmember").astype("i2").where(is_pure, -1).values
        places = [
            rng.permutation(np.argwhere(classes == k))[:BLENDS] for k in range(grid.shape[-1])
        ]
        y, x = np.concatenate(places).T
        spectra = (
            cube.transpose("y", "x", "band")
            .variable[xr.Variable("spectrum", y), xr.Variable("spectrum", x)]
            .compute()
        )
        names = np.repeat(grid.endmember.values, list(map(len, places)))
        titles = [
            f"{name} at row {row}, column {at}" for name, row, at in zip(names, y, x, strict=True)
        ]
        coords = {name: c.variable for name, c in cube.coords.items() if c.dims == ("band",)}
        found = xr.DataArray(spectra.values, coords, ("spectrum", "band"))
        found = found.assign_coords(spectrum=titles, material=("spectrum", names))
        pieces.append(found[(found.fillna(0) != 0).any("band")])
        left_out += grid.endmember.values.tolist()
    library = xr.concat(pieces, "spectrum", coords="minimal", compat="override", join="override")
    if not library.sizes["spectrum"]:
        raise InputError(
            f"{path} marks no pixel with data as pure. A library takes points or polygons with a "
            "class each. Give plots with fractions as --labels."
        )
    if empty := [name for name in dict.fromkeys(left_out) if name not in library.material]:
        notes.append(
            f"Classes without a pure pixel that has data were left out: {', '.join(empty)}."
        )
    notes.append(f"The spectra were read from the image, at most {BLENDS} of a class in each cube.")
    return library.assign_attrs(source=readable(path), assumptions=readable("\n".join(notes)))
