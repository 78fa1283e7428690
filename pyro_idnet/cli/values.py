"""The values of flags, from their text."""

import csv
import math
import re
from argparse import ArgumentTypeError
from pathlib import Path


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1:
        raise ArgumentTypeError(f"give a fraction from 0 to 1, such as 0.3, not {text!r}")
    return value


def classes(text: str) -> dict[int, str]:
    pairs = [re.fullmatch(r"\s*(-?\d+)\s*=\s*(\S.*?)\s*", item) for item in text.split(",")]
    classes = {int(pair[1]): pair[2] for pair in pairs if pair}
    if len(classes) < len(pairs):
        raise ArgumentTypeError(f"name each number once, such as 1=roof,2=tree, not {text!r}")
    return classes


def group(text: str) -> tuple[str, list[str]]:
    """A name that holds a comma goes in double quotes."""
    name, _, listed = text.partition("=")
    members = [each.strip() for each in next(csv.reader([listed], skipinitialspace=True), [])]
    if not name.strip() or not members or not all(members):
        raise ArgumentTypeError(f"give a name and its materials, such as bare=3,5, not {text!r}")
    return name.strip(), members


def covariate(text: str) -> list[str | Path]:
    """A bare name is that of a column."""
    name, equals, source = text.partition("=")
    if not name.isidentifier() or (equals and not source):
        raise ArgumentTypeError(f"give a name and its source, such as height=dem.tif, not {text!r}")
    return [name, Path(source or name)]


def span(text: str) -> tuple[float, float]:
    if not (ends := re.fullmatch(r"(\d+\.?\d*)[-:](\d+\.?\d*)", text)):
        raise ArgumentTypeError(f"give one range in nm, such as 2100-2400, not {text!r}")
    return float(ends[1]), float(ends[2])


def formats(text: str) -> list[str]:
    formats = text.lower().split(",")
    if not set(formats) <= {"envi", "mat", "cog"}:
        raise ArgumentTypeError(f"give envi, mat, cog or several, such as envi,mat, not {text!r}")
    return formats


def margin(text: str) -> tuple[str, float]:
    found = re.fullmatch(r"(.+)=\s*(\d*\.?\d+)\s*(%?)", text)
    if not found or not 0 < (share := float(found[2]) / (100 if found[3] else 1)) < 1:
        raise ArgumentTypeError(f"give a material and a margin, such as grass=5%, not {text!r}")
    return found[1].strip(), share
