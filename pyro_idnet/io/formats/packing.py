"""Which of a variable's stored values are valid, by the CF conventions.

xarray's decoding ignores the valid range, and applies the scale that a user may want to override.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..stored import Take
from .variables import Variable, simplified

FILLS = "fillvalue", "dataignorevalue", "missingvalue", "nodata", "nodatavalue"
SCREENING = "validrange", "validmin", "validmax", "unsigned"
INVALID = "Values that the file declares missing, or outside its valid range, are no-data."


class Validity(NamedTuple):
    dtype: np.dtype  # which is unsigned if the file says so
    fills: tuple[float, ...]
    low: float
    high: float


def validity(variable: Variable) -> Validity:
    dtype, is_unsigned = variable.dtype, str(variable.attrs.get("unsigned")).lower() == "true"
    if is_unsigned and dtype.kind == "i":
        dtype = np.dtype(dtype.str.replace("i", "u"))

    def stated(*keys: str) -> list[float]:
        found = [float(value) for key in keys for value in variable.numbers(key)]
        span = 2.0 ** (8 * dtype.itemsize) if dtype != variable.dtype else 0
        return [value + span if value < 0 else value for value in found]

    bounds = stated("validrange")
    low = bounds[0] if len(bounds) == 2 else max(stated("validmin"), default=-np.inf)
    high = bounds[1] if len(bounds) == 2 else min(stated("validmax"), default=np.inf)
    factor, offset = (variable.numbers(key) for key in ("scalefactor", "addoffset"))
    # Many files give the range of their unpacked values, or keep it after unpacking.
    if dtype.kind in "iu" and 0 < high <= 2 and len(factor) == 1 and 0 < factor[0] < 1:
        low, high = ((end - offset[:1].sum()) / factor[0] for end in (low, high))
    elif not low < high or (dtype.kind in "iu" and high <= 2):
        low, high = -np.inf, np.inf
    elif dtype.kind == "f" and not len(factor) and low >= 1 and low % 1 == 0:
        low = -np.inf
    fills = [value for value in dict.fromkeys(stated(*FILLS)) if not np.isnan(value)]
    return Validity(dtype, tuple(fills), low, high)


def screened(variable: Variable, notes: list[str], *, keeps_fill: bool = True) -> Variable:
    """The variable with NaN where invalid. Its first fill value may be left to an override."""
    valid = validity(variable)
    left = valid.fills[:keeps_fill]
    valid = valid._replace(fills=valid.fills[len(left) :])
    raw = {key: value for key, value in variable.raw.items() if simplified(key) not in FILLS}
    variable = replace(variable, raw=raw | ({"_FillValue": left[0]} if left else {}))
    has_range = np.isfinite([valid.low, valid.high]).any()
    if valid.dtype == variable.dtype and not valid.fills and not has_range:
        return variable
    if (valid.fills or has_range) and INVALID not in notes:
        notes.append(INVALID)
    return replace(variable, dtype=valid.dtype, take=partial(_take, variable.take, valid))


def _take(take: Take, valid: Validity, axis: int, span: slice) -> np.ndarray:
    stored = take(axis, span).astype(valid.dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.float32)
        fills = np.array(valid.fills, np.float32)
    values[(stored < valid.low) | (stored > valid.high) | np.isin(values, fills)] = np.nan
    return values
