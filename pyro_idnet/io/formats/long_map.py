"""A microscope's map as text, with a line for each x, y, band and value, as Renishaw's is."""

import numpy as np

from ...errors import InputError
from ..stored import Stored, check_size
from ..wavelengths import looks_like_wavelengths
from .cells import number
from .table import Table

MIN_BANDS = 8


def open_cube(table: Table) -> Stored | None:
    """None for any other table."""
    first = [[number(cell) for cell in row.cells] for row in table.rows[:2]]
    if len(table.titles) != 4 or None in first[0] or first[0][:2] != first[-1][:2]:
        return None
    x, y, axis, values = table.numbers([0, 1, 2, 3]).T
    bands = int(np.argmax((x != x[0]) | (y != y[0])))
    if bands < MIN_BANDS or not looks_like_wavelengths(np.abs(axis[:bands]) + 1):
        return None
    (xs, column), (ys, row) = (np.unique(v[::bands], return_inverse=True) for v in (x, y))
    is_whole = len(axis) % bands == 0 and (axis.reshape(-1, bands) == axis[:bands]).all()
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
