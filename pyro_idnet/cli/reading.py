"""The flags that override what the readers assume."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any


def _window(text: str) -> list[tuple[int | None, ...]]:
    if not re.fullmatch(r"\d*:\d*,\d*:\d*", text):
        raise ArgumentTypeError("give rows then columns, counted from 0, such as 100:200,0:50")
    return [tuple(int(end) if end else None for end in span.split(":")) for span in text.split(",")]


def _ranges(text: str) -> list[tuple[float, float]]:
    try:
        pairs = [re.split("[-:]", span) for span in text.split(",")]
        return [(float(low), float(high)) for low, high in pairs]
    except ValueError:
        raise ArgumentTypeError("give ranges in nm, such as 1340-1445,1790-1955") from None


def _shape(text: str) -> tuple[int, int]:
    if not (sizes := re.fullmatch(r"(\d+)[x,](\d+)", text)):
        raise ArgumentTypeError("give rows and columns, such as 95x95")
    return int(sizes[1]), int(sizes[2])


def _flag(metavar: str, help: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, **more}


# Each is named as the argument of read_cube or read_library that it sets.
ANY_FILE: dict[str, dict[str, Any]] = {
    "variable": _flag("NAME", "the array to read, in a file that holds several"),
    "scale": _flag("N", "what the stored values are divided by; 1 for nothing", type=float),
    "offset": _flag("N", "what is added after that, such as -0.1 for Sentinel-2", type=float),
    "fill": _flag("N", "the stored value that means no data", type=float),
    "wavelengths": _flag("FILE", "a text file with a wavelength for each band", type=Path),
    "wavelength_units": _flag("UNITS", "nm, um, cm-1, raman, 2theta, eV; index sets them aside"),
    "axes": _flag("ORDER", "of a bare array, such as band,y,x or pixel,band or band,spectrum"),
    "keep_bad_bands": {"help": "keep bands marked bad, constant or wet", "action": "store_true"},
}
CUBE_ONLY: dict[str, dict[str, Any]] = {
    "drop": _flag("FROM-TO,...", "wavelengths to leave out, in nm", type=_ranges, action="extend"),
    "mask": _flag("FILE", "nonzero at the pixels to keep, or a quality layer", type=Path),
    "keep_flagged": {"help": "keep what the product flags, such as clouds", "action": "store_true"},
    "saturation": _flag("N", "the stored value from which a band is left out", type=float),
    "window": _flag("ROWS,COLUMNS", "the part to read, such as 100:200,0:50", type=_window),
    "date": _flag("DATE", "which date of a stack to read, such as 2021-06-18"),
    "shape": _flag("ROWSxCOLUMNS", "of an image stored as a matrix of pixels", type=_shape),
    "pixel_order": {"help": "how such a matrix runs through it", "choices": ["row", "column"]},
}
CLASSES = _flag("COLUMN", "the library's column of classes; 'name' makes each spectrum its own")


def add_reading_flags(parser: ArgumentParser, *, second_file: bool) -> None:
    """With `second_file`, the library is read beside a cube and needs flags of its own."""
    group = parser.add_argument_group("reading", "Each overrides an assumption that is printed.")
    for name, flag in (ANY_FILE | CUBE_ONLY).items():
        group.add_argument(_dashed(name), **flag)
    if second_file:
        group = parser.add_argument_group("reading the library")
        for name, flag in ANY_FILE.items():
            group.add_argument(
                _dashed(f"library_{name}"), **{**flag, "help": f"as {_dashed(name)}"}
            )
    group.add_argument("--classes", **CLASSES)


def cube_options(args: Namespace) -> dict[str, Any]:
    return _given({name: getattr(args, name) for name in ANY_FILE | CUBE_ONLY})


def library_options(args: Namespace) -> dict[str, Any]:
    options = {name: getattr(args, f"library_{name}") for name in ANY_FILE}
    return _given(options | {"classes": args.classes})


def with_library_flags(message: str) -> str:
    """A reader's message about the library, naming the flags that apply to the library."""
    names = "|".join(name.replace("_", "-") for name in ANY_FILE)
    return re.sub(rf"--({names})\b", r"--library-\1", message)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _dashed(name: str) -> str:
    return "--" + name.replace("_", "-")
