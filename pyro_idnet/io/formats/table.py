"""The table in a text file, among whatever stands above and below it."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..stored import NoTable
from ..wavelengths import looks_like_wavelengths
from . import cells, sheets
from .cells import Row, number

WAVELENGTH = (
    r"^(wave.?(length|number)|wave$|wvl|wl|lambda|λ|nm|[uµμ]m|microns?|cent(er|re)|x.axis"
    r"|(raman|chemical).?shift|(2|two).?(theta|θ)|energy_k?ev|mass_to_charge|m/z"
    r"|scattering_vector|frequency_t?hz)s?(?![a-z])"
)
FWHM = r"^(fwhm|band.?width|resolution)"
NAME = r"^((spectra|spectrum|sample|file)[ _]?)?(names?|id)$|^(spectrum|sample)$"
UNITS = (
    r"[(\[]?(-*|%|nm|[uµμ]m|units?|(nano|micro)met\w+|percent|reflectance|counts|(ccd )?cts|cps"
    r"|a\.? ?u\.?|(rel\. ?)?(1/cm|cm\^?-1)|k?ev|°|deg(rees?)?)[)\]]?"
)


@dataclass
class Table:
    path: Path
    preamble: str
    titles: list[str]  # all empty if there are none
    rows: list[Row]
    notes: list[str]
    about: dict[str, list[str]] = field(default_factory=dict)  # rows above, by their first cell
    units: list[str] = field(default_factory=list)  # from a row of them, and else all empty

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
        found = re.search(rf"(?im)^#*{key}\s*[:=][ \t]*(.*)", self.preamble)
        return found[1].strip() if found else ""


def read_table(path: Path, sheet: str | None = None, lines: int | None = None) -> Table:
    """`lines` keeps to that many at the start of a text."""
    counted = None
    if sheets.is_workbook(path):
        rows, notes = sheets.read_sheet(path, sheet)
        texts = {row.line: " ".join(row.cells) for row in rows}
    else:
        text, notes = cells.read_text(path), []
        text = "\n".join(text.split("\n", lines)[:lines]) if lines else text
        notes += cells.encoding_notes(path, text)
        counted = _counted_lines(text, path)
        rows, texts = cells.split(counted or text, path), dict(enumerate(text.split("\n"), 1))
    body, width = _body(rows, path)
    about = _metadata(rows, body, width)
    body = [row for row in body if not about or row.line > about[-1].line]
    titles = _names(about)[:width] or _titles(
        [row for row in rows if row.line < body[0].line], width
    )
    preamble = "\n".join(line for i, line in texts.items() if i < body[0].line)
    if len(listed := re.findall(r"(?m)^Column \d+: *(.*?)(?:~~\d+)?\s*$", preamble)) == width:
        titles = listed  # ENVI's plot files
    elif re.search(r"(?m)^data=", preamble) and width == 4:
        titles = ["wavelength", "reference", "target", "reflectance %"]  # SVC's .sig files
    elif (counted or "splib0" in preamble) and width in (2, 3):
        titles = ["wavelength", "reflectance", "sd"][:width]  # RELAB's, and USGS's version 6
        if not counted and (title := texts.get(15, "")):
            preamble += f"\nname: {re.split(r'  +W[0-9]', title.strip())[0]}"

    if about:
        notes.append(f"The {len(about)} rows above line {body[0].line} were taken as descriptions.")
    if len(body) > 1 and re.fullmatch(r"(grand )?(total|sum):?", body[-1].cells[0].lower()):
        notes.append(f"The totals in line {body.pop().line} were passed over.")
    body = [row for row in body if row.cells != titles]  # they recur where files were joined
    _even_out(body, width, path)
    used = [i for i in range(width) if any(row.cells[i] for row in body)]
    if empty := [title for i, title in enumerate(titles) if title and i not in used]:
        notes.append(f"Empty columns were passed over: {', '.join(empty[:10])}.")
    body = [Row(row.line, [row.cells[i] for i in used]) for row in body]
    units = _units([row for row in rows if row.line < body[0].line], width)
    units = [units[i] for i in used]
    described = {row.cells[0]: [row.cells[i] for i in used] for row in about}
    return Table(path, preamble, [titles[i] for i in used], body, notes, described, units)


def _counted_lines(text: str, path: Path) -> str | None:
    """RELAB's spectra come after their count, and before remarks that hold numbers too."""
    first, _, rest = text.lstrip().partition("\n")
    lines = [line for line in rest.split("\n") if line.strip()]
    row = r"\s*[-+\d.,eE]+(\s+[-+\d.,eE]+){1,2}\s*"
    if not re.fullmatch(r"\d{1,6}", first.strip()) or not lines or not re.fullmatch(row, lines[0]):
        return None
    count = next((i for i, line in enumerate(lines) if not re.fullmatch(row, line)), len(lines))
    if count != int(first):
        if path.suffix.lower() not in (".asc", ".tab"):
            return None
        raise InputError(
            f"{path} announces {int(first)} lines of numbers, and has {count}. "
            "It may be truncated or damaged: fetch it again."
        )
    return "\n" + "\n".join(lines[:count])


