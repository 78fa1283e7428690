"""The report's tables of areas, from the rows of regions.csv and audit.csv."""

import math
from typing import Any

import numpy as np
import xarray as xr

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


def audit(table: list[list[str]] | None, overview: xr.Dataset) -> dict[str, Any]:
    """Each region's audited areas beside the model's, and the error matrix."""
    if not table:
        return {}
    titles = [
        x.removeprefix("model_") if x.startswith("model_") or f"model_{x}" not in table[0] else ""
        for x in table[0]
    ]
    titles = [title or f"audited {i}" for i, title in enumerate(titles)]
    size = overview.sizes["endmember"]
    ours, theirs = (regions([top, *table[1:]], None, size) for top in (table[0], titles))
    matrix = overview.score_error_matrix.transpose("score_mapped", "endmember").values
    return ours | {
        "rows": list(zip(ours["rows"], theirs["rows"], strict=True)),
        "level": overview.score_coverage.level,
        "notes": overview.score_coverage.notes,
        "matrix": matrix.tolist() if np.isfinite(matrix).all() else [],
        "accuracy": float(overview.score_accuracy),
    }


def _region(rows: list[dict[str, str]], is_shown: bool) -> dict[str, Any]:
    size = float(rows[0]["region_area"])
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0  # to a hundredth or better

    def cell(row: dict[str, str]) -> tuple[str, str, str]:
        if not row["area"]:  # as in an audit, where a region has too few plots
            return "–", "", ""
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
        "plots": rows[0].get("plots"),
        "size": f"{size:,.{decimals}f}",
        "cells": [cell(row) for row in rows if row["material"]],
        "is_shown": is_shown,
    }
