"""Compute a lazy result a few blocks of rows at a time, on local threads or a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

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
    return xr.Dataset({name: v.transpose(*orders[v.ndim <= 3]) for name, v in maps.items()})


def row_blocks(
    result: xr.Dataset, workers: Workers, on_pixels: Callable[[int], object] = lambda count: None
) -> Blocks:
    """The result's maps in order, one chunk of rows at a time.

    Only as many blocks are under way as keep the workers busy, so memory stays flat however
    slow the disk is. Blocks come back to this process, which alone writes: a worker that dies
    can't damage a file, and the scheduler gives its block to another.
    """
    maps = maps_of(result)
    heights = maps.abundance.chunksizes.get("y", [maps.sizes["y"]])
    waiting = deque(slice(*ends) for ends in pairwise(accumulate(heights, initial=0)))
    running: deque[tuple[slice, Any]] = deque()
    while waiting or running:
        room = workers.threads() + 1 - len(running)
        for _ in range(min(room, len(waiting))):
            rows = waiting.popleft()
            running.append((rows, workers.submit(_compute, maps.isel(y=rows))))
        rows, future = running.popleft()
        yield rows, future.result()
        on_pixels((rows.stop - rows.start) * maps.sizes["x"])


def _compute(block: xr.Dataset) -> xr.Dataset:
    """The block in memory, and contiguous, to spare the one thread that writes."""
    block = block.compute(scheduler=dask.get)
    return block.copy(data={name: np.ascontiguousarray(block[name]) for name in block})


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Workers]:
    """A thread for each core, with torch and BLAS held to one thread in each."""
    import torch
    from dask.system import CPU_COUNT
    from threadpoolctl import threadpool_limits

    threads, torch_threads = count or CPU_COUNT, torch.get_num_threads()
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        with threadpool_limits(1, "blas"):
            yield Workers(pool.submit, lambda: threads)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(torch_threads)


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
