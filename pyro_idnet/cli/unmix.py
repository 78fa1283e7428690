"""`idnet unmix`: read, fit, unmix and write, for one cube or many."""

from __future__ import annotations

import os
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from ..errors import InputError
from ..io.collection import members
from ..io.filenames import readable
from ..output import write_results
from ..output.folder import claim, staged
from ..output.matches import comparable
from ..output.ownership import listed
from ..output.record import Checksums
from ..output.regions import REGIONS
from ..output.results import MODEL, file_names
from ..output.scores import score_files
from ..output.tables import MAT_LIMIT
from ..output.workers import BLOCK_BYTES
from . import covariates, inputs, labels, regions
from .printing import told
from .reading import library_options
from .running import chosen_net, progress_bar, return_freed_memory, saves_model, started

if TYPE_CHECKING:
    from ..idnet import IDNet


def run(args: Namespace) -> None:
    with Checksums(args.cubes[:1]) as checksums:  # at once, while a core is idle
        _run(args, checksums)


def _run(args: Namespace, checksums: Checksums) -> None:
    folders = _folders(args.cubes, args.output)
    cubes = inputs.scenes(args)
    folders = folders if len(cubes) > 1 else [args.output]
    cubes, library = covariates.attached(args, cubes), inputs.library(args, cubes)
    catalogue = _catalogue(args, cubes, library)
    has_regions = regions.check(args, cubes)
    known = labels.to_fit(args, cubes, library)

    files = inputs.files(args, library)
    files += [member.path for member in members(args.catalogue)] if args.catalogue else []
    saves = {folder: saves_model(args, folder) for folder in {args.output, *folders}}
    subfolders = [f"{folder.name}/" for folder in folders if folder != args.output]
    scenes = list(zip(folders, cubes, has_regions, strict=True))
    checksums.add(sorted(files, key=set(args.cubes).__contains__))  # cubes can wait their turn
    with started(args, files, cubes) as (job, workers):
        claim(args.output, [MODEL] * saves[args.output], files)
        for folder, cube, zoned in scenes:
            wanted = args.format, saves[folder], args.above is not None, zoned
            claim(folder, file_names(folder, cube, *wanted), files)
        net = chosen_net(args, job, workers, cubes, library, known)
        cubes = covariates.used(args, net, cubes)
        scenes = list(zip(folders, cubes, has_regions, strict=True))
        if (scores := labels.score(args, net, cubes)) is not None:
            return_freed_memory()
        if subfolders:  # listed at once, so that the next run knows them if this one is cut short
            # So is an old campaign's model, since the copies that vouch for it are about to go.
            model = [MODEL] * (saves[args.output] and (args.output / MODEL).exists())
            with staged(args.output, keep=[*listed(args.output), *subfolders, *model]):
                pass
        with progress_bar(cubes) as bar:
            write = partial(write_results, formats=args.format, workers=workers, inputs=files)
            write = partial(write, catalogue=catalogue, match_range=args.match_range)
            for (folder, cube, zoned), path in zip(scenes, args.cubes, strict=False):
                if job.finished(folder):
                    bar.total -= cube[..., 0].size
                    bar.write(f"{folder} was already finished.")
                    continue
                result = _unmix(args, net, cube)
                # A saved model owes nothing to the campaign's other cubes.
                others = set(args.cubes) - {path} if args.model and subfolders else ()
                result.attrs |= inputs.origin(args, library, checksums.lines(without=others))
                zones, shown = regions.read(args, cube) if zoned else None, list[xr.Dataset]()
                watchers = {"on_pixels": bar.update, "on_overview": shown.append}
                write(folder, result, cube, net, regions=zones, scores=scores, **watchers)
                job.finish(folder)
                first = "fractions.csv" if "sample" in cube.coords else "report.html"
                bar.write(f"Wrote {folder}: open {folder / first}")
                if zoned:
                    bar.write(f"Each region's areas are in {folder / REGIONS}")
                for name in score_files(scores):
                    bar.write(f"Wrote {folder / name}")
                bar.write(told(shown[0], args.verbose))
        if subfolders:
            with staged(args.output, subfolders, files) as stage:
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
    return [output / readable(name) for name in names] if len(paths) > 1 else [output]


def _catalogue(
    args: Namespace, cubes: list[xr.DataArray], library: xr.DataArray | None
) -> xr.DataArray | None:
    """What the report matches the materials against. The reading flags are the library's first."""
    catalogue = library
    if args.catalogue:
        options = library_options(args) if library is None else {}
        catalogue = inputs.read_spectra(args.catalogue, options)
    if catalogue is None and args.match_range:
        raise InputError("--match-range describes --catalogue. Give that too.")
    if catalogue is not None and (args.catalogue or args.match_range):
        comparable(catalogue, cubes[0], span=args.match_range)  # to be refused before the fit
    return catalogue


def _unmix(args: Namespace, net: IDNet, cube: xr.DataArray) -> xr.Dataset:
    materials = net.n_endmembers or 1
    full = args.full or ("mat" in args.format and cube.nbytes * materials <= MAT_LIMIT)
    if full:  # each pixel gains a spectrum for each material, so a block can hold fewer rows
        rows = max(1, BLOCK_BYTES // (cube[0].nbytes * (materials + 1)))
        cube = cube.copy(deep=False, data=cube.variable.chunk(y=rows).data)
    result = net.unmix(cube, full=full, spatial=args.spatial, refine=args.refine, sites=args.site)
    if args.above is not None:
        from ..results.chances import probabilities

        result = result.assign(probabilities(result, args.above).data_vars)
        result.p_above.attrs["above"] = args.above
    return result
