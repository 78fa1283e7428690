"""Records for a cube that is a table of samples, with one in each row."""

import re

import numpy as np
import shapely
import xarray as xr

from ...errors import InputError
from ..formats.cells import number
from .grid import Grid
from .names import key
from .placing import Placed
from .records import ID, Records, as_cell, quoted


def place_samples(
    records: Records, frame: xr.DataArray, notes: list[str]
) -> tuple[Placed, set[int]]:
    """The records in the rows of their samples, and the column that names them."""
    count = frame.sizes["y"]
    samples = frame.coords["sample"].values.ravel() if "sample" in frame.coords else []
    names = [as_cell(sample) for sample in samples]
    found = {i: _rows(records.columns[i], names) for i in _name_columns(records) if names}
    column = max(found, key=lambda i: len(set(found[i]) - {()}), default=None)
    if column is not None and any(found[column]):
        rows = found[column]
        notes.append(f"The samples were matched by their names under {records.titles[column]!r}.")
        if (absent := np.array([not each for each in rows])).any():
            notes.append(f"Samples that the cube lacks were dropped: {records.named(absent)}.")
    elif len(records) == count:
        rows, column = [(row,) for row in range(count)], None
        notes.append("No names match the cube's, so the rows were taken in its samples' order.")
    else:
        raise InputError(
            f"{records.path} names none of the cube's samples ({quoted(names)}), and has "
            f"{len(records)} rows for its {count}. Give a column of their names, or a row for each."
        )
    owners = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
    points = shapely.points(0.5, np.array([row for each in rows for row in each]) + 0.5)
    return Placed(Grid((count, 1)), points, owners), set() if column is None else {column}


def _name_columns(records: Records) -> list[int]:
    """Numbers are names only under a title that says so: percentages would match them too."""
    titled = [i for i, title in enumerate(records.titles) if re.fullmatch(ID, key(title))]
    worded = [i for i, cells in enumerate(records.columns) if None in map(number, cells)]
    return sorted(titled, key=lambda i: not records.titles[i]) + worded


def _rows(cells: list[str], names: list[str]) -> list[tuple[int, ...]]:
    """The rows of each cell's sample: those spelt as it is, or else those spelt nearly so."""
    exact: dict[str, tuple[int, ...]] = {}
    for row, name in enumerate(names):
        exact[name] = (*exact.get(name, ()), row)
    near: dict[tuple[str, ...], list[str]] = {}
    for name in exact:
        near.setdefault(_loose(name), []).append(name)
    alike = (near.get(_loose(cell), []) for cell in cells)
    return [
        exact.get(cell, exact[found[0]] if len(found) == 1 else ()) if cell else ()
        for cell, found in zip(cells, alike, strict=True)
    ]


def _loose(name: str) -> tuple[str, ...]:
    """'Mix 01' is 'mix_1', but '1-11' is not '11-1', nor '0.05' '0.5'."""
    return tuple(
        re.findall(r"[^\W\d_]|\d+(?:\.\d+)?", re.sub(r"(?<![\d.])0+(?=\d)", "", name).lower())
    )
