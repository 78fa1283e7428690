"""`idnet regroup`: the run that made a result, again, with its materials named or merged."""

from argparse import Namespace
from importlib import import_module

from ..errors import InputError
from .again import earlier_run


def run(args: Namespace) -> None:
    if args.output.resolve() == args.result.resolve():
        raise InputError(
            "Give -o a new folder, so that the materials as they were fitted are kept."
        )
    again = earlier_run(args)
    again.groups = {}
    for name, members in args.name:
        again.groups.setdefault(name, []).extend(members)
    later = filter(None, [again.record["regrouped_by"], args.record["command"]])
    again.record["regrouped_by"] = "\n".join(later)
    import_module(f".{again.command}", __package__).run(again)
