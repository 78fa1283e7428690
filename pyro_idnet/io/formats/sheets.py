"""Spreadsheets as rows of cells, like those of a text file."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from ...errors import InputError
from . import cells, workbook
from .cells import Row

SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
MAX_WORKBOOK_BYTES = 2**26
MAX_CELLS = 2**23
MAX_SECONDS = 120


def read_rows(path: Path) -> list[Row]:
    """The rows that aren't blank, of a delimited text file or of a workbook's first table."""
    if is_workbook(path):
        return read_sheet(path)[0]
    return cells.split(cells.read_text(path), path)


def is_workbook(path: Path) -> bool:
    """Told by the content: programs write tab-separated text under the name .xls, too."""
    with open(path, "rb") as file:
        start = file.read(4)
    if start != b"PK\x03\x04":
        return start == b"\xd0\xcf\x11\xe0"
    try:
        with ZipFile(path) as archive:
            parts = set(archive.namelist())
    except (BadZipFile, NotImplementedError, ValueError):
        parts = set()
    is_known = bool(parts & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})
    return is_known or path.suffix.lower() in SUFFIXES


def read_sheet(path: Path, name: str | None = None) -> tuple[list[Row], list[str]]:
    """The rows of a workbook's first table or named sheet, and a note if there was a choice."""
    sheet = _first_table(path, name)
    if name is not None and name not in sheet["names"]:
        raise InputError(f"{path} has no sheet {name!r}. It has: {', '.join(sheet['names'])}.")
    # Only numbers that were typed as text can have a decimal comma.
    typed = [
        Row(line, [cells.tidy(cell).strip() if isinstance(cell, str) else "" for cell in row])
        for line, row in enumerate(sheet["rows"], sheet["top"] + 1)
    ]
    rows = [
        Row(row.line, [text or _written(cell) for text, cell in zip(row.cells, held, strict=True)])
        for row, held in zip(cells.with_decimal_points(typed, path), sheet["rows"], strict=True)
    ]
    notes = [f"Of {len(sheet['names'])} sheets, {sheet['name']!r} was read."]
    return [row for row in rows if any(row.cells)], notes[: len(sheet["names"]) > 1]


def _written(cell: Any) -> str:
    return "" if isinstance(cell, str) else str(cell).removesuffix(".0")


def _first_table(path: Path, name: str | None) -> dict[str, Any]:
    too_large = InputError(
        f"{path} is too large for a workbook: the limits are {MAX_WORKBOOK_BYTES >> 20} MiB, and "
        f"{MAX_CELLS:,} cells to a sheet. Delete stray cells, or save the table as CSV."
    )
    if path.stat().st_size > MAX_WORKBOOK_BYTES:
        raise too_large
    command = [sys.executable, "-P", workbook.__file__, str(path), str(MAX_CELLS), name or ""]
    try:
        done = subprocess.run(command, capture_output=True, timeout=MAX_SECONDS)
    except subprocess.TimeoutExpired:
        raise too_large from None
    if not done.returncode:
        return json.loads(done.stdout)
    complaint = done.stderr.decode(errors="replace").strip()
    if "MemoryError" in complaint or "memory allocation" in complaint:
        raise too_large
    reason = complaint.rpartition("\n")[2].split(": ", 1)[-1][:100]
    raise InputError(
        f"{path} can't be read as a workbook, and may be damaged or have a password ({reason}). "
        "Save it again, or as CSV."
    )
