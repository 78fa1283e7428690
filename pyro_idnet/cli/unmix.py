"""`idnet unmix`: read, fit, unmix and write, for one cube or many."""

from __future__ import annotations

import os
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array
import xarray as xr
from tqdm import tqdm

from ..endmembers.matches import comparable
from ..errors import InputError
from ..io import read_cube, read_library
from ..io.collection import members
from ..output import write_results
from ..output.folder import claim, staged
from ..output.ownership import is_among, listed
from ..output.results import MODEL, file_names
from ..output.tables import MAT_LIMIT
from ..output.workers import BLOCK_BYTES, cluster_workers, local_workers
from . import labels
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
    catalogue = _catalogue(args, cubes, library)
    if not args.labels and (args.label_classes or args.label_column):
        raise InputError("--label-classes and --label-column describe --labels. Give that too.")
    names = None if library is None else list(dict.fromkeys(library.material.values.tolist()))
    if names and (args.endmembers or 0) > len(names):
        names = None  # the labels may name the materials that the image is to give
    known = labels.read(args, cubes, names) if args.labels and not args.model else None

    spectra = [] if library is None else [member.path for member in members(args.library)]
    spectra += [member.path for member in members(args.catalogue)] if args.catalogue else []
    others = args.model, args.mask, args.wavelengths, args.library_wavelengths, args.labels
    inputs = [*args.cubes, *spectra, *filter(None, others)]
    # A saved model that lies where the run would save it is left as it is.
    saves = {
        f: not is_among(f / MODEL, filter(None, [args.model])) for f in {args.output, *folders}
    }
    subfolders = [f"{folder.name}/" for folder in folders if folder != args.output]
    flags = {key: value for key, value in vars(args).items() if key not in NO_BEARING_ON_RESULT}
    settings = flags, [cube.attrs for cube in cubes]
    pool = cluster_workers(args.scheduler) if args.scheduler else local_workers(args.workers)
    with open_job(args.output, inputs, settings) as job, pool as workers:
        claim(args.output, [MODEL] * saves[args.output], inputs)
        for folder, cube in zip(folders, cubes, strict=True):
            claim(folder, file_names(cube, args.format, saves[folder]), inputs)
        net = _net(args, job, cubes, library, known)
        if not workers.threads():
            print(f"Waiting for a worker to join {args.scheduler}.", flush=True)
        if subfolders:  # listed at once, so that the next run knows them if this one is cut short
            with staged(args.output, keep=[*listed(args.output), *subfolders]):
                pass
        with _progress_bar(cubes) as bar:
            write = partial(write_results, formats=args.format, workers=workers, inputs=inputs)
            write = partial(write, catalogue=catalogue)
            for folder, cube in zip(folders, cubes, strict=True):
                if job.finished(folder):
                    bar.total -= cube[..., 0].size
                    bar.write(f"{folder} was already finished.")
                    continue
                result = _unmix(args, net, cube, library)
                verdict = write(folder, result, cube, net, on_pixels=bar.update)
                job.finish(folder)
                first = "fractions.csv" if "sample" in cube.coords else "report.html"
                bar.write(f"Wrote {folder}: open {folder / first}")
                bar.write("\n  ".join(verdict))
        if subfolders:
            with staged(args.output, subfolders, inputs) as stage:
                if saves[args.output]:
                    net.save(stage / MODEL)


def _folders(paths: list[Path], output: Path) -> list[Path]:
    """`output` for a single cube, or a folder in it for each, named after the file."""
    files = [path.resolve() for path in paths]
    if len(set(files)) < len(files):
        raise InputError(f"{Counter(files).most_common(1)[0][0]} is named twice. Name it once.")
    names = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    if len({name.lower() for name in names}) < len(names):
        root = os.path.commonpath(files)
        names = ["_".join(file.relative_to(root).parts).replace(".", "_") for file in files]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return [output / name for name in names] if len(paths) > 1 else [output]


