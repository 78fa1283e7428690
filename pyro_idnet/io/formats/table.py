"""The table in a text file, among whatever stands above and below it."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from . import cells
from .cells import Row, number

WAVELENGTH = r"^(wave.?(length|number)|wvl|wl|lambda|λ|nm|[uµμ]m|microns?|cent(er|re))s?(?![a-z])"
UNITS = r"[(\[]?(-*|%|nm|[uµμ]m|units?|(nano|micro)met\w+|percent|reflectance)[)\]]?"


@dataclass
class Table:
    path: Path
    preamble: str
    titles: list[str]  # all empty if there are none
    rows: list[Row]
    notes: list[str]

    def column(self, i: int) -> list[str]:
        return [row.cells[i] for row in self.rows]

    def numeric_columns(self) -> list[int]:
        def is_numeric(i: int) -> bool:
            kinds = Counter(number(cell) is None for cell in self.column(i)[:50] if cell)
            return kinds[False] >= kinds[True]

        return list(filter(is_numeric, range(len(self.titles))))

    def numbers(self, columns: list[int]) -> np.ndarray:
        values = [[number(row.cells[i]) for i in columns] for row in self.rows]
        for row, found in zip(self.rows, values, strict=True):
            if None in found:
                cell = row.cells[columns[found.index(None)]]
                raise InputError(
                    f"{self.path}, line {row.line}: {cell[:40]!r} is not a number. "
                    "Mend it, or leave the cell empty."
                )
        return np.array(values, float)

    def take_titles_from_first_row(self) -> None:
        self.titles = self.rows[0].cells
        self.rows = [row for row in self.rows if row.cells != self.titles]

    def stated(self, key: str) -> str:
        """The value of a `key: value` line above the table."""
        found = re.search(rf"(?im)^{key}\s*[:=][ \t]*(.*)", self.preamble)
        return found[1].strip() if found else ""


def read_table(path: Path) -> Table:
    text = cells.read_text(path)
    rows = cells.split(text, path)
    body, width = _body(rows, path)
    titles = _titles([row for row in rows if row.line < body[0].line], width)
    preamble = "\n".join(text.split("\n")[: body[0].line - 1])
    if len(listed := re.findall(r"(?m)^Column \d+: *(.*?)(?:~~\d+)?\s*$", preamble)) == width:
        titles = listed  # ENVI's plot files
    elif re.search(r"(?m)^data=", preamble) and width == 4:
        titles = ["wavelength", "reference", "target", "reflectance %"]  # SVC's .sig files

    notes = []
    if len(body) > 1 and re.fullmatch(r"(grand )?(total|sum):?", body[-1].cells[0].lower()):
        notes.append(f"The totals in line {body.pop().line} were passed over.")
    body = [row for row in body if row.cells != titles]  # they recur where files were joined
    _even_out(body, width, path)
    used = [i for i in range(width) if any(row.cells[i] for row in body)]
    if empty := [title for i, title in enumerate(titles) if title and i not in used]:
        notes.append(f"Empty columns were passed over: {', '.join(empty[:10])}.")
    body = [Row(row.line, [row.cells[i] for i in used]) for row in body]
    return Table(path, preamble, [titles[i] for i in used], body, notes)


def _count(row: Row) -> int:
    return sum(value is not None and not math.isnan(value) for value in map(number, row.cells))


def _starts_with_number(row: Row) -> bool:
    return _count(Row(0, row.cells[:1])) == 1


def _is_comment(row: Row) -> bool:
    """A row that starts with a name like '#12 soil', or a spreadsheet's '#N/A', is no comment."""
    first = row.cells[0]
    if re.match(r"#+(\s|$)|//|;|#(\d*\.\d+|\d{3,})$", first):
        return True
    return first.startswith("#") and (len(row.cells) == 1 or not _count(Row(0, row.cells[1:])))


def _body(rows: list[Row], path: Path) -> tuple[list[Row], int]:
    """The rows from the first of numbers to the last, and the count of cells that most have."""
    rows = [row for row in rows if not _is_comment(row)]
    counts = {row.line: _count(row) for row in rows}
    numeric = [row for row in rows if counts[row.line]]
    if not numeric:
        raise InputError(f"{path} holds no table of numbers, and is in no other known format.")
    widths = Counter(len(row.cells) for row in numeric)
    width = max(widths, key=lambda n: (widths[n] * n, n))
    full = [row for row in numeric if len(row.cells) == width]
    typical = np.median([counts[row.line] for row in full])
    data = [
        row.line
        for row in numeric
        if counts[row.line] > typical / 2 or (_starts_with_number(row) and row.line >= full[0].line)
    ]
    first = min({row.line for row in full} & set(data))
    # A last row that was cut short is kept, to be reported.
    end = numeric[-1]
    last = end.line if counts[end.line] >= len(end.cells) - 1 > 0 else data[-1]
    return [row for row in rows if first <= row.line <= last], width


def _even_out(body: list[Row], width: int, path: Path) -> None:
    """Let rows differ only by empty cells at their ends."""
    filled = max(
        max(i for i, cell in enumerate(row.cells[:width], 1) if cell or i == 1) for row in body
    )
    for row in body:
        if len(row.cells) < filled or any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line}: there are {len(row.cells)} cells, and other rows have "
                f"{width}. The file may be truncated, or a name may need quotes."
            )
        row.cells.extend([""] * (width - len(row.cells)))


def _titles(above: list[Row], width: int) -> list[str]:
    """Of the rows just above the numbers, the one that is neither a caption nor their units."""
    candidates = []
    for row in reversed(above[-3:]):
        titles = [re.sub(r"^#\s*", "", row.cells[0]), *row.cells[1:]]
        if len(titles) == width + 1 and not titles[0]:  # a comment mark and a space
            titles = titles[1:]
        if len(titles) == width - 1 > 1 and not re.search(WAVELENGTH, titles[0].lower()):
            titles = ["", *titles]  # R leaves the column of row names untitled
        is_remark = any(title.endswith((":", "=")) for title in titles[:2])
        fits = len(titles) >= width and not any(titles[width:]) and (any(titles[1:]) or width == 1)
        if fits and not is_remark:
            candidates.append(titles[:width])
    names = [row for row in candidates if not all(re.fullmatch(UNITS, t.lower()) for t in row)]
    with_axis = [row for row in names if any(re.search(WAVELENGTH, t.lower()) for t in row[:3])]
    return next(iter([*with_axis, *names, *candidates]), [""] * width)
