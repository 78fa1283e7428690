"""Libraries as CSV or text, with a spectrum in each column or in each row."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..stored import Layout, Stored
from ..wavelengths import from_names, looks_like_wavelengths, unit_in
from . import cells
from .cells import Row, number
from .pixels import parse_axes

WAVELENGTH = r"^(wave.?(length|number)|wvl|wl|lambda|λ|nm|[uµμ]m|microns?|cent(er|re))s?(?![a-z])"
BAND = r"^((band|channel)s?[ _]?(no\.?|number|index|id|#)?|index|unnamed: 0|#|)$"
FWHM = r"^(fwhm|band.?width|resolution)"
NAME = r"^((spectra|spectrum|sample)[ _]?)?(names?|id)$|^(spectrum|sample)$"


@dataclass
class Table:
    path: Path
    preamble: str
    titles: list[str] | None
    rows: list[Row]

    def column(self, i: int) -> list[str]:
        return [row.cells[i] for row in self.rows]

    def is_numeric(self, i: int) -> bool:
        kinds = Counter(number(cell) is None for cell in self.column(i) if cell)
        return kinds[False] >= kinds[True]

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


def open_library(path: Path, layout: Layout) -> Stored:
    table = _find_table(path)
    by_column = _has_spectra_in_columns(table)
    if layout.axes is not None:
        by_column = parse_axes(layout.axes, ("band", "spectrum"))[0] == 0
    stored = _from_columns(table) if by_column else _from_rows(table)
    if 0 in stored.shape or stored.shape[2] == 1:
        raise InputError(f"{path} holds no spectra, or spectra of a single band.")
    stored.notes.insert(
        0, f"Each {'column' if by_column else 'row'} was taken as a spectrum (axes)."
    )

    def stated(key: str) -> str:
        found = re.search(rf"^{key}\s*[:=][ \t]*(.*)", table.preamble, re.MULTILINE | re.IGNORECASE)
        return found[1].strip() if found else ""

    stored.wavelength_units = stated("x units") or stored.wavelength_units
    stored.quantity += stated("y units")
    if stored.shape[0] == 1:
        stored.names = [stated("name") or (stored.names or [""])[0] or path.stem]
    if stored.names:
        stored.names = [_unguarded(name) for name in stored.names]
    return stored


def _unguarded(name: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=[=+\-@\t\r])", "", name)


def _count(row: Row) -> int:
    return sum(value is not None and not math.isnan(value) for value in map(number, row.cells))


def _find_table(path: Path) -> Table:
    """The block of numbers and its titles, among whatever stands above and below."""
    text = cells.read_text(path)
    rows = cells.split(text, path)
    numeric = [row for row in rows if _count(row) and not re.match("[#;]|//", row.cells[0])]
    if not numeric or not cells.is_text(text[:4096].encode()):
        raise InputError(f"{path} holds no table of numbers, and is in no other known format.")
    widths = Counter(len(row.cells) for row in numeric)
    width = max(widths, key=lambda n: (widths[n] * n, n))
    full = [row for row in numeric if len(row.cells) == width]
    typical = np.median([_count(row) for row in full])
    first = next(row for row in full if _count(row) > typical / 2 or _starts_with_number(row))
    last = max(row.line for row in numeric if row in full[-1:] or _starts_with_number(row))
    body = [row for row in rows if first.line <= row.line and not re.match("#|//", row.cells[0])]
    body = [row for row in body if row.line <= last or _count(row) > 1]
    above = [row for row in rows if row.line < first.line]
    titles = _titles(above, width)
    body = [row for row in body if row.cells != titles]  # repeated where files were joined
    for row in body:
        if (
            len(row.cells) < width
            and any(cell for other in full for cell in other.cells[len(row.cells) :])
            or any(row.cells[width:])
        ):
            raise InputError(
                f"{path}, line {row.line}: there are {len(row.cells)} cells, and other rows have "
                f"{width}. The file may be truncated, or a name may need quotes."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    used = [i for i in range(width) if any(row.cells[i] for row in body)]
    body = [Row(row.line, [row.cells[i] for i in used]) for row in body]
    preamble = "\n".join(text.split("\n")[: first.line - 1])
    if len(listed := re.findall(r"(?m)^Column \d+: *(.*?)(?:~~\d+)?\s*$", preamble)) == width:
        titles = listed  # ENVI's plot files
    elif re.search(r"(?m)^data=", preamble) and width == 4:
        titles = ["wavelength", "reference", "target", "reflectance %"]  # SVC's .sig files
    return Table(path, preamble, titles and [titles[i] for i in used], body)


def _starts_with_number(row: Row) -> bool:
    return _count(Row(0, row.cells[:1])) == 1


def _titles(above: list[Row], width: int) -> list[str] | None:
    candidates = []
    for row in reversed(above[-3:]):
        titles = [re.sub(r"^#\s*", "", row.cells[0]), *row.cells[1:]]
        if len(titles) == width + 1 and not titles[0]:  # a comment mark and a space
            titles = titles[1:]
        if len(titles) == width - 1 > 1:  # R leaves the column of row names untitled
            titles = titles + [""] if re.search(WAVELENGTH, titles[0].lower()) else ["", *titles]
        is_remark = any(title.endswith((":", "=")) for title in titles[:2])
        if len(titles) >= width and not any(titles[width:]) and not is_remark:
            candidates.append(titles[:width])
    # A row of units or classes may stand below the titles, and a caption above.
    candidates = [titles for titles in candidates if any(titles[1:]) or width == 1]
    named = [titles for titles in candidates if re.search(WAVELENGTH, titles[0].lower())]
    return named[-1] if named else next(iter(candidates), None)


def _band_titles(titles: list[str]) -> tuple[list[int], np.ndarray | None, str]:
    """The columns whose titles name bands, and the wavelengths and unit in those titles."""
    shapes = [re.sub(r"\d+(\.\d+)?", "0", title) for title in titles]
    shape, count = (
        Counter(s for s in shapes if "0" in s).most_common(1)[0]
        if "0" in "".join(shapes)
        else ("", 0)
    )
    columns = [i for i, s in enumerate(shapes) if s == shape]
    if count < max(2, len(titles) / 3):
        return [], None, ""
    wavelength, unit = from_names([titles[i] for i in columns])
    numbered = re.fullmatch(r"(b|band|channel|ch)[ _]?0", shape.lower())
    return (columns if wavelength is not None or numbered else []), wavelength, unit


def _has_spectra_in_columns(table: Table) -> bool:
    numeric = [i for i in range(len(table.rows[0].cells)) if table.is_numeric(i)]
    titles = table.titles or table.rows[0].cells
    if len(table.rows) < 3 and len(numeric) > len(table.rows):
        return False
    if any(re.search(f"{WAVELENGTH}|^(band|channel)$", titles[i].lower()) for i in numeric[:3]):
        return True
    down = np.array([number(cell) for cell in table.column(0)[1:]], float)
    if _band_titles(titles)[0]:
        return looks_like_wavelengths(down) and down.min() != 1 and len(down) > len(titles)
    if table.titles or looks_like_wavelengths(down):
        return True
    return numeric[:1] == [0] and len(table.rows) >= len(titles)


def _from_columns(table: Table) -> Stored:
    width, first = len(table.rows[0].cells), table.rows[0].cells
    if table.titles is None and number(first[0] or "blank") is None and table.is_numeric(0):
        table.titles, table.rows = first, table.rows[1:]  # the spectra are named by numbers
    titles = table.titles or [""] * width
    numeric = [i for i in range(width) if table.is_numeric(i)]
    values = dict(zip(numeric, table.numbers(numeric).T, strict=True))

    def titled(words: str) -> int | None:
        return next((i for i in values if re.search(words, titles[i].lower())), None)

    def is_count(i: int | None) -> bool:
        return i is not None and (values[i] % 1 == 0).all() and 0 <= values[i].min() < 100

    bands = None
    while table.titles and is_count(counter := titled(BAND)):
        bands = values.pop(counter).astype(int)
    axis, widths = titled(WAVELENGTH), titled(FWHM)
    leading = next(iter(values), None)
    if axis is None and len(values) > 1 and looks_like_wavelengths(values[leading]):
        axis = leading
    wavelength, fwhm = values.pop(axis, None), values.pop(widths, None)
    good = values.pop(titled(r"^(bbl|good.?(band|wavelength)s?)$"), None)
    # Field instruments write what the reflectance was computed from, or its error, beside it.
    reflectance = [i for i in values if "refl" in titles[i].lower()]
    working = r"\b(ref|reference|target|rad|irrad|dn|std|stdev|sd|error)\b"
    if len(reflectance) == 1:
        values = {
            i: v
            for i, v in values.items()
            if i in reflectance or not re.search(working, titles[i].lower())
        }
    spectra, names = np.array(list(values.values())), [titles[i] for i in values]
    text = [i for i in range(width) if i not in numeric]
    is_long = wavelength is not None and len(set(wavelength)) <= len(wavelength) / 2
    if is_long and text and len(spectra) == 1:  # a row for each spectrum and wavelength
        names, spectra, wavelength = _pivot(table, table.column(text[0]), wavelength, spectra[0])
        bands = fwhm = good = None
    stored = Stored.of_spectra("text", spectra.reshape(len(spectra), spectra.shape[-1]))
    stored.names, stored.band_numbers, stored.good_bands = names, bands, good
    stored.wavelength, stored.fwhm = wavelength, fwhm
    stored.wavelength_units = "" if axis is None else unit_in(titles[axis]) or ""
    if len(names) == 1 and re.search(r"refl|radiance", names[0].lower()):
        stored.quantity, stored.names = names[0], None
    if text and not is_long:
        stored.notes.append(f"Columns of text were passed over: {[titles[i] or i for i in text]}.")
    return stored


def _pivot(
    table: Table, owners: list[str], wavelength: np.ndarray, values: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    names = {name: i for i, name in enumerate(dict.fromkeys(owners))}
    grid, band = np.unique(wavelength, return_inverse=True)
    if len(set(zip(owners, band, strict=True))) < len(owners):
        raise InputError(f"{table.path} lists a wavelength twice under one name. Rename one.")
    spectra = np.full((len(names), len(grid)), np.nan)
    spectra[[names[owner] for owner in owners], band] = values
    return list(names), spectra, grid


def _from_rows(table: Table) -> Stored:
    width = len(table.rows[0].cells)
    if not (table.titles and _band_titles(table.titles)[0]) and len(table.rows) > 1:
        first = table.rows[0].cells
        counted = [cell for cell in first if number(cell) is not None and cell]
        if _band_titles(first)[0] or counted in (
            list(map(str, range(n, n + len(counted)))) for n in (0, 1)
        ):
            table.titles, table.rows = first, table.rows[1:]
    titles = table.titles or [""] * width
    columns, wavelength, unit = _band_titles(titles)
    columns = columns or [
        i for i in range(width) if table.is_numeric(i) and (titles[i] or not table.titles)
    ]
    stored = Stored.of_spectra("text", table.numbers(columns))
    stored.wavelength, stored.wavelength_units = wavelength, unit or unit_in(titles[0]) or ""
    others = [i for i in range(width) if i not in columns]
    stored.labels = {titles[i] or f"column {i + 1}": table.column(i) for i in others}
    text = [i for i in others if not table.is_numeric(i)]
    named = [i for i in text + others if re.search(NAME, titles[i].lower())]
    if found := [i for i in named if i in text] + text + named:
        stored.names = table.column(found[0])
    return stored


def add_classes(stored: Stored, path: Path) -> None:
    """The class table beside an ENVI library, which has a row for each spectrum."""
    head, *rows = [row.cells for row in cells.split(cells.read_text(path), path)] or [[]]
    rows = [row + [""] * (len(head) - len(row)) for row in rows]
    key = next((i for i, title in enumerate(head) if re.search(NAME, title.lower())), None)
    names = stored.names or []
    if key is not None and names and [row[key] for row in rows] != names:
        by_name = {row[key]: row for row in rows}
        found = [by_name.get(name, [""] * len(head)) for name in names]
        rows = found if set(by_name) & set(names) else []
    if len(rows) != stored.shape[0] * stored.shape[1]:
        stored.notes.append(f"{path.name} doesn't list these spectra, and was set aside.")
        return
    stored.labels = {title: [row[i] for row in rows] for i, title in enumerate(head) if i != key}
    if key is not None and not names:
        stored.names = [row[key] for row in rows]
