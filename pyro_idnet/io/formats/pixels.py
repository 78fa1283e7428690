"""An image stored as a matrix of bands and pixels, as the unmixing literature has it."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...errors import InputError
from ..stored import Layout, Stored, by
from .variables import Variable, Variables

ROWS = "nrow", "nrows", "rows", "lines", "nlines", "height", "nr", "nl", "ny", "row", "h", "m"
COLUMNS = "ncol", "ncols", "cols", "columns", "samples", "width", "nc", "ns", "nx", "col", "w", "n"


def parse_axes(axes: str, names: Sequence[str]) -> list[int]:
    given = [name.strip().lower() for name in axes.split(",")]
    if sorted(given) != sorted(names):
        raise InputError(f"--axes must put {', '.join(names)} in this array's order, not {axes!r}.")
    return [given.index(name) for name in names]


def stated_grid(matrix: Variable, variables: Variables) -> tuple[int, int] | None:
    """The rows and columns, from scalars in the file or from a map saved beside the matrix."""
    rows, columns = ([variables.number(key) for key in keys] for keys in (ROWS, COLUMNS))
    grids = [(int(r), int(c)) for r in rows for c in columns if r and c and min(r, c) >= 1]
    grids += [(v.shape[0], v.shape[1]) for v in variables if len(v.shape) == 3]
    return next((grid for grid in grids if math.prod(grid) in matrix.shape), None)


def open_cube(format: str, matrix: Variable, variables: Variables, layout: Layout) -> Stored:
    grid = layout.shape or stated_grid(matrix, variables)
    counts = {vector.size for vector in variables.wavelengths(matrix)}
    first, second = matrix.shape
    if layout.axes is not None:
        bands_first = parse_axes(layout.axes, ("band", "pixel"))[0] == 0
    elif grid and first != second:
        bands_first = math.prod(grid) == second
    elif (first in counts) != (second in counts):
        bands_first = first in counts
    else:
        bands_first = first < second or (first == second and format == "MATLAB")
    pixels = matrix.values().T if bands_first else matrix.values()
    if grid and (math.prod(grid) != len(pixels) or min(grid) < 1):
        raise InputError(f"{matrix} doesn't hold an image of {by(grid)} pixels. Check --shape.")

    side = math.isqrt(len(pixels))
    guess = (side, side) if side**2 == len(pixels) and format == "MATLAB" else (len(pixels), 1)
    rows, columns = grid or guess
    # NumPy's users, and HySUPP with its H and W, flatten by row. MATLAB does so by column.
    by_row = format != "MATLAB" or (variables.number("h"), variables.number("w")) == grid
    order = (
        layout.pixel_order or _smoother(pixels, rows, columns) or ("row" if by_row else "column")
    )
    if order not in ("row", "column"):
        raise InputError(f"--pixel-order is 'row' or 'column', not {order!r}.")
    memory_order: Literal["C", "F"] = "C" if order == "row" else "F"
    stored = Stored.of_cube(format, pixels.reshape((rows, columns, -1), order=memory_order))
    stored.notes.append(
        f"The matrix was taken as {pixels.shape[1]} bands of {rows} x {columns} pixels "
        "(--axes, --shape)."
    )
    if min(rows, columns) > 1:
        caveat = "; if that is wrong, the image is transposed" * (rows == columns)
        stored.notes.append(f"Pixels were taken in {order}-major order{caveat} (--pixel-order).")
    return stored


def _smoother(pixels: np.ndarray, rows: int, columns: int) -> str | None:
    """The order in which neighbours are clearly more alike. A square grid can't tell."""
    if rows == columns or min(rows, columns) == 1:
        return None
    sample = np.nan_to_num(pixels[:, :: 1 + pixels.shape[1] // 8].astype(float)).clip(-1e6, 1e6)
    by_row, by_column = (np.abs(sample[lag:] - sample[:-lag]).mean() for lag in (columns, rows))
    return "row" if by_row < 0.8 * by_column else "column" if by_column < 0.8 * by_row else None
