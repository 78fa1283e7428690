"""`idnet series`: one fit for all the dates of a scene, and each place's course through them."""

import math
from argparse import Namespace

import dask
import numpy as np
import xarray as xr

from ..data.stacks import as_stack, joined
from ..errors import InputError
from ..io import scratch
from ..io.dates import labels as date_labels
from ..io.region import OUTSIDE
from ..io.stack import read_dates
from ..output.folder import claim
from ..output.record import Checksums
from ..output.regions import TRENDS, series_tables
from ..output.scores import score_files, score_tables
from ..output.series import file_names, write_series
from ..trust import LEVEL
from . import covariates, dated, inputs, labels, regions
from .printing import told
from .reading import cube_options
from .running import chosen_net, progress_bar, return_freed_memory, saves_model, started

MAX_PRINTED_REGIONS = 6


def run(args: Namespace) -> None:
    with Checksums(args.cubes) as checksums, dated.unwarned():
        _run(args, checksums)


def _run(args: Namespace, checksums: Checksums) -> None:
    stack = _read(args)
    cubes = as_stack(stack, fewest=2).cubes
    library, (has_regions,) = inputs.library(args, cubes[:1]), regions.check(args, cubes[:1])
    labelled = labels.image_of(args, stack)
    known = labels.to_fit(args, cubes, library, labelled)
    files, saves = inputs.files(args, library), saves_model(args, args.output)
    names = file_names("sample" in stack.coords, saves)
    checksums.add(files)
    with started(args, files, [stack]) as (job, workers):
        from .own_parts import parts_of_time  # only now, since it loads torch

        claim(args.output, names, files)
        how = parts_of_time(args) | {"spatial": args.spatial}
        net = chosen_net(args, job, workers, cubes, library, known, stack)
        (stack,) = covariates.used(args, net, [stack])
        scores = labels.score(args, net, cubes, labelled)
        tables, series = score_tables(scores, cubes[0], None), net.series(stack, **how)
        fitted = dated.of_fit(net, cubes[int(series.date_seen.values.argmax())])
        if has_regions or "sample" not in stack.coords:
            zones = regions.read(args, cubes[0]) if has_regions else _whole(cubes[0])
            tables |= series_tables(net.series(stack, zones, **how), zones, cubes[0])
        series.attrs |= stack.attrs | dated.origin(args, series, fitted, scores)
        series.attrs |= inputs.origin(args, library, checksums.lines())
        return_freed_memory()
        with progress_bar(cubes[:1]) as bar:
            given = {"tables": tables, "workers": workers, "on_pixels": bar.update, "inputs": files}
            write_series(args.output, series, fitted, net if saves else None, **given)
    print(f"Wrote {args.output}: {', '.join([*names, *score_files(scores)])}")
    _print_trends(tables.get(TRENDS, []), series.sizes["endmember"])
    print(told(series, args.verbose, with_materials=False))


def _read(args: Namespace) -> xr.DataArray:
    if args.date is not None:
        raise InputError("A series takes all its dates. To say what they are, give --dates.")
    # One scratch file serves all the dates. A cluster's workers could not reach it.
    with scratch.using(scratch.Scratch(0) if args.scheduler else None):
        cubes = read_dates(args.cubes, args.dates, **cube_options(args))
    stack = joined(covariates.attached(args, cubes))
    dates = date_labels(stack.time.values)
    size = "{1:,} samples" if "sample" in stack.coords else "{1:,} rows, {2:,} columns"
    lines = ("{0} dates, " + size + ", {3} bands").format(*stack.shape), ", ".join(dates)
    print(*lines, *stack.assumptions.splitlines(), sep="\n  ", flush=True)
    if not args.scheduler and stack.nbytes <= inputs.SMALL:
        return stack.load(scheduler=dask.get)
    return stack


def _whole(cube: xr.DataArray) -> xr.DataArray:
    """One region. Of a large image it is a sample, which spares a second pass over all of it."""
    height, width = cube.shape[:2]
    step, grid = math.ceil(math.sqrt(height * width) / 256), np.full((height, width), OUTSIDE, "i1")
    grid[::step, ::step] = 0
    remark = f"It has one in every {step} rows and columns. For whole areas, give --regions."
    attrs = {"names": {0: "a sample of the image"}, "remarks": {0: remark}}
    attrs = attrs if step > 1 else {"names": {0: "the whole image"}, "remarks": {}}
    return xr.DataArray(grid, dims=("y", "x"), attrs=attrs)


def _print_trends(table: list[list[str]], materials: int) -> None:
    rows = [dict(zip(table[0], row, strict=True)) for row in table[1:] if row[1]]
    if not rows or len(rows) > MAX_PRINTED_REGIONS * materials:
        return
    print(f"Trends in percentage points a year, with their {LEVEL:.0%} intervals:")
    widths = [max(len(row[name]) for row in rows) for name in ("region", "material")]
    for row in rows:
        trend, low, high = (float(row[f"percent{end}"]) for end in ("", "_lower", "_upper"))
        title = f"{row['region']:{widths[0]}}  {row['material']:{widths[1]}}"
        print(f"  {title}  {trend:+7.2f}  ({low:+.2f} to {high:+.2f})")
