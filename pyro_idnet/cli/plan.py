"""`idnet plan`: the plots to visit next, for an audit of a result."""

from argparse import Namespace

import pandas as pd

from ..output.plan import plan_files, write_plan
from ..trust import LEVEL
from . import covariates, inputs, regions
from .again import one_scene
from .startup import quick_imports


def run(args: Namespace) -> None:
    again = one_scene(args)
    cubes = covariates.attached(again, inputs.scenes(again))
    plan_files(args.output, cubes[0])
    zones = regions.read(again, cubes[0]) if regions.check(again, cubes)[0] else None
    with quick_imports():  # only now, so that a bad file is reported before torch has loaded
        from .fitting import saved_net

    net = saved_net(again.model, again)
    (cube,), within = covariates.used(again, net, cubes), dict(args.within or ())
    plan = net.plan(cube, args.plots, zones, within=within, seed=args.seed)
    names = {} if zones is None else zones.attrs["names"]
    files = write_plan(args.output, plan, cube, regions=names)
    print(f"Wrote {len(plan):,} plots to {' and '.join(map(str, files))}.")
    _print_margins(plan)
    if few := (plan["region"].value_counts().reindex(list(names), fill_value=0) < 2).sum():
        print(f"Regions with fewer than 2 plots will get no audited areas: {few:,}.")
    print(f"Fill in their fractions, and then run: idnet audit {args.result} --labels {files[-1]}")


def _print_margins(plan: pd.DataFrame) -> None:
    width, pixels = max(map(len, ["material", *plan.attrs["area"]])), plan["frame"].iloc[0]
    print(f"If the model's errors are right, the audit's {LEVEL:.0%} intervals will reach so far:")
    print(f"  {'material':{width}}  share  in points  of its own area")
    for name, area in plan.attrs["area"].items():
        margin = plan.attrs["margin"][name]
        relative = f"{margin / area:.1%}" if margin < area else "over 100%"
        print(
            f"  {name:{width}}  {area / pixels:5.1%}  {100 * margin / pixels:9.2f}  {relative:>15}"
        )
