"""The numbers in a file's records, and the checks that they pass as fractions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, listed
from ..formats.cells import number
from . import names
from .fractions import TOLERANCE, Choice
from .legend import MAX_MATERIALS, matched
from .records import MAX_LISTED, Records, quoted

FILLS = -9, -99, -999, -9999
BOUND = r"^(<=?|≤)\s*"  # a trace of cover, as in <1


@dataclass
class Quantities:
    records: Records
    columns: list[int]  # among the records'
    titles: list[str]
    values: np.ndarray  # (record, column), with NaN for an empty cell and infinity for text
    fixed: np.ndarray  # where a percent sign has settled the scale


def quantities(records: Records, columns: list[int], materials: Sequence[str] | None) -> Quantities:
    """The columns that hold mostly numbers, or are titled with a material."""
    known = matched([records.titles[i] for i in columns], materials, records.path)
    found = {}
    for i, column in enumerate(columns):
        cells = records.columns[column]
        read = {cell: _value(cell) for cell in set(cells)}
        values = np.array([read[cell] for cell in cells], float)
        if i in known or np.isfinite(values).sum() >= max(1, np.isinf(values).sum()):
            fixed = np.array(["%" in cell or "％" in cell for cell in cells], bool)
            # Among fractions, '<1' can only be meant as a percentage.
            is_trace = np.array([bool(re.match(BOUND, cell)) for cell in cells], bool)
            is_trace &= ~fixed & (values >= 0.5)
            values, fixed = np.where(is_trace, values / 100, values), fixed | is_trace
            is_large = (np.isfinite(values) & (values > 1 + TOLERANCE)).any()
            if is_large and names.is_percent(records.titles[column]):
                values, fixed = np.where(fixed, values, values / 100), np.ones_like(fixed)
            found[column] = values, fixed
    shape = len(found), len(records)
    values, fixed = (np.reshape([each[i] for each in found.values()], shape).T for i in (0, 1))
    titles = [records.titles[i] for i in found]
    return Quantities(records, list(found), titles, values, fixed.astype(bool))


def _value(cell: str) -> float:
    # A text field of a layer may hold a decimal comma.
    value = number(re.sub(r"^(\d+),(\d\d?\s*%?)$", r"\1.\2", re.sub(BOUND, "", cell)))
    if value is not None and re.match(BOUND, cell):
        return value / 2
    return math.inf if value is None else math.nan if value in FILLS else value


def pivoted(
    long: Quantities, amount: int, classes: list[str], spots: Sequence[object]
) -> Quantities:
    """From a row for each plot and material. Every row of a plot gets the whole plot's values."""
    records = long.records
    titles = {names.key(name): name for name in reversed(classes) if name}
    order = {key: i for i, key in enumerate(dict.fromkeys(filter(None, map(names.key, classes))))}
    if not 0 < len(order) <= MAX_MATERIALS:
        raise InputError(f"{records.path} must name 1 to {MAX_MATERIALS} materials. Merge some.")
    plots: dict[object, int] = {}
    plot = np.array([plots.setdefault(spot, len(plots)) for spot in spots])
    values = np.full((len(plots), len(order)), np.nan)
    fixed = np.zeros(values.shape, bool)
    for row, name in enumerate(map(names.key, classes)):
        if name and spots[row] is not None:
            cell = plot[row], order[name]
            if not np.isnan(values[cell]):
                raise InputError(
                    f"{records.path}, {records.places[row]}: this place has {classes[row]!r} "
                    "already. Keep one row for each plot and material."
                )
            values[cell], fixed[cell] = long.values[row, amount], long.fixed[row, amount]
    columns, spelt = [long.columns[amount]] * len(order), [titles[key] for key in order]
    return replace(long, columns=columns, titles=spelt, values=values[plot], fixed=fixed[plot])


def checked(found: Quantities, choice: Choice, has_all: bool, notes: list[str]) -> np.ndarray:
    """The chosen columns as fractions. `has_all` says that they are all the library's materials."""
    records, stored = found.records, found.values[:, choice.columns]
    fixed, titles = found.fixed[:, choice.columns], [found.titles[i] for i in choice.columns]
    values = np.where(fixed, stored, stored / choice.scale)
    for row, i in np.argwhere((values < -TOLERANCE / 2) | (values > 1 + TOLERANCE))[:1]:
        cell = records.columns[found.columns[choice.columns[i]]][row]
        shown = repr(cell[:40]) if np.isinf(stored[row, i]) else f"{stored[row, i]:g}"
        shown = f"{100 * stored[row, i]:g}%" if fixed[row, i] and shown[0] != "'" else shown
        raise InputError(
            f"In {records.path}, {records.name(row)} has {shown} for {titles[i]!r}, which is not "
            f"a number from 0 to {choice.scale:g}. Mend it, or leave the cell empty."
        )
    if choice.scale != 1 or fixed.any():
        notes.append("The values were taken as percentages.")
    if any(re.match(BOUND, c) for i in choice.columns for c in records.columns[found.columns[i]]):
        notes.append("A cover such as '<1' was taken as half of that bound.")
    sums, is_full = np.nansum(values, 1), ~np.isnan(values).any(1)
    is_short = is_full & (sums < 1 - TOLERANCE)
    wrong = (sums > 1 + TOLERANCE) | (is_short & (choice.is_whole or has_all))
    if wrong.any():
        rows = np.flatnonzero(wrong)
        each = [f"{sums[row]:.3g} in {records.name(row)}" for row in rows[:MAX_LISTED]]
        raise InputError(
            f"In {records.path}, the fractions of {quoted(titles)} sum to "
            f"{listed(each, len(rows))}, which is far from 1. Mend them, empty the cells that "
            "aren't known, or delete a column that is no material."
        )
    if is_short.any():
        notes.append(
            "Fractions that sum to less than 1 were taken to leave the rest to other materials: "
            f"{records.named(is_short)}."
        )
    if np.isnan(values).any():
        notes.append("Empty cells, and fill values such as -9999, were taken as unknown, not as 0.")
    return values.clip(0, 1)
