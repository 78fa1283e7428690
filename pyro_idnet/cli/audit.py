"""`idnet audit`: a result written again, with design-based areas from a sample of plots."""

from argparse import Namespace

from ..io.labels.design import read_design
from . import unmix
from .again import one_scene


def run(args: Namespace) -> None:
    again = one_scene(args)
    again.output, again.record["audited_by"] = args.output or args.result, args.record["command"]
    for name in "labels", "label_classes", "label_column":
        setattr(again, name, vars(args)[name])
    plan = None if args.strata else read_design(args.plan or args.labels, bool(args.plan))
    again.audit = {"plan": plan, "strata": args.strata, "files": [args.plan, args.strata]}
    unmix.run(again)
