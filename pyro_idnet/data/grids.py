"""Whether two cubes show the same ground, pixel for pixel."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..thresholds import MAX_GRID_SHIFT
from .inputs import as_cube


def require_same_grid(before: Any, after: Any) -> None:
    """A cube that is on no map is taken to lie on the other's."""
    if how := grid_difference(as_cube(before), as_cube(after)):
        raise InputError(
            f"The two cubes are on different grids: {how}. Resample one to the other's grid, "
            "as gdalwarp or rioxarray's reproject_match does."
        )


def grid_difference(first: xr.DataArray, second: xr.DataArray) -> str:
    cubes = first, second
    systems = [crs_of(cube) for cube in cubes]
    if all(systems) and systems[0] != systems[1]:
        return (
            f"one is in {systems[0].to_string():.60} and the other in {systems[1].to_string():.60}"
        )
    swaths = [c["downtrack"].attrs.get("lookup_table") for c in cubes if "downtrack" in c.coords]
    if swaths and swaths != swaths[:1] * 2:
        return "a swath has a grid of its own, which no other pass repeats"
    if all(systems) and not all("x" in cube.indexes for cube in cubes):  # a turned grid
        one, other = (cube.rio.transform() for cube in cubes)
        corners = [~one * (other * corner) for corner in ((0, 0), first.shape[1::-1])]
        if np.abs(np.subtract(corners, [(0, 0), first.shape[1::-1]])).max() > MAX_GRID_SHIFT:
            return f"their transforms are {tuple(one)[:6]} and {tuple(other)[:6]}"
    return _shift(first, second, all(systems) == any(systems)) or _extent(first, second)


def _shift(first: xr.DataArray, second: xr.DataArray, comparable: bool) -> str:
    shifts = []
    for axis in "x", "y":
        if any(c.indexes.get(axis, np.array("")).dtype.kind not in "fiu" for c in (first, second)):
            continue
        one, other = (cube[axis].values.astype(float) for cube in (first, second))
        if min(len(one), len(other)) < 2 or not comparable:
            continue
        steps = [(x[-1] - x[0]) / (len(x) - 1) for x in (one, other)]
        if abs(steps[0] - steps[1]) * len(one) > MAX_GRID_SHIFT * abs(steps[0]):
            return f"their pixels are {steps[0]:.6g} and {steps[1]:.6g} apart along {axis}"
        if abs(shift := (other[0] - one[0]) / steps[0]) > MAX_GRID_SHIFT:
            shifts.append(f"{shift:.2f} pixels along {axis}")
    return f"the second is shifted by {' and '.join(shifts)}" if shifts else ""


def _extent(first: xr.DataArray, second: xr.DataArray) -> str:
    sizes = [f"{cube.shape[0]:,} × {cube.shape[1]:,}" for cube in (first, second)]
    if sizes[0] != sizes[1]:
        return f"one has {sizes[0]} pixels and the other {sizes[1]}"
    names = [cube["sample"].values for cube in (first, second) if "sample" in cube.coords]
    if len(names) == 2 and not np.array_equal(names[0], names[1]):
        return "their samples have other names, or another order"
    return ""


def crs_of(cube: xr.DataArray) -> Any:
    if "spatial_ref" not in cube.coords:
        return None
    import rioxarray  # noqa: F401

    return cube.rio.crs
