"""How much of each pixel of one grid lies in each cell of another.

GDAL's own average takes a pixel to be an upright box on the other grid, and weighs it in full
however little of it has data. Neither will do for a fraction of cover.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .grid import Grid, apply, composed, projection

# Fibonacci lattices: no two of their points share a row or a column.
LATTICES = (55, 34), (233, 144), (987, 610)
MAX_POINTS = 2**20

Window = tuple[slice, slice]


class Overlay:
    """A grid of pixels, laid over the cells of a source."""

    def __init__(self, grid: Grid, source: Grid) -> None:
        self.grid, self.source = grid, source
        self.project = projection(grid.crs, source.crs)
        self.relative = composed(~source.transform, grid.transform)
        is_upright = max(abs(self.relative.b), abs(self.relative.d)) < 1e-9
        self.is_parallel = self.project is None and is_upright

    def corners(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these lines of the grid cross, as the source's (column, row) on the last axis."""
        x, y = apply(self.grid.transform, *np.meshgrid(columns, rows))
        x, y = (x, y) if self.project is None else self.project(x, y)
        points = self.source.to_pixels(x.ravel(), y.ravel())
        return np.where(np.isfinite(points), points, np.nan).reshape(*x.shape, 2)

    def window(self, rows: slice, columns: slice) -> Window | None:
        """The source's cells under these pixels, or None if there are none."""
        lines = (np.linspace(span.start, span.stop, 17) for span in (rows, columns))
        points = self.corners(*lines).reshape(-1, 2)
        points = points[np.isfinite(points).all(1)]
        if not len(points):
            return None
        margin = 0 if self.project is None else 0.01 * np.ptp(points, axis=0)  # for bent edges
        size = self.source.shape[::-1]
        left, top = np.clip(np.floor(points.min(0) - margin), 0, size).astype(int).tolist()
        right, bottom = np.clip(np.ceil(points.max(0) + margin), 0, size).astype(int).tolist()
        return (slice(top, bottom), slice(left, right)) if top < bottom and left < right else None

    def ratio(self) -> float:
        """How many cells lie along the side of a pixel in the middle of the grid."""
        middle = (np.array([0, 1]) + size // 2 for size in self.grid.shape)
        (origin, right), (below, _) = self.corners(*middle)
        sides = np.hypot(*(right - origin)), np.hypot(*(below - origin))
        return float(np.nan_to_num(max(sides), nan=1))

    def pieces(self, rows: slice, columns: slice, limit: int) -> Iterator[tuple[Window, Window]]:
        """Parts of these pixels, each with a window of the source of at most `limit` cells."""
        if (window := self.window(rows, columns)) is None:
            return
        height, width = lengths((rows, columns))
        points = 0 if self.is_parallel else height * width * self._lattice()[0]
        if height == width == 1 or (np.prod(lengths(window)) <= limit and points <= MAX_POINTS):
            yield (rows, columns), window
        elif height >= width:
            for half in _halves(rows):
                yield from self.pieces(half, columns, limit)
        else:
            for half in _halves(columns):
                yield from self.pieces(rows, half, limit)

    def weights(self, pixels: Window, window: Window) -> Any:
        """A sparse matrix (pixel, cell) of the share of each pixel that lies in each cell."""
        from scipy import sparse

        corners = self.corners(*(np.arange(span.start, span.stop + 1) for span in pixels))
        corners -= [window[1].start, window[0].start]
        height, width = lengths(window)
        if self.is_parallel:
            down, across = _shares(corners[:, 0, 1], height), _shares(corners[0, :, 0], width)
            return sparse.kron(down, across, format="csr")
        count, step = self._lattice()
        u, v = (np.arange(count) + 0.5) / count, (np.arange(count) * step % count + 0.5) / count
        blend = np.array([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        four = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]]
        x, y = np.moveaxis(np.stack(four, -1).reshape(-1, 2, 4), 1, 0) @ blend
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        cells = y[inside].astype(int) * width + x[inside].astype(int)
        starts = np.append(0, inside.sum(1).cumsum())
        shares = np.full(len(cells), 1 / count)
        return sparse.csr_array((shares, cells, starts), shape=(len(x), height * width))

    def _lattice(self) -> tuple[int, int]:
        needed = 32 * self.ratio() ** 2
        return next((each for each in LATTICES if each[0] >= needed), LATTICES[-1])


def lengths(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def _halves(span: slice) -> tuple[slice, slice]:
    middle = (span.start + span.stop) // 2
    return slice(span.start, middle), slice(middle, span.stop)


def _shares(edges: np.ndarray, count: int) -> Any:
    """Along one axis, the share of each pixel that lies in each of `count` cells."""
    from scipy import sparse

    below = np.clip(edges[:, None] - np.arange(count), 0, 1)
    return sparse.csr_array(np.diff(below, axis=0) / np.diff(edges)[:, None])
