"""A file of wavelengths, as people type or export one."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..wavelengths import Listed, counts_bands, looks_like_wavelengths, unit_in
from . import cells, envi_header, sheets
from .cells import Row, number
from .table import FWHM, WAVELENGTH

MAX_LIST_BYTES = 2**22
UNIT = r"(?i)(?<=\d) ?(nm|[uµμ]m|nanomet\w+|microns?|microm\w+)\b"
ONE_NUMBER = r"\d+([.,]\d+)?([eE][-+]?\d+)?|\d\d?\.\d{3},\d+|\d\d?,\d{3}\.\d+"


def read(path: Path, bands: int) -> Listed:
    """`bands` is how many are expected, which tells a table from a list that is wrapped."""
    if sheets.is_workbook(path):
        rows, units = sheets.read_rows(path), ""
    else:
        text = cells.read_text(path, MAX_LIST_BYTES)
        if re.match(r"\s*ENVI\s", text) or re.search(r"(?im)^\s*(fwhm *= *\{|nrows )", text):
            return _from_header(path)
        units = found[1] if (found := re.search(UNIT, text)) else ""
        rows = _rows(re.sub(r"[{}\[\]]|\b(c|array|np\.float\d+)\(|(?<=\d)\)", " ", text), path)
    rows = [Row(r.line, [re.sub(UNIT, "", cell) for cell in r.cells]) for r in rows]
    words = " ".join(cell for row in rows[:3] for cell in row.cells if number(cell) is None)
    units = units or unit_in(words) or ""
    for table in rows, _transposed(rows):
        if listed := _from_table(table, bands):
            return listed._replace(units=listed.units or units)
    return Listed(_from_list(rows, bands, path), None, units)


def _from_header(path: Path) -> Listed:
    fields = envi_header.read_header(path)
    centres = envi_header.numbers(fields, "wavelength")
    if centres is None:
        raise InputError(f"The header {path} lists no wavelengths. Give a file that does.")
    return Listed(centres, envi_header.numbers(fields, "fwhm"), fields.get("wavelength units", ""))


def _rows(text: str, path: Path) -> list[Row]:
    text = re.sub(r"(?m)(?<=\d)[ \t]+#.*|^[ \t]*(#|//)[ \t]*\d.*", "", re.sub(UNIT, "", text))
    lines = [Row(i, [line.strip(' \t";,')]) for i, line in enumerate(text.split("\n"), 1)]
    lines = [row for row in lines if row.cells[0]]
    data = [row.cells[0] for row in lines if row.cells[0][0].isdigit()]
    titles = [row.cells[0] for row in lines[:1] if row.cells[0] not in data]
    if len(data) > 1 and all(re.fullmatch(ONE_NUMBER, line) for line in data):
        # In 400,5 the comma marks decimals, unless it follows a band's number or two titles.
        before = np.array([float(line.split(",")[0]) for line in data])
        has_two = any(re.fullmatch(r"[^,]+,[^,]+", title) for title in titles)
        if not (all("," in line for line in data) and (has_two or _are_band_numbers(before))):
            return cells.with_decimal_points(lines, path)
    return cells.split(re.sub(r"=|:(?=\d)", " ", text), path)


def _transposed(rows: list[Row]) -> list[Row]:
    width = max((len(row.cells) for row in rows), default=0)
    full = [row.cells for row in rows if len(row.cells) == width]
    return [Row(0, list(column)) for column in zip(*full, strict=True)]


def _numbers(row: Row) -> tuple[int, ...]:
    """The columns that hold numbers. A row of dashes, as for units, has none."""
    values = {
        i: value for i, cell in enumerate(row.cells) if cell and (value := number(cell)) is not None
    }
    return () if all(map(math.isnan, values.values())) else tuple(values)


def _from_table(rows: list[Row], bands: int) -> Listed | None:
    """A row for each band, which may also hold its number, its name and its width."""
    forms = Counter(filter(None, map(_numbers, rows)))
    columns = next((form for form, count in forms.most_common(1) if count == bands), None)
    if columns is None or any(len(form) > bands / 2 for form in forms.keys() - {columns}):
        return None
    body = [row for row in rows if _numbers(row) == columns]
    values = {i: np.array([number(row.cells[i]) for row in body], float) for i in columns}
    above = [row.cells for row in rows[: rows.index(body[0])]]
    above = [[cell.strip("# ").lower() for cell in row if cell != "#"] for row in above]
    above = [row for row in above if len(row) == len(body[0].cells)]

    def titled(words: str) -> list[int]:
        return [i for i in columns if any(re.search(words, row[i]) for row in above)]

    widths = titled(f"{FWHM}|fwhm|width")
    rest = [i for i in columns if i not in widths]
    rest = [i for i in rest if not _are_band_numbers(values[i])] or rest
    named = [i for i in rest if i in titled(rf"{WAVELENGTH}|cent(er|re|ral)|^cwl|^mid|^peak")]
    named = [i for i in named if i not in titled(r"min|max|low|upper|start|end")] or named
    running = [i for i in rest if looks_like_wavelengths(values[i])]
    if not rest:
        return None
    chosen = (named or running or rest)[0]
    after = [i for i in rest if i > chosen][:1]
    if not widths and not above and after and _could_be_widths(values[after[0]], values[chosen]):
        widths = after
    units = unit_in(" ".join(row[chosen] for row in above)) or ""
    return Listed(values[chosen], values[widths[0]] if widths else None, units)


def _are_band_numbers(values: np.ndarray) -> bool:
    """Whole numbers that mostly rise by one, from well below any wavelength in nm."""
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    return counts_bands(values) or (values.min() < 100 and (np.diff(values) == 1).mean() >= 0.5)


def _could_be_widths(widths: np.ndarray, centres: np.ndarray) -> bool:
    is_flag = np.isin(widths, (0, 1)).all()
    return bool(not is_flag and (widths > 0).all() and (widths < centres / 4).all())


def _from_list(rows: list[Row], bands: int, path: Path) -> np.ndarray:
    """Numbers in a row, wrapped anywhere, perhaps under a caption."""
    lines = [[number(word) for cell in row.cells for word in cell.split()] for row in rows]
    lines = [line for line in lines if line.count(None) < len(line) / 2]
    values = np.array([v for line in lines for v in line if v is not None and not math.isnan(v)])
    if len(values) == bands + 1 and values[0] == bands:  # led by their count
        values = values[1:]
    is_table = len(lines) > 1 and max(map(len, lines)) > 1 and not looks_like_wavelengths(values)
    if len(values) != bands or is_table:
        [(form, count)] = Counter(filter(None, map(_numbers, rows))).most_common(1) or [((), 0)]
        odd = [row.line for row in rows[1:] if _numbers(row) != form]
        raise InputError(
            f"There are {count if is_table else len(values)} wavelengths for {bands} bands in "
            f"{path}. List one for each band" + (f", and check line {odd[0]}." if odd else ".")
        )
    return values
