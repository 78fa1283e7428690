"""The run that made a result, as the flags that would apply its saved model once more."""

import json
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import h5netcdf

from ..errors import InputError
from ..output.results import MODEL
from .parser import parse

# A result may be someone else's, so its record never chooses code to import or a host to reach.
OF_THIS_COMMAND = "output", "part", "device", "workers", "scheduler", "verbose"
OF_THE_RECORD = "command", "working_folder", "inputs", "library", "model"
OF_THE_FIT = "endmembers", "library", "labels", "label_classes", "label_column", "label_date"


def earlier_run(args: Namespace) -> Namespace:
    """The arguments of a result's run. Its record keeps the first command, and any regrouping."""
    record = _record(args.result)
    first = _first_command(record)
    folder = Path(record.get("working_folder", "."))
    again = {name: _found(value, folder) for name, value in vars(first).items()}
    again |= {name: vars(args).get(name) for name in OF_THIS_COMMAND}
    again |= {name: None for name in (*OF_THE_FIT, "label_kind") if name in again}
    again |= {"set": [], "seed": 0, "preset": "default", "model": args.result / MODEL}
    if first.library and not first.model:  # whose flags would now be taken for the catalogue's
        again |= {name: None for name in again if name.startswith(("library_", "classes"))}
    if not again.get("catalogue"):
        again["match_range"] = None
    again["cubes"] = args.cube or again["cubes"]
    if lost := next((cube for cube in again["cubes"] if not cube.exists()), None):
        raise InputError(f"{args.result} was made from {lost}, which is gone. Give it with --cube.")
    again["record"] = {name: str(record.get(name, "")) for name in (*OF_THE_RECORD, "regrouped_by")}
    return Namespace(**again)


def one_scene(args: Namespace) -> Namespace:
    """The earlier run, with this command's regions if it has any, for a plan or an audit."""
    again = earlier_run(args)
    if again.command != "unmix" or (len(again.cubes) > 1 and not again.mosaic):
        raise InputError(
            f"idnet {args.command} takes the result of idnet unmix on one scene. Join tiles with "
            "--mosaic, or name one of the cubes with --cube."
        )
    if args.regions or args.region_column:
        again.regions, again.region_column = args.regions or again.regions, args.region_column
    return again


def _record(folder: Path) -> dict[str, Any]:
    """Several cubes each have a folder, with the same command in it."""
    files = [folder / f"{name}.nc" for name in ("result", "change", "series")]
    files += sorted(folder.glob("*/result.nc"))
    if not (folder / MODEL).is_file() or not (path := next(filter(Path.is_file, files), None)):
        raise InputError(f"{folder} holds no result with a model. Give the -o of an earlier run.")
    with h5netcdf.File(path) as file:
        return dict(file.attrs)


def _first_command(record: dict[str, Any]) -> Namespace:
    """A result from Python, or from an early release, records only its cubes and settings."""
    try:
        words = shlex.split(record.get("command", ""))[1:]
    except ValueError:  # edited by hand
        words = []
    if words[:1] in (["unmix"], ["change"], ["series"]):
        return parse(words)
    print("The result records no command, so its cube is read with the default flags.", flush=True)
    settings = json.loads(record.get("settings", "{}"))
    flags = ["-o", ".", *(f"--{name}" for name in ("spatial", "refine") if settings.get(name))]
    if "before" in record:
        return parse(["change", *flags, "--", record["before"], record["after"]])
    return parse(["unmix", *flags, "--", record.get("source", "an array")])


def _found(value: Any, folder: Path) -> Any:
    """A path is tried from where the first command ran, and else from here."""
    if isinstance(value, list):
        return [_found(each, folder) for each in value]
    if not isinstance(value, Path) or folder == Path.cwd():
        return value
    return folder / value if (folder / value).exists() or "*" in value.name else value
