"""Regions as users have them, put on a cube's grid."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..io.region import OUTSIDE
from .grids import crs_of, grid_difference

READ_THEM = "Read them with `read_regions(path, like=cube)`, or resample them to its grid."


def on_cube(regions: Any, cube: xr.DataArray) -> np.ndarray | None:
    """A (y, x) mask or numbers. Coordinates place them where both have any, and else their order.

    Lazy regions may come from the net itself, so they are computed before it holds Pyro's state.
    """
    if regions is None:
        return None
    if isinstance(regions, xr.DataArray) and regions.ndim == 2 and regions.dtype.kind in "biu":
        if set(regions.dims) != {"y", "x"}:
            names = dict(zip(regions.dims, ("y", "x"), strict=True))
            regions = regions.drop_vars({"y", "x"} - set(names), errors="ignore").rename(names)
        regions = _placed(regions.transpose("y", "x").compute(), cube)
    grid = np.asarray(regions)
    if grid.shape != cube.shape[:2] or grid.dtype.kind not in "biu":
        raise InputError(
            f"Give the regions as a mask or whole-number labels of shape {cube.shape[:2]}."
        )
    return grid


def numbered(regions: np.ndarray | None, cube: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The regions' numbers, and for each pixel the place of its own among them, or −1."""
    grid = np.ones(cube.shape[:2], bool) if regions is None else regions
    if grid.dtype == bool:
        return np.array([1]), grid.astype(np.int32) - 1
    numbers = np.unique(grid)
    if not len(numbers := numbers[numbers != OUTSIDE]):
        raise InputError("No pixel of the cube lies in a region: all have -1. Check the regions.")
    places = np.searchsorted(numbers, grid).astype(np.int32)
    places[grid == OUTSIDE] = -1
    return numbers, places


def _placed(regions: xr.DataArray, cube: xr.DataArray) -> np.ndarray:
    ours, theirs = crs_of(cube), crs_of(regions)
    if ours and theirs and (ours != theirs or not all("x" in a.indexes for a in (cube, regions))):
        if how := grid_difference(cube, regions):
            raise InputError(f"The cube and the regions are on different grids: {how}. {READ_THEM}")
        return regions.values
    grid = regions.values
    for axis, name in enumerate(("y", "x")):
        if not all(_is_place(each, name) for each in (regions, cube)):
            continue
        given, wanted = regions[name].values, cube[name].values
        if ours and not theirs and np.array_equal(given, np.arange(len(wanted))):
            continue  # mere numbers of rows or columns
        cells = _cells(given.astype(float), wanted.astype(float))
        if (cells < 0).all():
            raise InputError(
                f"The regions lie off the cube: their {name} runs from {given.min():.8g} to "
                f"{given.max():.8g}, and the cube's from {wanted.min():.8g} to "
                f"{wanted.max():.8g}. {READ_THEM}"
            )
        grid = grid.take(cells, axis)
        if (cells < 0).any():
            grid = grid.astype(np.int64) if grid.dtype.kind == "u" else grid
            np.moveaxis(grid, axis, 0)[cells < 0] = False if grid.dtype == bool else OUTSIDE
    return grid


def _is_place(array: xr.DataArray, axis: str) -> bool:
    index = array.indexes.get(axis)
    return index is not None and index.dtype.kind in "fiu" and index.is_unique


def _cells(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Which of the cells with the given centres each wanted place lies in, or −1."""
    order = given.argsort()
    centres = given[order]
    steps = np.diff(centres if len(given) > 1 else np.sort(wanted))
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, wanted)
    reach = np.median(steps) / 2 if len(steps) else 0
    return np.where(abs(centres[nearest] - wanted) <= reach * (1 + 1e-6), order[nearest], -1)