def _read(path: Path, args: Namespace) -> xr.DataArray:
    cube = read_cube(path, lazy=True, **cube_options(args))
    size = "{0:,} samples" if "sample" in cube.coords else "{0:,} rows, {1:,} columns"
    _introduce(path, (size + ", {2} bands").format(*cube.shape), cube)
    return cube


def _library(args: Namespace) -> xr.DataArray | None:
    if not args.library or args.model:
        return None
    return _read_spectra(args.library, library_options(args))


def _catalogue(
    args: Namespace, cubes: list[xr.DataArray], library: xr.DataArray | None
) -> xr.DataArray | None:
    """What the report matches the materials against. The reading flags are the library's first."""
    if not args.catalogue:
        return library
    catalogue = _read_spectra(args.catalogue, library_options(args) if library is None else {})
    comparable(catalogue, cubes[0])  # so that one of other wavelengths is refused before the fit
    return catalogue


def _read_spectra(paths: list[Path], options: dict[str, Any]) -> xr.DataArray:
    try:
        library = read_library(paths, **options)
    except InputError as error:
        raise InputError(with_library_flags(str(error))) from None
    library.attrs["assumptions"] = with_library_flags(library.attrs["assumptions"])
    _introduce(library.source, "{:,} spectra, {} bands".format(*library.shape), library)
    return library


def _introduce(path: Path | str, size: str, data: xr.DataArray) -> None:
    print(
        f"{path}: {size}", *data.attrs.get("assumptions", "").splitlines(), sep="\n  ", flush=True
    )


def _net(
    args: Namespace,
    job: Job,
    cubes: list[xr.DataArray],
    library: xr.DataArray | None,
    known: xr.DataArray | None,
) -> IDNet:
    """The saved model, the fit of an interrupted run, or a new fit."""
    with quick_imports():  # only now, so that a bad file is reported before torch has loaded
        from .fitting import fitted, new_net, saved_net

    if args.model:
        if args.endmembers or args.library or args.set or args.seed or args.preset != "default":
            print(
                "A saved model is applied as it is: -p, --library, --preset, --seed, --set unused."
            )
        net = saved_net(args.model, args)
        _check_bands(net, cubes)
        if args.labels:
            names = net.unmix(cubes[0][:1, :1]).endmember.values.tolist()
            labels.print_scores(net.validate(cubes[0], labels.read(args, cubes, names)))
        return net
    if job.fit.exists():
        print("Going on from the fit of an interrupted run.", flush=True)
        return saved_net(job.fit, args)
    net = fitted(new_net(args, args.endmembers), cubes, library=library, labels=known)
    net.save(job.fit)
    return net


def _progress_bar(cubes: list[xr.DataArray]) -> tqdm:
    pixels = sum(cube[..., 0].size for cube in cubes)
    return tqdm(
        desc="unmixing", total=pixels, unit="px", unit_scale=True, leave=False, disable=None
    )


def _check_bands(net: IDNet, cubes: list[xr.DataArray]) -> None:
    """Find a cube that the model doesn't suit now, not hours into a campaign."""
    for cube in cubes:
        try:
            net.unmix(cube[:1, :1])
        except InputError as error:
            raise InputError(f"{cube.source}: {error}") from None


def _unmix(
    args: Namespace, net: IDNet, cube: xr.DataArray, library: xr.DataArray | None
) -> xr.Dataset:
    materials = net.n_endmembers or 1
    full = args.full or ("mat" in args.format and cube.nbytes * materials <= MAT_LIMIT)
    if full:  # each pixel gains a spectrum for each material, so a block can hold fewer rows
        rows = max(1, BLOCK_BYTES // (cube[0].nbytes * (materials + 1)))
        cube = cube.copy(deep=False, data=cube.variable.chunk(y=rows).data)
    result = net.unmix(cube, full=full, spatial=args.spatial, refine=args.refine)
    if args.model:
        result.attrs["model"] = str(args.model)
    if library is not None:
        result.attrs["library"] = f"{library.source}\n{library.assumptions}".strip()
    return result
