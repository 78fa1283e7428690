"""`idnet change`: one fit for two dates of a scene, and what differs between them."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from typing import TYPE_CHECKING

import xarray as xr

from ..data.grids import require_same_grid
from ..ground_truth import with_scores
from ..output.change import Tally, file_names, write_change
from ..output.folder import claim
from ..output.rasters import map_grid
from ..output.record import Checksums
from ..output.regions import REGIONS, areas_table
from ..output.scores import score_files, score_tables
from ..trust import LEVEL
from . import covariates, inputs, labels, regions
from .parser import DATES
from .printing import told
from .running import chosen_net, progress_bar, saves_model, started

if TYPE_CHECKING:
    from ..idnet import IDNet

CHECKED_PIXELS = 10_000  # of each date, for the verdict


def run(args: Namespace) -> None:
    with Checksums(args.cubes[:1]) as checksums:  # at once, while a core is idle
        _run(args, checksums)


def _run(args: Namespace, checksums: Checksums) -> None:
    cubes = inputs.read_cubes(args)
    require_same_grid(*cubes)
    cubes = covariates.attached(args, _on_one_map(cubes))
    library = inputs.library(args, cubes[:1])
    (has_regions,) = regions.check(args, cubes[:1])
    labelled = DATES.index(args.label_date or "before")
    if args.labels and not args.label_date:
        print("The labels were taken to describe BEFORE (--label-date).", flush=True)
    known = labels.to_fit(args, cubes, library, labelled)
    files, saves = inputs.files(args, library), saves_model(args, args.output)
    checksums.add(files)
    with started(args, files, cubes) as (job, workers):
        claim(args.output, file_names(cubes[0], has_regions, saves), files)
        net = chosen_net(args, job, workers, cubes, library, known)
        cubes = covariates.used(args, net, cubes)
        scores = labels.score(args, net, cubes, labelled)
        checked = with_scores(_checked(net, cubes), scores)
        table = None
        if has_regions:
            table = areas_table(net, regions.read(args, cubes[0]), *cubes, spatial=args.spatial)
        change = net.change(cubes[0], cubes[1], spatial=args.spatial)
        change.attrs |= _origin(args, cubes, checked) | inputs.origin(
            args, library, checksums.lines()
        )
        with progress_bar(cubes[:1]) as bar:
            tally = write_change(
                args.output,
                change,
                cubes[0],
                checked,
                net if saves else None,
                tables=({REGIONS: table} if table else {}) | score_tables(scores, cubes[0], None),
                workers=workers,
                on_pixels=bar.update,
                inputs=files,
            )
    written = [*file_names(cubes[0], has_regions, saves), *score_files(scores)]
    print(f"Wrote {args.output}: {', '.join(written)}")
    _print_summary([str(name) for name in change.endmember.values], tally)
    print(told(checked, args.verbose, with_materials=False))


def _on_one_map(cubes: list[xr.DataArray]) -> list[xr.DataArray]:
    """The results lie where BEFORE does, so it takes AFTER's place if it has none of its own."""
    before, after = cubes
    if map_grid(before).get("crs") or not map_grid(after).get("crs"):
        return cubes
    place = {
        name: after[name].variable for name in ("y", "x", "spatial_ref") if name in after.coords
    }
    return [before.drop_vars(["y", "x"], errors="ignore").assign_coords(place), after]


def _checked(net: IDNet, cubes: list[xr.DataArray]) -> xr.Dataset:
    """One result for evenly spaced pixels of both dates."""
    height, width = cubes[0].shape[:2]
    across = min(width, math.ceil(math.sqrt(height * width / CHECKED_PIXELS)))
    down = math.ceil(height * math.ceil(width / across) / CHECKED_PIXELS)
    dates = [net.unmix(cube[::down, ::across].compute()) for cube in cubes]
    maps = [name for name, array in dates[0].items() if "y" in array.dims]
    joined = {name: xr.Variable.concat([x[name].variable for x in dates], "y") for name in maps}
    return dates[0].drop_dims(["y", "x"]).assign(joined)


def _origin(args: Namespace, cubes: list[xr.DataArray], result: xr.Dataset) -> dict[str, object]:
    """What a result records of its making, for two cubes."""
    dates = dict(zip(DATES, cubes, strict=True))
    assumptions = (
        f"{date}: {line}" for date, cube in dates.items() for line in cube.assumptions.splitlines()
    )
    return {
        **{key: result.attrs[key] for key in ("preset", "seed", "notes")},
        **{date: cube.source for date, cube in dates.items()},
        "source": f"{cubes[1].source} minus {cubes[0].source}",
        "settings": json.dumps(json.loads(result.settings) | {"spatial": args.spatial}),
        "assumptions": "\n".join(assumptions),
    }


def _print_summary(names: list[str], tally: Tally) -> None:
    width = max(map(len, ["material", *names]))
    print(f"After minus before, in the {tally.pixels:,} pixels with data on both dates:")
    print(f"  {'material':{width}}  mean change  gained    lost")
    columns = (sums / tally.pixels for sums in (tally.change, tally.gains, tally.losses))
    for name, change, gains, losses in zip(names, *columns, strict=True):
        print(f"  {name:{width}}  {change:+11.3f}  {gains:6.1%}  {losses:6.1%}")
    print(
        f"  A pixel gained or lost if its {LEVEL:.0%} interval leaves out 0. Of those that didn't "
        f"change, about {(1 - LEVEL) / 2:.0%} do each by chance."
    )
