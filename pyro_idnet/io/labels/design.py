"""A plan, read back from the file that was taken into the field."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ..formats import explaining
from ..formats.cells import number
from .records import Records
from .table import is_table, read_table
from .vector import read_layers

NUMBERS = "y_index", "x_index", "inclusion", "planned", "frame"


def read_design(path: Path, is_needed: bool) -> pd.DataFrame | None:
    """None for a file that has no column `inclusion`, unless it `is_needed`."""
    with explaining(path):
        path.stat()
        layers = read_layers(path)
        if layers is None:
            layers = [read_table(path, [])] if is_table(path) else []
    for records in layers:
        if records.find("inclusion") is not None:
            found = {x: i for x in NUMBERS if (i := records.find(x.replace("_", ""))) is not None}
            table = pd.DataFrame({x: _numbers(records, i) for x, i in found.items()})
            table["plot"] = records.names(range(len(records)))
            return table[table.inclusion.notna()]  # a row that was added in the field has none
    if is_needed:
        raise InputError(f"{path} has no column 'inclusion'. Give the file that idnet plan wrote.")
    return None


def plan_columns(records: Records) -> set[int]:
    """The columns that a plan came with. They are no materials, though a chance passes for one."""
    found = {x: records.find(x.replace("_", "")) for x in (*NUMBERS, "region")}
    is_plan = found["inclusion"] is not None and found["y_index"] is not None
    return {column for column in found.values() if is_plan and column is not None}


def _numbers(records: Records, column: int) -> np.ndarray:
    return np.array([number(cell) for cell in records.columns[column]], float)
