"""From flags to a fitted model."""

import sys
from argparse import Namespace
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_type_hints

import xarray as xr

from ..errors import InputError
from ..fitting.notes import TECHNICAL
from ..idnet import IDNet
from ..settings import Settings
from .own_parts import own_parts, parts_of_time

TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


def new_net(args: Namespace, n_endmembers: int | None) -> IDNet:
    parts_of_time(args)  # which refuses any that the command has no use for
    settings = dict(_setting(text) for text in args.set) | own_parts(args.part)
    return IDNet(n_endmembers, preset=args.preset, seed=args.seed, device=args.device, **settings)


def saved_net(path: Path, args: Namespace) -> IDNet:
    parts_of_time(args)
    return IDNet.load(path, device=args.device, **own_parts(args.part, saved=True))


def fitted(net: IDNet, cubes: list[xr.DataArray], verbose: bool, **known: Any) -> IDNet:
    """`known` holds the library, the labels and their kind, any of which may be None."""
    given = {name: value for name, value in known.items() if value is not None}
    net.fit(cubes if len(cubes) > 1 else cubes[0], progress=sys.stderr.isatty(), **given)
    for note in net.notes:
        if verbose or not note.startswith(TECHNICAL):
            print(note, flush=True)
    return net


def _setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE, with the value converted to that setting's type."""
    name, equals, value = (part.strip() for part in text.partition("="))
    name, names = name.replace("-", "_"), [field.name for field in fields(Settings)]
    if name not in names:
        near = get_close_matches(name, names, 1)
        cure = f"Did you mean {near[0]}?" if near else f"The settings are {', '.join(names)}."
        raise InputError(f"There is no setting {name!r}. {cure}")
    if not equals:
        raise InputError(f"--set {name} needs a value: write --set {name}=VALUE.")
    kind = get_type_hints(Settings)[name]
    try:
        return name, TRUTHS[value.lower()] if kind is bool else kind(value)
    except (KeyError, ValueError):
        raise InputError(f"The setting {name} takes {KINDS[kind]}, not {value!r}.") from None
