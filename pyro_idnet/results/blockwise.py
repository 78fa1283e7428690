"""One function on every block of one or more cubes."""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

import numpy as np

from ..inference.spatial import HALO


def blockwise(work: Callable[..., np.ndarray], cubes: list[Any], width: int, spatial: bool) -> Any:
    """(rows, columns, width) from arrays on one grid. It is lazy if any of them is."""
    lazy = next((cube for cube in cubes if hasattr(cube, "dask")), None)
    if lazy is None:
        return work(*cubes)
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal

    grid, halo = list(lazy.chunks[:2]), {0: 0, 1: 0, 2: 0}
    for axis in (0, 1) if spatial else ():
        grid[axis] = ensure_minimum_chunksize(min(HALO, lazy.shape[axis]), grid[axis])
        halo[axis] = HALO if len(grid[axis]) > 1 else 0
    cubes = [da.asarray(cube).rechunk((*grid, -1)) for cube in cubes]
    cubes = [overlap(cube, halo, boundary="none") if spatial else cube for cube in cubes]
    # Left to name the tasks itself, Dask would hash the whole fit.
    options = {"meta": np.empty((0, 0, 0), "f4"), "name": f"unmix-{uuid4().hex}"}
    joined = da.map_blocks(work, *cubes, chunks=(*cubes[0].chunks[:2], (width,)), **options)
    return trim_internal(joined, halo, boundary="none") if spatial else joined
