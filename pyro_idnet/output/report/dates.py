"""The report of a series or a change: maps to step through, and each pixel's and region's curve."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...io.dates import labels
from ...trust import findings, summary
from ..drawing import MAGMA, VIRIDIS, line_styles
from ..regions import REGIONS, SERIES, TRENDS
from ..tables import from_text
from .areas import MAX_CELLS, UNITS
from .assets import joined, policy, template
from .packing import pack

REPORT = "report.html"
MAX_VALUES, STEPS = 8_000_000, 250  # numbers in the page, and in a whole fraction
DIVERGING = "#8c510a,#d8b365,#f6e8c3,#f7f7f7,#c7eae5,#5ab4ac,#01665e"  # ColorBrewer's BrBG
ENDS = "", "_lower", "_upper"


class Thinned:
    """Every so many rows and columns of the maps, kept as their blocks go by."""

    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.name = result, "abundance" if "abundance" in result else "change"
        flags = ["p_break", "filled"] * ("time" in result.dims)
        self.maps: dict[str, list[np.ndarray]] = {
            x: [] for x in [self.name + end for end in ENDS] + flags
        }
        surplus = sum(result[name].size for name in self.maps) / MAX_VALUES
        is_line = min(result.sizes["y"], result.sizes["x"]) == 1
        self.step, self.has_answers = math.ceil(surplus if is_line else surplus**0.5), False

    def add(self, rows: slice, block: xr.Dataset) -> None:
        self.has_answers = self.has_answers or bool(block[self.name].notnull().any())
        for name, held in self.maps.items():
            values = (
                block[name].transpose(..., "y", "x").transpose("time", ..., missing_dims="ignore")
            )
            held.append(
                values.values[..., -rows.start % self.step :: self.step, :: self.step].copy()
            )


def write_dated_report(path: Path, thinned: Thinned, tables: dict[str, list[list[str]]]) -> None:
    """The `tables` are those of the CSV files, by their names."""
    result, is_series = thinned.result, "time" in thinned.result.dims
    names, found = list(map(str, result.endmember.values)), findings(result)
    maps = {
        name.removeprefix(thinned.name): np.concatenate(x, -2) for name, x in thinned.maps.items()
    }
    times = result.time.values if is_series else np.zeros(1)
    regions = _regions(tables.get(TRENDS if is_series else REGIONS), len(names))
    samples = (
        result["sample"].values[:: thinned.step].astype(str).tolist()
        if "sample" in result.coords
        else []
    )
    scene = {
        "isSeries": is_series,
        "height": maps[""].shape[-2],
        "width": maps[""].shape[-1],
        "step": thinned.step,
        "steps": STEPS,
        "maps": {name: pack(STEPS * values) for name, values in maps.items()},
        "dates": labels(times),
        "times": (times.astype("M8[ms]").astype(float) if is_series else times).tolist(),
        "samples": samples,
        "materials": [
            {"name": name, "colour": colour, "dashes": list(dashes)}
            for name, (colour, dashes) in zip(names, line_styles(names), strict=True)
        ],
        "scales": {"fraction": VIRIDIS, "doubt": MAGMA, "change": DIVERGING},
        "curves": _curves(tables[SERIES], len(regions["rows"]), len(times), len(names))
        if is_series and regions
        else {},
    }
    script = joined("unpack curves dates")
    page = template("dates.html", names).render(
        about=result.attrs,
        name=f"{scene['dates'][0]} to {scene['dates'][-1]}" if is_series else "What changed",
        size=(result.sizes["y"], result.sizes["x"]),
        settings=json.loads(result.attrs.get("settings", "{}")),
        summary=summary(found),
        findings=found,
        scene=scene,
        regions=regions,
        checks=result[[x for x in result if str(x).startswith("date_")]]
        .to_dataframe()
        .to_dict("records")
        if is_series
        else [],
        script=script,
        policy=policy(script),
    )
    path.write_bytes(page.encode())


def _regions(table: list[list[str]] | None, materials: int) -> dict[str, Any]:
    """The first regions' trends or changes. A region without data has one row, and is left out."""
    if not table:
        return {}
    rows = [dict(zip(table[0], row, strict=True)) for row in table[1:] if row[1]]
    name, most = table[0][2], MAX_CELLS // materials
    own = [rows[first : first + materials] for first in range(0, len(rows), materials)]

    def cell(row: dict[str, str]) -> dict[str, Any]:
        decimals = max(0, 3 - math.floor(math.log10(float(row["region_area"]))))
        value, low, high = (float(row[name + end]) for end in ENDS)
        texts = (f"{x:+,.{decimals}f}".replace("-", "−") for x in (value, low, high))
        return dict(zip(("value", "low", "high"), texts, strict=True), is_clear=low * high > 0)

    shown = [
        {
            "name": from_text(some[0]["region"]),
            "size": f"{float(some[0]['region_area']):,.6g}",
            "remarks": some[0]["remarks"],
            "cells": list(map(cell, some)),
        }
        for some in own[:most]
    ]
    unit = rows[0]["unit"] if rows else ""
    return (
        {"rows": shown, "left_out": len(own[most:]), "unit": UNITS.get(unit, unit)} if shown else {}
    )


def _curves(table: list[list[str]], regions: int, dates: int, materials: int) -> dict[str, str]:
    """As the maps are, but (region, material, time). series.csv has its rows in that order."""
    rows = [dict(zip(table[0], row, strict=True)) for row in table[1:] if row[2]]
    rows = rows[: regions * materials * dates]
    found = {end: [float(row[f"percent{end}"]) / 100 for row in rows] for end in ENDS}
    found["filled"] = [int(row["filled_pixels"]) / int(row["pixels"]) for row in rows]
    return {name: pack(100 * STEPS * np.array(values)) for name, values in found.items()}
