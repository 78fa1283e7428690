"""A table of plots in a text file or a workbook, among whatever stands above and below it."""

import re
from collections import Counter
from pathlib import Path

from ...errors import InputError, listed
from ..formats import sheets
from ..formats.cells import Row, is_text, number
from .columns import coordinate_columns
from .names import is_percent
from .records import MAX_COLUMNS, Records, check_count, encoding_notes

MAX_TABLE_BYTES = 2**24
MAX_PREAMBLE = 100
UNIT = r"[(\[]?(|-+|%|m|deg(rees)?|°|dd|percent|pct|fraction|0-1|units?)[)\]]?"
GEOMETRY_TITLES = {"wkt", "geometry", "geom", "the_geom", ".geo"}
SUMMARY = r"((grand )?total|sum|mean|average):?"


def is_table(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(4096)
    return sheets.is_workbook(path) or (is_text(start) and start.lstrip()[:1] != b"<")


def read_table(path: Path, notes: list[str]) -> Records:
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is too large for a table of plots: the limit is {MAX_TABLE_BYTES >> 20} MiB. "
            "Keep the plots that are needed, or give a raster."
        )
    if sheets.is_workbook(path):
        rows, said = sheets.read_sheet(path)
    else:
        rows, said = sheets.read_rows(path), encoding_notes(path)
    notes += said
    check_count(path, len(rows) - 1, max((len(row.cells) for row in rows), default=0))
    start = _title_row(rows)
    head = rows[start].cells if rows else []
    body = [row for row in rows[start + 1 :] if row.cells != head]  # as where files were joined
    titles = [re.sub(r"^(#|//)\s*(?=\w)", "", title) for title in head]
    if body and all(re.fullmatch(UNIT, cell.lower()) for cell in body[0].cells):
        units = body.pop(0).cells + [""] * len(titles)
        titles = [f"{t} %" if is_percent(u) else t for t, u in zip(titles, units, strict=False)]
    if remarks := {row.line for row in body if _is_remark(row, len(titles))}:
        lines = listed([f"line {line}" for line in sorted(remarks)])
        notes.append(f"Remarks and totals were passed over: {lines}.")
        body = [row for row in body if row.line not in remarks]
    if not body or all(number(title) is not None for title in titles):
        raise InputError(
            f"{path} holds no table of plots. Give a row of titles, and below it a row for each."
        )
    if all(len(row.cells) == len(titles) + 1 for row in body) and any(r.cells[-1] for r in body):
        if not any(row.cells[0].isdecimal() or number(row.cells[0]) is None for row in body):
            raise _misfit(path, body[0], titles)
        titles = ["", *titles]
        notes.append("The first column has no title, and was taken as the rows' names.")
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        # A cell too many or too few would shift the others under the wrong titles.
        if any(row.cells[len(titles) :]) or len(row.cells) > max(usual, len(titles)):
            raise _misfit(path, row, titles)
    if short := [f"line {row.line}" for row in body if any(titles[len(row.cells) :])]:
        notes.append(f"Short rows were taken to end in empty cells: {listed(short)}.")
    columns = [
        [row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(titles))
    ]
    return Records(path, titles, columns, [f"line {row.line}" for row in body])


def _misfit(path: Path, row: Row, titles: list[str]) -> InputError:
    return InputError(
        f"{path}, line {row.line}: there are {len(row.cells)} cells under {len(titles)} titles. "
        "A name or a decimal comma may need quotes."
    )


def _title_row(rows: list[Row]) -> int:
    """The first row that titles coordinates, or else the first that is as wide as the table."""
    top = [row.cells[:MAX_COLUMNS] for row in rows[:MAX_PREAMBLE]]
    for i, cells in enumerate(top):
        if coordinate_columns(cells) or GEOMETRY_TITLES & set(map(str.lower, cells)):
            return i
    filled = [sum(map(bool, cells)) for cells in top]
    width = sorted(filled)[len(filled) * 3 // 4] if filled else 0
    wide = (i for i, count in enumerate(filled) if count >= max(width - 1, 2))
    return next((i for i in wide if not top[i][0].endswith((":", "="))), 0)


def _is_remark(row: Row, width: int) -> bool:
    first, *others = row.cells
    if re.fullmatch(SUMMARY, first.lower()) or re.match(r"#+\s|//", first):
        return True
    return width > 2 and len(row.cells) < 3 and number(first) is None and not any(others)
