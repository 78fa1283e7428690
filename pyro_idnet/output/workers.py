"""Compute a lazy result a few blocks of rows at a time, on local threads or a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from dask.system import CPU_COUNT

from ..errors import InputError

CONNECT_SECONDS = 5
BLOCK_BYTES = 48 * 2**20  # of a result, where its size is ours to choose

Blocks = Iterator[tuple[slice, xr.Dataset]]  # rows, and the maps in them


class Workers(NamedTuple):
    """Where blocks are computed."""

    submit: Callable[..., Any]  # as Executor.submit: returns something with .result()
    threads: Callable[[], int]  # asked anew, since a cluster grows and shrinks


def maps_of(result: xr.Dataset) -> xr.Dataset:
    """The variables that grow with the scene, without coordinates, in their order on disk.

    GDAL takes the last two dimensions for a map's rows and columns. Per-pixel spectra are no
    use as a stack of maps, and are much quicker to write and to read pixel by pixel.
    """
    orders = {True: (..., "y", "x"), False: ("y", "x", ...)}
    maps = {name: array.variable for name, array in result.items() if "y" in array.dims}
    return xr.Dataset(
        {name: v.transpose(*orders[v.ndim <= 3 or "time" in v.dims]) for name, v in maps.items()}
    )


def row_blocks(
    result: xr.Dataset, workers: Workers, on_pixels: Callable[[int], object] = lambda count: None
) -> Blocks:
    """The result's maps in order, one chunk of rows at a time.

    Only as many blocks are under way as keep the workers busy, so memory stays flat however
    slow the disk is. Blocks come back to this process, which alone writes: a worker that dies
    can't damage a file, and the scheduler gives its block to another.
    """
    tasks = _tasks(maps_of(result))
    running: deque[tuple[slice, Any]] = deque()
    while True:
        room = max(0, workers.threads() + 1 - len(running))
        running.extend((rows, workers.submit(task)) for rows, task in islice(tasks, room))
        if not running:
            return
        rows, future = running.popleft()
        yield rows, future.result()
        on_pixels((rows.stop - rows.start) * result.sizes["x"])


def _tasks(maps: xr.Dataset) -> Iterator[tuple[slice, Callable[[], xr.Dataset]]]:
    """For each chunk of rows, a function that needs nothing else to compute it.

    The graph is built once and cut up. Slicing the arrays would take longer with every chunk.
    """
    heights = next(iter(maps.values())).chunksizes.get("y", (maps.sizes["y"],))
    maps = maps.chunk(dict.fromkeys(maps.dims, -1) | {"y": heights}, token=uuid4().hex)
    graph = dict(maps.__dask_graph__())
    dims = {name: array.dims for name, array in maps.items()}
    chunks = [flatten(array.data.__dask_keys__()) for array in maps.values()]
    for ends, *keys in zip(pairwise(accumulate(heights, initial=0)), *chunks, strict=True):
        yield slice(*ends), partial(_compute, cull(graph, keys)[0], keys, dims)


def _compute(graph: dict[Any, Any], keys: list[Any], dims: dict[Any, Any]) -> xr.Dataset:
    arrays = map(np.ascontiguousarray, dask.get(graph, keys))  # spares the thread that writes
    return xr.Dataset({name: (dims[name], array) for name, array in zip(dims, arrays, strict=True)})


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Workers]:
    """A thread for each core."""
    from ..fitting.isolation import thread_pool  # which imports torch

    threads = count or CPU_COUNT
    with thread_pool(threads) as pool:
        yield Workers(pool.submit, lambda: threads)


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    """The workers of the `dask.distributed` scheduler at `address`."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs the cluster extra: pip install distributed") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Can't reach a Dask scheduler at {address} ({error}). Check that `dask scheduler` "
            "runs there, or leave out --scheduler to use this machine's cores."
        ) from None

    def threads() -> int:
        if client.status != "running":
            raise CancelledError
        return sum(client.nthreads().values())

    with client:
        try:
            yield Workers(partial(client.submit, pure=False), threads)
        except KilledWorker:
            raise InputError(
                "Several workers died on the same block, most likely for lack of memory. "
                "Give each thread 1 GB, and run the command again to go on."
            ) from None
        except (CancelledError, ConnectionError):
            raise InputError(
                f"Lost the Dask scheduler at {address}. Run the command again to go on."
            ) from None
