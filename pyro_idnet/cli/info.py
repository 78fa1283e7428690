"""`idnet info`: what was read from a file, and what was assumed about it."""

import json
from argparse import Namespace
from typing import Any

from ..io import describe
from .reading import cube_options

MAX_LISTED = 12


def run(args: Namespace) -> None:
    facts = describe(args.file, classes=args.classes, **cube_options(args))
    if args.json:
        print(json.dumps(facts, indent=2))
        return
    assumptions = facts.pop("assumptions")
    for name, value in facts.items():
        print(f"{name.replace('_', ' '):15}{_readable(value)}")
    print("Assumed:" if assumptions else "Nothing was assumed.", *assumptions, sep="\n  ")


def _readable(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{name} ({count})" for name, count in value.items()]
    if isinstance(value, list):
        more = f", and {len(value) - MAX_LISTED} more" if len(value) > MAX_LISTED else ""
        return ", ".join(map(str, value[:MAX_LISTED])) + more
    return "unknown" if value is None else str(value)
