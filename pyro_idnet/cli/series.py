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
from ..output.regions import series_tables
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
        dates = net._dates(stack, **how)
        tables, series = score_tables(scores, cubes[0], None), dates.series(None, LEVEL)
        fitted, trends = dated.of_fit(net, cubes[int(series.date_seen.values.argmax())], scores), []
        if has_regions or "sample" not in stack.coords:
            zones = regions.read(args, cubes[0]) if has_regions else _whole(cubes[0])
            tables |= series_tables(found := dates.series(zones, LEVEL), zones, cubes[0])
            trends = _trends(found, zones.attrs["names"])
        series.attrs |= stack.attrs | dated.origin(args, series, fitted, scores)
        series.attrs |= inputs.origin(args, library, checksums.lines())
        return_freed_memory()
        with progress_bar(cubes[:1]) as bar:
            given = {"tables": tables, "workers": workers, "on_pixels": bar.update, "inputs": files}
            write_series(args.output, series, fitted, net if saves else None, **given)
    print(f"Wrote {args.output}: {', '.join([*names, *score_files(scores)])}")
    print(*trends, told(series, args.verbose, with_materials=False), sep="\n")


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


def _trends(found: xr.Dataset, names: dict[int, str]) -> list[str]:
    """The lines to print, if the regions are few."""
    found = found.isel(region=found.pixels.values > 0)
    if not 0 < found.sizes["region"] <= MAX_PRINTED_REGIONS:
        return []
    rows = (100 * found[["trend", "trend_lower", "trend_upper"]] / found.pixels).to_dataframe(
        ["region", "endmember"]
    )
    titles = [(names[region], str(material)) for region, material in rows.index]
    wide, narrow = (max(map(len, column)) for column in zip(*titles, strict=True))
    return [f"Trends in percentage points a year, with their {LEVEL:.0%} intervals:"] + [
        f"  {region:{wide}}  {material:{narrow}}  {row.trend:+7.2f}  "
        f"({row.trend_lower:+.2f} to {row.trend_upper:+.2f})"
        for (region, material), row in zip(titles, rows.itertuples(), strict=True)
    ]
