"""`idnet change`: one fit for two dates of a scene, and what differs between them."""

from argparse import Namespace

import xarray as xr

from ..data.grids import require_same_grid
from ..output.change import Tally, file_names, write_change
from ..output.folder import claim
from ..output.rasters import map_grid
from ..output.record import Checksums
from ..output.regions import REGIONS, region_table
from ..output.scores import score_files, score_tables
from ..trust import LEVEL
from . import covariates, dated, inputs, labels, regions
from .parser import DATES
from .printing import told
from .running import chosen_net, progress_bar, saves_model, started


def run(args: Namespace) -> None:
    with Checksums(args.cubes[:1]) as checksums, dated.unwarned():  # at once, while a core is idle
        _run(args, checksums)


def _run(args: Namespace, checksums: Checksums) -> None:
    cubes = inputs.read_cubes(args)
    require_same_grid(*cubes)
    cubes = covariates.attached(args, _on_one_map(cubes))
    library = inputs.library(args, cubes[:1])
    (has_regions,) = regions.check(args, cubes[:1])
    labelled = labels.date_of_two(args, cubes)
    known = labels.to_fit(args, cubes, library, labelled)
    files, saves = inputs.files(args, library), saves_model(args, args.output)
    checksums.add(files)
    with started(args, files, cubes) as (job, workers):
        from .own_parts import parts_of_time  # only now, since it loads torch

        how = parts_of_time(args) | {"spatial": args.spatial}
        claim(args.output, file_names(cubes[0], has_regions, saves), files)
        net = chosen_net(args, job, workers, cubes, library, known)
        cubes = covariates.used(args, net, cubes)
        scores = labels.score(args, net, cubes, labelled)
        fitted, table = dated.of_fit(net, cubes[0], scores), None
        dates = net._two_dates(cubes[0], cubes[1], **how)
        if has_regions:
            zones = regions.read(args, cubes[0])
            table = region_table(dates.change(zones, LEVEL), zones, cubes[0])
        change = dates.change(None, LEVEL)
        change.attrs |= _origin(cubes) | dated.origin(args, change, fitted, scores)
        change.attrs |= inputs.origin(args, library, checksums.lines())
        with progress_bar(cubes[:1]) as bar:
            tally = write_change(
                args.output,
                change,
                cubes[0],
                fitted,
                net if saves else None,
                tables=({REGIONS: table} if table else {}) | score_tables(scores, cubes[0], None),
                workers=workers,
                on_pixels=bar.update,
                inputs=files,
            )
    written = [*file_names(cubes[0], has_regions, saves), *score_files(scores)]
    print(f"Wrote {args.output}: {', '.join(written)}")
    _print_summary([str(name) for name in change.endmember.values], tally)
    print(told(change, args.verbose, with_materials=False))


def _on_one_map(cubes: list[xr.DataArray]) -> list[xr.DataArray]:
    """The results lie where BEFORE does, so it takes AFTER's place if it has none of its own."""
    before, after = cubes
    if map_grid(before).get("crs") or not map_grid(after).get("crs"):
        return cubes
    place = {
        name: after[name].variable for name in ("y", "x", "spatial_ref") if name in after.coords
    }
    return [before.drop_vars(["y", "x"], errors="ignore").assign_coords(place), after]


def _origin(cubes: list[xr.DataArray]) -> dict[str, object]:
    """What a result records of its two cubes."""
    dates = dict(zip(DATES, cubes, strict=True))
    assumptions = (
        f"{date}: {line}" for date, cube in dates.items() for line in cube.assumptions.splitlines()
    )
    return {
        **{date: cube.source for date, cube in dates.items()},
        "source": f"{cubes[1].source} minus {cubes[0].source}",
        "assumptions": "\n".join(assumptions),
    }


def _print_summary(names: list[str], tally: Tally) -> None:
    width = max(map(len, ["material", *names]))
    print(f"After minus before, in the {tally.pixels:,} pixels that count on both dates:")
    print(f"  {'material':{width}}  mean change  gained    lost")
    columns = (sums / tally.pixels for sums in (tally.change, tally.gains, tally.losses))
    for name, change, gains, losses in zip(names, *columns, strict=True):
        print(f"  {name:{width}}  {change:+11.3f}  {gains:6.1%}  {losses:6.1%}")
    print(
        f"  A pixel gained or lost if its {LEVEL:.0%} interval leaves out 0. Of those that didn't "
        f"change, about {(1 - LEVEL) / 2:.0%} do each by chance."
    )
