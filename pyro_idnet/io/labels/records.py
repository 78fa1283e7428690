"""The rows of a table or the features of a layer, in one form."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, listed
from ..formats.cells import number
from .names import key

MAX_RECORDS = 250_000
MAX_COLUMNS = 4096
MAX_LISTED = 8
ID = r"(plot|site|sample|point|station|quadrat|object)?(id|no|nr|number|name|code)?"


@dataclass
class Records:
    path: Path
    titles: list[str]
    columns: list[list[str]]  # the cells, as text
    places: list[str]  # where each stands in the file, such as "line 7"
    geometries: Any = None
    crs: Any = None
    layer: str = ""
    noun: str = "plot"  # what messages call a record

    def __len__(self) -> int:
        return len(self.places)

    def find(self, pattern: str) -> int | None:
        """The first column whose title matches, whatever its case and punctuation."""
        found = (i for i, title in enumerate(self.titles) if re.fullmatch(pattern, key(title)))
        return next(found, None)

    def only(self, kept: np.ndarray) -> "Records":
        columns = [list(compress(cells, kept)) for cells in self.columns]
        shapes = None if self.geometries is None else self.geometries[kept]
        places = list(compress(self.places, kept))
        return replace(self, columns=columns, places=places, geometries=shapes)

    def name(self, row: int) -> str:
        return self.names([row])[0]

    def names(self, rows: Sequence[int]) -> list[str]:
        column = self.find(f"(?=.){ID}")
        plots = ["" if column is None else self.columns[column][row][:40] for row in rows]
        places = (self.places[row] for row in rows)
        return [f"{plot!r} ({at})" if plot else at for plot, at in zip(plots, places, strict=True)]

    def named(self, rows: np.ndarray) -> str:
        """The records that a mask marks, for a message."""
        marked = np.flatnonzero(rows)
        return listed([self.name(row) for row in marked[:MAX_LISTED]], len(marked), MAX_LISTED)


def check_count(path: Path, records: int, columns: int) -> None:
    if records > MAX_RECORDS or columns > MAX_COLUMNS or records * columns > 32 * MAX_RECORDS:
        raise InputError(
            f"{path} has too many plots or columns: the limits are {MAX_RECORDS:,} plots, "
            f"{MAX_COLUMNS:,} columns and {32 * MAX_RECORDS:,} cells. Keep those that are needed, "
            "or give a raster."
        )


def encoding_notes(path: Path) -> list[str]:
    content = path.read_bytes()
    is_wide = b"\0" in content  # UTF-16 or UTF-32
    if is_wide or content.decode(errors="ignore").encode() == content:
        return []
    return ["The text is not UTF-8, and was taken as Windows-1252. Check names with accents."]


def as_cell(value: Any) -> str:
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    return str(value).strip().removesuffix(".0" if isinstance(value, float | np.floating) else "")


def is_blank(cell: str) -> bool:
    value = number(cell)
    return value is not None and math.isnan(value)


def quoted(names: Iterable[object]) -> str:
    return listed([repr(str(name)[:40]) for name in names]) or "none"
