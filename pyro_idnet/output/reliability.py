"""How far to trust each material's map, in plain words."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..trust import Finding, points, typical_errors

# A grade holds while the error is under this share of how much the true fractions vary.
GRADES = {1 / 4: "well mapped", 1 / 2: "roughly mapped", np.inf: "poorly mapped"}
TRACE = 0.01  # of the scene, as a share and as an error: too little to grade


class Reliability(NamedTuple):
    name: str
    share: float  # of the pixels with data, on average
    error: str  # of one pixel's fraction, in percentage points
    grade: str
    measured: bool  # whether labels gave the error, and not the model


def reliabilities(result: xr.Dataset, found: list[Finding]) -> list[Reliability]:
    """`found` is the result's `findings`."""
    maps = result.abundance.transpose(..., "endmember").values.reshape(-1, result.endmember.size)
    if not len(maps := maps[np.isfinite(maps[:, 0])]):
        return []
    rows, is_cautioned = [], any(finding.kind == "CAUTION" for finding in found)
    for values, (name, error, measured) in zip(maps.T, typical_errors(result), strict=True):
        # The truth varies by what the map shows, and by what the map misses.
        missed = error / max(np.hypot(values.std(), error), 1e-12)
        grade = next(words for limit, words in GRADES.items() if not missed >= limit)
        if error < TRACE and missed >= min(GRADES):
            grade = "hardly present" if values.mean() < TRACE else "nearly even"
        elif is_cautioned and not measured and grade != GRADES[np.inf]:
            grade += " at best"
        rows.append(Reliability(name, float(values.mean()), points(error), grade, measured))
    return rows


def as_lines(rows: list[Reliability]) -> list[str]:
    """A table for a terminal."""
    width = max(map(len, ["material", *(row.name for row in rows)]))
    return [f"{'material':{width}}  share  typical error in a pixel"] * bool(rows) + [
        f"{row.name:{width}}  {row.share:5.1%}  {row.error:>4} points, "
        f"{'by the labels' if row.measured else 'by the model'}: {row.grade}"
        for row in rows
    ]
