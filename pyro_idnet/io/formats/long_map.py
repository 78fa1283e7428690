"""A microscope's map as text, with a line for each x, y, band and value, as Renishaw's is."""

import numpy as np

from ...errors import InputError
from ..stored import Stored, check_size
from .table import Table

MIN_BANDS = 8


def open_cube(table: Table) -> Stored | None:
    """None for any other table."""
    if len(table.titles) != 4 or not _is_map(table):
        return None
    x, y, axis, values = table.numbers([0, 1, 2, 3]).T
    bands = len(np.unique(axis))
    (xs, column), (ys, row) = (np.unique(v[::bands], return_inverse=True) for v in (x, y))
    is_whole = len(axis) % bands == 0 and (axis.reshape(-1, bands) == axis[:bands]).all()
    is_whole = is_whole and all((v[::bands] == v.reshape(-1, bands).T).all() for v in (x, y))
    if not is_whole or len(xs) * len(ys) > 4 * len(row):
        raise InputError(
            f"{table.path} is a map whose points differ in their bands, or lie on no grid. "
            "It may be truncated: export it again."
        )
    check_size(table.path, (len(ys), len(xs), bands))
    cube = np.full((len(ys), len(xs), bands), np.nan)
    cube[row, column] = values.reshape(-1, bands)
    stored = Stored.of_cube("a map as text", cube)
    stored.quantity = "counts"
    stored.notes.append("The columns were taken as x, y, a Raman shift or the like, and counts.")
    return stored


def _is_map(table: Table) -> bool:
    """Whether the first two columns mostly stand still, while the third goes round and round."""
    points = {tuple(row.cells[:2]) for row in table.rows}
    steps = len(set(table.column(2)))
    is_round = MIN_BANDS <= steps <= len(table.rows) / 2 and len(points) <= len(table.rows) / 4
    return is_round and len(table.numeric_columns()) == 4
