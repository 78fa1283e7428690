"""What `unmix`, `change` and `series` all need to run: a job, workers and a fit."""

from __future__ import annotations

import ctypes
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
from tqdm import tqdm

from ..errors import InputError
from ..output.ownership import is_among
from ..output.results import MODEL
from ..output.workers import Workers, cluster_workers, local_workers
from .job import Job, open_job
from .startup import quick_imports

if TYPE_CHECKING:
    from ..idnet import IDNet

NO_BEARING_ON_RESULT = "scheduler", "workers", "output", "verbose", "record"


@contextmanager
def started(
    args: Namespace, files: list[Path], cubes: list[xr.DataArray]
) -> Iterator[tuple[Job, Workers]]:
    flags = {key: value for key, value in vars(args).items() if key not in NO_BEARING_ON_RESULT}
    settings = flags, [cube.attrs for cube in cubes]
    pool = cluster_workers(args.scheduler) if args.scheduler else local_workers(args.workers)
    with open_job(args.output, files, settings) as job, ExitStack() as stack:
        with quick_imports():  # local workers load torch
            workers = stack.enter_context(pool)
        yield job, workers


def saves_model(args: Namespace, folder: Path) -> bool:
    """A saved model that lies where the run would save it is left as it is."""
    return not is_among(folder / MODEL, filter(None, [args.model]))


def chosen_net(
    args: Namespace,
    job: Job,
    workers: Workers,
    cubes: list[xr.DataArray],
    library: xr.DataArray | None,
    labels: Any,
    stack: xr.DataArray | None = None,
) -> IDNet:
    """The saved model, the fit of an interrupted run, or a new fit, of any `stack` of the cubes."""
    with quick_imports():  # only now, so that a bad file is reported before torch has loaded
        from .fitting import fitted, new_net, saved_net

    if args.model:
        if args.endmembers or args.library or args.set or args.seed or args.preset != "default":
            print(
                "A saved model is applied as it is: -p, --library, --preset, --seed, --set unused."
            )
        net = saved_net(args.model, args)
        if args.groups:
            known, net = len(net.notes), net.regroup(args.groups)
            print(*net.notes[known:], sep="\n", flush=True)
        _check_bands(net, cubes)
    elif job.fit.exists():
        print("Going on from the fit of an interrupted run.", flush=True)
        net = saved_net(job.fit, args)
    else:
        given = {"library": library, "labels": labels, "label_kind": args.label_kind}
        data = cubes if stack is None else [stack]
        net = fitted(new_net(args, args.endmembers), data, args.verbose, **given)
        net.save(job.fit)
        return_freed_memory()
    if not workers.threads():
        print(f"Waiting for a worker to join {args.scheduler}.", flush=True)
    return net


def progress_bar(cubes: list[xr.DataArray]) -> tqdm:
    pixels = sum(cube[..., 0].size for cube in cubes)
    return tqdm(
        desc="unmixing", total=pixels, unit="px", unit_scale=True, leave=False, disable=None
    )


def return_freed_memory() -> None:
    """Glibc keeps what this thread has freed for itself, where the workers can't reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _check_bands(net: IDNet, cubes: list[xr.DataArray]) -> None:
    """Find a cube that the model doesn't suit now, not hours into a campaign."""
    for cube in cubes:
        try:
            net.unmix(cube[:1, :1])
        except InputError as error:
            raise InputError(f"{cube.source}: {error}") from None
