"""`idnet unmix`: read, fit, unmix and write, for one cube or many."""

from __future__ import annotations

import os
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import dask.array
import xarray as xr
from tqdm import tqdm

from ..errors import InputError
from ..io import read_cube, read_library
from ..output import write_results
from ..output.folder import prepare
from ..output.tables import MAT_LIMIT
from ..output.workers import BLOCK_BYTES, Workers, cluster_workers, local_workers
from .job import Job, open_job
from .reading import cube_options, library_options, with_library_flags
from .startup import quick_imports

if TYPE_CHECKING:
    from ..idnet import IDNet

SMALL = 64 * 2**20  # bytes of cubes that are simply read into memory
NO_BEARING_ON_RESULT = "scheduler", "workers", "output"


def run(args: Namespace) -> None:
    folders = _folders(args.cubes, args.output)
    cubes = [_read(path, args) for path in args.cubes]
    if not args.scheduler and sum(cube.nbytes for cube in cubes) <= SMALL:
        cubes = [cube.load(scheduler=dask.get) for cube in cubes]
    library = _library(args)
    for folder in {args.output, *folders}:
        prepare(folder)

    others = args.model or args.library, args.mask, args.wavelengths, args.library_wavelengths
    inputs = [*args.cubes, *filter(None, others)]
    flags = {key: value for key, value in vars(args).items() if key not in NO_BEARING_ON_RESULT}
    settings = flags, [cube.attrs for cube in cubes]
    pool = cluster_workers(args.scheduler) if args.scheduler else local_workers(args.workers)
    with open_job(args.output, inputs, settings) as job, pool as workers:
        net = _net(args, job, cubes, library)
        if not workers.threads():
            print(f"Waiting for a worker to join {args.scheduler}.", flush=True)
        _unmix_all(args, job, net, dict(zip(folders, cubes, strict=True)), workers)
        if args.output not in folders:
            net.save(args.output / "model.safetensors")


def _folders(paths: list[Path], output: Path) -> list[Path]:
    """`output` for a single cube, or a folder in it for each, named after the file."""
    files = [path.resolve() for path in paths]
    if len(set(files)) < len(files):
        raise InputError(f"{Counter(files).most_common(1)[0][0]} is named twice. Name it once.")
    names = [path.stem for path in paths]
    if len({name.lower() for name in names}) < len(names):
        root = os.path.commonpath(files)
        names = ["_".join(file.relative_to(root).parts).replace(".", "_") for file in files]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    folders = [output / name for name in names] if len(paths) > 1 else [output]
    for file, folder in zip(files, folders, strict=True):
        if file.parent == folder.resolve() and file.stem in ("result", "abundance", "abundance_sd"):
            raise InputError(f"The results might replace {file}. Choose another output folder.")
    return folders


def _read(path: Path, args: Namespace) -> xr.DataArray:
    cube = read_cube(path, lazy=True, **cube_options(args))
    _introduce(path, "{:,} rows, {:,} columns, {} bands".format(*cube.shape), cube)
    return cube


def _library(args: Namespace) -> xr.DataArray | None:
    if not args.library or args.model:
        return None
    try:
        library = read_library(args.library, **library_options(args))
    except InputError as error:
        raise InputError(with_library_flags(str(error))) from None
    library.attrs["assumptions"] = with_library_flags(library.attrs["assumptions"])
    _introduce(args.library, "{:,} spectra, {} bands".format(*library.shape), library)
    return library


def _introduce(path: Path, size: str, data: xr.DataArray) -> None:
    print(
        f"{path}: {size}", *data.attrs.get("assumptions", "").splitlines(), sep="\n  ", flush=True
    )


def _net(
    args: Namespace, job: Job, cubes: list[xr.DataArray], library: xr.DataArray | None
) -> IDNet:
    """The saved model, the fit of an interrupted run, or a new fit."""
    with quick_imports():  # only now, so that a bad file is reported before torch has loaded
        from .fitting import IDNet, fitted, new_net

    if args.model:
        if args.endmembers or args.library or args.set or args.seed or args.preset != "default":
            print(
                "A saved model is applied as it is: -p, --library, --preset, --seed, --set unused."
            )
        return IDNet.load(args.model, device=args.device)
    if job.fit.exists():
        print("Going on from the fit of an interrupted run.", flush=True)
        return IDNet.load(job.fit, device=args.device)
    net = fitted(new_net(args, args.endmembers), cubes, library)
    net.save(job.fit)
    return net


def _unmix_all(
    args: Namespace, job: Job, net: IDNet, cubes: dict[Path, xr.DataArray], workers: Workers
) -> None:
    for folder in [folder for folder in cubes if job.finished(folder)]:
        print(f"{folder} was already finished.")
        del cubes[folder]
    pixels = sum(cube.sizes["y"] * cube.sizes["x"] for cube in cubes.values())
    bar = tqdm(desc="unmixing", total=pixels, unit="px", unit_scale=True, leave=False, disable=None)
    with bar:
        for folder, cube in cubes.items():
            cube, result = _unmixed(args, net, cube)
            trust = write_results(
                folder,
                result,
                cube,
                net,
                formats=args.format,
                workers=workers,
                on_pixels=bar.update,
            )
            job.finish(folder)
            bar.write(f"Wrote {folder}: open {folder / 'report.html'}.\n" + "\n  ".join(trust))


def _unmixed(args: Namespace, net: IDNet, cube: xr.DataArray) -> tuple[xr.DataArray, xr.Dataset]:
    """The cube in chunks that suit the result, and that result, still lazy."""
    if not args.full and "mat" not in args.format:
        return cube, net.unmix(cube, spatial=args.spatial)
    materials = net.unmix(cube[:1].chunk()).sizes["endmember"]
    if not args.full and cube.nbytes * materials > MAT_LIMIT:
        return cube, net.unmix(cube, spatial=args.spatial)
    # Each pixel gains a spectrum for each material, so blocks of the result need fewer rows.
    rows = max(1, BLOCK_BYTES // (cube[0].nbytes * (materials + 1)))
    cube = cube.chunk(y=rows)
    return cube, net.unmix(cube, full=True, spatial=args.spatial)
