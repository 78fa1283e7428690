"""One function on every block of one or more cubes."""

from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import torch
from torch import Tensor

from ..data.blocks import BLOCK_VALUES
from ..fitting.fit import Fit
from ..fitting.isolation import thread_pool
from ..inference.spatial import HALO
from ..parts import Parts
from ..posterior import Posterior
from ..posterior.dated import Dated, Reader
from ..posterior.forecasts import Forecasts


class _Portable:
    """Work that is sent to a worker leaves the GPU, since the worker may have none."""

    def __init__(self, work: partial[np.ndarray]) -> None:
        self.work = work

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.work(*blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {name: _on_cpu(value) for name, value in self.work.keywords.items()}
        return _Portable, (partial(self.work.func, **arguments),)


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Fit):
        return replace(value, parts=_on_cpu(value.parts))
    if isinstance(value, Posterior | Forecasts | Dated | Reader):
        value = copy(value)
        vars(value).update({name: _on_cpu(member) for name, member in vars(value).items()})
    if isinstance(value, Parts) and value.device.type != "cpu":
        return deepcopy(value).cpu()
    return value.cpu() if isinstance(value, Tensor) else value


def _rows(cubes: list[Any], columns: int) -> int:
    """The height of a block that holds those rows of all the cubes."""
    return max(1, BLOCK_VALUES // (columns * sum(cube.shape[-1] for cube in cubes)))  # type: ignore[no-any-return]


def _shared_out(work: partial[np.ndarray], cubes: list[np.ndarray], width: int) -> np.ndarray:
    """A thread for each block is much faster than many threads for each of torch's small steps."""
    if (step := _rows(cubes, cubes[0].shape[1])) >= len(cubes[0]):
        return work(*cubes)
    joined = np.empty((*cubes[0].shape[:2], width), np.float32)

    def fill(top: int) -> None:
        joined[top : top + step] = work(*(cube[top : top + step] for cube in cubes))

    with thread_pool(torch.get_num_threads()) as pool:
        list(pool.map(fill, range(0, len(joined), step)))
    return joined


def blockwise(work: partial[np.ndarray], cubes: list[Any], width: int, posterior: Posterior) -> Any:
    """(rows, columns, width) from arrays on one grid. It is lazy if any of them is.

    Where pixels stand alone, arrays in memory are shared out among as many threads as torch has.
    """
    spatial, in_threads = (
        posterior.spatial,
        posterior.pixelwise and posterior.parts.device.type == "cpu",
    )
    lazy = next((cube for cube in cubes if hasattr(cube, "dask")), None)
    if lazy is None:
        return _shared_out(work, cubes, width) if in_threads else work(*cubes)
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal

    grid, halo = list(lazy.chunks[:2]), {0: 0, 1: 0, 2: 0}
    if len(cubes) > 1:  # chunks that suit one cube are too large for several
        most = _rows(cubes, max(grid[1]))
        grid[0] = tuple(len(x) for n in grid[0] for x in np.array_split(range(n), -(-n // most)))
    for axis in (0, 1) if spatial else ():
        grid[axis] = ensure_minimum_chunksize(min(HALO, lazy.shape[axis]), grid[axis])
        halo[axis] = HALO if len(grid[axis]) > 1 else 0
    cubes = [da.asarray(cube).rechunk((*grid, -1)) for cube in cubes]
    cubes = [overlap(cube, halo, boundary="none") if spatial else cube for cube in cubes]
    # Left to name the tasks itself, Dask would hash the whole fit.
    options = {"meta": np.empty((0, 0, 0), "f4"), "name": f"unmix-{uuid4().hex}"}
    joined = da.map_blocks(
        _Portable(work), *cubes, chunks=(*cubes[0].chunks[:2], (width,)), **options
    )
    return trim_internal(joined, halo, boundary="none") if spatial else joined