def _metadata(rows: list[Row], body: list[Row], width: int) -> list[Row]:
    """Rows that describe the spectra in the columns below them, as in SPECCHIO's exports."""
    start = next((i for i, row in enumerate(body) if re.match(r"[-+.]?\d", row.cells[0])), None)
    if start is None or len(body) - start < 4:
        return []
    if not looks_like_wavelengths(np.array([number(row.cells[0]) for row in body[start:]], float)):
        return []
    last = body[start - 1].cells[0]
    if start and (number(last) is not None or re.search(r"^#|(^| )[\d.]{3,}$", last)):
        return []  # it is a wavelength that is missing or mistyped
    above = [row for row in rows if row.line < body[start].line and not _is_comment(row)]
    above = [row for row in above if len(row.cells) >= width > 1 and not any(row.cells[width:])]
    above = [row for row in above if any(row.cells[1:]) and not row.cells[0].endswith((":", "="))]
    is_named = any(re.search(NAME, row.cells[0].lower()) for row in above)
    is_mistaken = start and not re.search(WAVELENGTH, body[0].cells[0].lower())
    return above if len(above) > 1 and (is_named or is_mistaken or start > 1) else []


def _names(about: list[Row]) -> list[str]:
    """Titles from the row of metadata that names the spectra."""
    if not about:
        return []
    axis = [row for row in about if re.search(WAVELENGTH, row.cells[0].lower())]
    named = [row for row in about if re.search(NAME, row.cells[0].lower())]
    named.sort(key=lambda row: "name" not in row.cells[0].lower())
    varied = [row for row in about if not _count(row) and len(set(row.cells[1:])) > 1]
    axis_title = axis[0].cells[0] if axis else "wavelength"
    return [axis_title, *[*named, *axis, *varied, *about][0].cells[1:]]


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
        raise NoTable(path)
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


def _units(above: list[Row], width: int) -> list[str]:
    for row in above[-2:]:
        count = sum(bool(re.fullmatch(UNITS, cell.lower())) for cell in row.cells)
        if len(row.cells) >= width and count >= 0.75 * len(row.cells):
            return row.cells[:width]
    return [""] * width


def _titles(above: list[Row], width: int) -> list[str]:
    """The columns' titles, from the row above the numbers that is neither a caption nor units."""
    candidates = []
    for row in reversed(above[-3:]):
        titles = [re.sub(r"^#\s*", "", row.cells[0]), *row.cells[1:]]
        if len(titles) == width + 1 and not titles[0]:  # a comment mark and a space
            titles = titles[1:]
        if len(titles) == width - 1 > 1 and not re.search(WAVELENGTH, titles[0].lower()):
            titles = ["", *titles]  # R leaves the column of row names untitled
        if len(titles) == width - 2 > 2 and None not in map(number, titles):
            titles = ["", "", *titles]  # and a map, its two columns of position
        is_remark = any(title.endswith((":", "=")) for title in titles[:2])
        fits = len(titles) >= width and not any(titles[width:]) and (any(titles[1:]) or width == 1)
        if fits and not is_remark:
            candidates.append(titles[:width])
    names = [row for row in candidates if not all(re.fullmatch(UNITS, t.lower()) for t in row)]
    with_axis = [row for row in names if any(re.search(WAVELENGTH, t.lower()) for t in row[:3])]
    return next(iter([*with_axis, *names, *candidates]), [""] * width)
