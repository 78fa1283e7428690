"""The report's table of areas, from the rows of regions.csv."""

import math
from typing import Any

import numpy as np

from ...trust import LEVEL
from ..tables import from_text

MAX_CELLS = 2000  # regions × materials; a longer table is for a spreadsheet
UNITS = {"ha": "hectares", "m2": "square metres"}


def regions(
    table: list[list[str]] | None, zones: np.ndarray | None, materials: int
) -> dict[str, Any]:
    """Nothing for a table of the user's own, with other columns."""
    if not table or not {"region", "material", "area_lower", "percent_lower"} <= set(table[0]):
        return {}
    titles, first = table[0], 1
    material = titles.index("material")
    found: list[dict[str, Any]] = []
    while first < len(table) and (len(found) + 1) * materials <= MAX_CELLS:
        last = first + (materials if table[first][material] else 1)
        own = [dict(zip(titles, row, strict=True)) for row in table[first:last]]
        found.append(_region(own, zones is not None and len(found) in zones))
        first = last
    left_out = round(sum(1 / materials if row[material] else 1 for row in table[first:]))
    unit = table[-1][titles.index("unit")]
    return {"rows": found, "left_out": left_out, "unit": UNITS.get(unit, unit), "level": LEVEL}


def _region(rows: list[dict[str, str]], is_shown: bool) -> dict[str, Any]:
    size = float(rows[0]["region_area"])
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0  # to a hundredth or better

    def cell(row: dict[str, str]) -> tuple[str, str, str]:
        area, low, high = (
            f"{float(row[f'area{end}']):,.{decimals}f}" for end in ("", "_lower", "_upper")
        )
        share, least, most = (
            f"{float(row[f'percent{end}']):.1f}" for end in ("", "_lower", "_upper")
        )
        return area, f"({low}–{high})", f"{share}% ({least}–{most})"

    return {
        "name": from_text(rows[0]["region"]),
        "remarks": rows[0]["remarks"],
        "size": f"{size:,.{decimals}f}",
        "cells": [cell(row) for row in rows if row["material"]],
        "is_shown": is_shown,
    }
