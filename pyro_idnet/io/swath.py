"""EMIT's swaths are unmixed as they were measured. A look-up table then maps the results."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from . import formats
from .region import map_coords

TILE_BYTES = 2**24


def to_map_grid(result: xr.Dataset, cube: xr.DataArray) -> xr.Dataset:
    """Put the result of an EMIT swath on its map grid, through the product's look-up table.

    A tile of the map draws on many rows of the swath, so a large result streams best from a file.

    Args:
        result: What `net.unmix(cube)` gives, with its maps in the geometry of the sensor.
        cube: The swath, as `read_cube` gives it. Its file must still be there.

    Returns:
        The result on the map grid, with NaN outside the swath. It is lazy if it was. The result of
        any other cube is returned as it is.

    Example:
        >>> idn.io.to_map_grid(result, cube) is result  # this cube is no swath
        True
    """
    if "downtrack" not in cube.coords or "lookup_table" not in cube["downtrack"].attrs:
        return result
    from affine import Affine

    from .formats.emit import lookup_table

    path = Path(cube["downtrack"].attrs["lookup_table"])
    with formats.explaining(path):
        downtrack, crosstrack, crs, transform = lookup_table(path)
    rows = _positions(downtrack, cube["downtrack"].values)
    columns = _positions(crosstrack, cube["crosstrack"].values)
    rows[columns < 0] = -1
    if 0 < (rows >= 0).sum() < ((downtrack >= 0) & (crosstrack >= 0)).sum():  # a window
        y, x = (_bounds(np.flatnonzero((rows >= 0).any(axis))) for axis in (1, 0))
        rows, columns = rows[y, x], columns[y, x]
        a, b, c, d, e, f = transform[:6]
        transform = Affine(a, b, c + a * x.start + b * y.start, d, e, f + d * x.start + e * y.start)

    mapped = result.drop_dims(["y", "x"]).assign_coords(map_coords(crs, transform, *rows.shape))
    for name, variable in result.data_vars.items():
        if {"y", "x"} <= set(variable.dims):
            swath = variable.variable.transpose("y", "x", ...)
            gather = _gather if swath.chunks is None else _gather_tiles
            mapped[name] = swath.dims, gather(swath.data, rows, columns), swath.attrs
    return mapped


def _positions(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where each wanted index stands among those that the cube holds, or -1."""
    table = np.full(max(wanted.max(), held.max()) + 2, -1, np.int32)
    table[held] = np.arange(len(held))
    return table[wanted]


def _bounds(indices: np.ndarray) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1)


def _gather(swath: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    mapped = np.full(rows.shape + swath.shape[2:], np.nan, np.result_type(swath, np.float32))
    inside = rows >= 0
    mapped[inside] = swath[rows[inside], columns[inside]]
    return mapped


def _gather_tiles(swath: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    import dask.array as da

    depth, dtype = swath.shape[2:], np.result_type(swath.dtype, np.float32)
    side = max(16, math.isqrt(TILE_BYTES // (dtype.itemsize * math.prod(depth))))

    def tile(top: int, left: int) -> Any:
        y, x = (table[top : top + side, left : left + side] for table in (rows, columns))
        shape, inside = y.shape + depth, y >= 0
        if not inside.any():
            return da.full(shape, np.nan, dtype=dtype, chunks=-1)
        down, across = _bounds(y[inside]), _bounds(x[inside])
        return (
            swath[down, across]
            .rechunk(-1)
            .map_blocks(
                _gather,
                rows=y - down.start,
                columns=x - across.start,
                chunks=shape,
                meta=np.empty((0,) * len(shape), dtype),
            )
        )

    tops, lefts = (range(0, size, side) for size in rows.shape)
    return da.concatenate([da.concatenate([tile(i, j) for j in lefts], 1) for i in tops])
