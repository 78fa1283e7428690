"""The cubes and spectra that a command names, read and introduced."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import dask.array
import xarray as xr

from ..data.mosaic import mosaic
from ..errors import InputError
from ..io import read_cube, read_library, scratch
from ..io.collection import members
from ..io.filenames import readable
from . import covariates
from .reading import cube_options, library_options, with_library_flags

SMALL = 64 * 2**20  # bytes of cubes that are simply read into memory


def read_cubes(args: Namespace) -> list[xr.DataArray]:
    # One scratch file serves a whole campaign. A cluster's workers could not reach it.
    with scratch.using(scratch.Scratch(0) if args.scheduler else None):
        cubes = [_read(path, args) for path in args.cubes]
    if not args.scheduler and sum(cube.nbytes for cube in cubes) <= SMALL:
        return [cube.load(scheduler=dask.get) for cube in cubes]
    return cubes


def scenes(args: Namespace) -> list[xr.DataArray]:
    """The cubes, or the one mosaic that they are tiles of."""
    cubes = read_cubes(args)
    if not args.mosaic or len(cubes) == 1:
        return cubes
    cube = mosaic(cubes)
    print("The mosaic: {:,} rows, {:,} columns, {} bands".format(*cube.shape), flush=True)
    return [cube]


def library(args: Namespace, cubes: list[xr.DataArray]) -> xr.DataArray | None:
    if not args.library or args.model:
        return None
    bands = cubes[0].sizes["band"]
    try:
        spectra = read_library(args.library, **library_options(args))
    except InputError as error:
        if not any(_holds_places(path, None) for path in args.library):
            raise InputError(with_library_flags(str(error))) from None
    else:  # Any table of numbers passes for spectra, but coordinates make few bands.
        if spectra.sizes["band"] >= bands or not _holds_places(args.library[0], bands):
            return _introduced(spectra)
    if len(args.library) > 1:
        raise InputError(
            "--library takes one file of points or polygons, or else files of spectra. For both, "
            "give the points or polygons as --labels."
        )
    return _introduced(read_library(args.library[0], like=cubes, classes=args.classes))


def _holds_places(path: Path, bands: int | None) -> bool:
    """Whether a file has points or polygons, and too few columns to hold so many `bands` too."""
    if not path.is_file():
        return False
    from ..io.labels.summary import describe_plots  # only now, since it loads shapely

    try:
        found = describe_plots(path, None)
    except InputError:
        return False
    return found is not None and (bands is None or len(found["columns"]) < bands + 2)


def read_spectra(paths: list[Path], options: dict[str, Any]) -> xr.DataArray:
    try:
        spectra = read_library(paths, **options)
    except InputError as error:
        raise InputError(with_library_flags(str(error))) from None
    return _introduced(spectra)


def _introduced(spectra: xr.DataArray) -> xr.DataArray:
    spectra.attrs["assumptions"] = with_library_flags(spectra.attrs["assumptions"])
    _introduce(spectra.source, "{:,} spectra, {} bands".format(*spectra.shape), spectra)
    return spectra


def files(args: Namespace, library: xr.DataArray | None) -> list[Path]:
    """What the run reads, and so must not replace."""
    spectra = [] if library is None else [member.path for member in members(args.library)]
    others = args.model, args.mask, args.wavelengths, args.library_wavelengths
    return [
        *args.cubes,
        *spectra,
        *filter(None, [*others, args.labels, args.regions, *(args.audit or {}).get("files", ())]),
        *covariates.files(args),
    ]


def origin(args: Namespace, library: xr.DataArray | None, checksums: str) -> dict[str, str]:
    """The attributes that say what made a result. Regrouping carries on an earlier record."""
    record = {"model": str(args.model or "")} | args.record
    if library is not None:
        record["library"] = f"{library.source}\n{library.assumptions}".strip()
    lines = f"{record.get('inputs', '')}\n{checksums}".strip().split("\n")
    record["inputs"] = "\n".join(dict.fromkeys(lines))
    return {name: readable(text) for name, text in record.items() if text}


def _read(path: Path, args: Namespace) -> xr.DataArray:
    cube = read_cube(path, lazy=True, **cube_options(args))
    size = "{0:,} samples" if "sample" in cube.coords else "{0:,} rows, {1:,} columns"
    _introduce(path, (size + ", {2} bands").format(*cube.shape), cube)
    return cube


def _introduce(path: Path | str, size: str, data: xr.DataArray) -> None:
    print(
        f"{path}: {size}", *data.attrs.get("assumptions", "").splitlines(), sep="\n  ", flush=True
    )
