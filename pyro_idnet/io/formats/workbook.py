"""A script that prints a workbook's first table as JSON: `workbook.py FILE MAX_CELLS SHEET`.

calamine is compiled code that allocates whatever a file claims, and ends its process if it can't.
So `sheets` runs this in a process of its own. It imports nothing of the package, to start quickly.
"""

import json
import sys
from contextlib import suppress
from typing import Any

MAX_MEMORY_BYTES = 2**31


def first_table(path: str, max_cells: int, wanted: str) -> dict[str, Any]:
    """The visible sheet that comes first among those with numbers in more than a few cells."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with open(path, "rb") as file:  # told by its content, since names are often wrong
        book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    best: dict[str, Any] = {"rows": [], "top": 0, "name": "", "names": names}
    for name in [wanted] if wanted in names else names:
        sheet = book.get_sheet_by_name(name)
        if sheet.height * sheet.width > max_cells:
            raise MemoryError
        rows = sheet.to_python()
        has_numbers = sum(type(cell) in (int, float) for row in rows for cell in row) > 3
        if sheet.start and (has_numbers or not best["rows"]):
            best |= {"rows": rows, "top": sheet.start[0], "name": name}
        if has_numbers:
            break
    return best


if __name__ == "__main__":
    with suppress(ImportError, OSError, ValueError):  # not every system has such a limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    sys.stdout.write(
        json.dumps(first_table(sys.argv[1], int(sys.argv[2]), sys.argv[3]), default=str)
    )
