"""Labels that are made a tile at a time, gathered into one array."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .fractions import TOLERANCE
from .grid import Grid

MAX_EAGER_BYTES = 2**27
CHUNK_BYTES = 2**25
TILE = 256
MIN_COVER = 0.9 - 1e-6  # the share of a pixel that classes or a raster must cover, to label it


@dataclass
class Tiles:
    names: list[str]
    grid: Grid
    # The labels (y, x, material) of some rows and columns of the grid, or None if there are none.
    read: Callable[[slice, slice], np.ndarray | None]
    plots: list[tuple[int, int, str]] = field(default_factory=list)  # row, column and name


def gather(tiles: Tiles, shape: tuple[int, int]) -> Any:
    """The labels of a cube of this shape, as a Dask array if large, or None if there are none."""
    depth = len(tiles.names)
    if tiles.grid.lookup is not None:
        values = _on_swath(tiles, tiles.grid.lookup, shape)
    elif 4 * depth * math.prod(shape) <= MAX_EAGER_BYTES:
        values = _block(tiles, slice(0, shape[0]))
    else:
        found = _filled(tiles, slice(0, shape[0]))
        return _deferred(tiles) if any(np.isfinite(tile).any() for *_, tile in found) else None
    return None if np.isnan(values).all() else values


def mean(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean, rounded so that a pure pixel is exactly 1."""
    values = np.divide(sums, weights, out=np.full(sums.shape, np.nan), where=weights > 1e-11)
    # Means over plots that give different materials can add up to too much.
    total = np.nansum(values, -1, keepdims=True)
    return (values / np.where(total > 1 + TOLERANCE, total, 1)).round(8).clip(0, 1) + 0.0


def spans(span: slice, step: int) -> list[slice]:
    return [slice(i, min(i + step, span.stop)) for i in range(span.start, span.stop, step)]


def _filled(tiles: Tiles, span: slice) -> Iterator[tuple[slice, slice, np.ndarray]]:
    side = TILE if len(tiles.names) <= 32 else TILE // 2
    for rows in spans(span, side):
        for columns in spans(slice(0, tiles.grid.shape[1]), side):
            if (tile := tiles.read(rows, columns)) is not None:
                yield rows, columns, tile


def _block(tiles: Tiles, span: slice) -> np.ndarray:
    shape = span.stop - span.start, tiles.grid.shape[1], len(tiles.names)
    values = np.full(shape, np.nan, np.float32)
    for rows, columns, tile in _filled(tiles, span):
        values[rows.start - span.start : rows.stop - span.start, columns] = tile
    return values


def _deferred(tiles: Tiles) -> Any:
    import dask.array

    (height, width), depth = tiles.grid.shape, len(tiles.names)
    strips = spans(slice(0, height), min(TILE, max(1, CHUNK_BYTES // (4 * width * depth))))
    name = "read-labels-" + os.urandom(16).hex()
    graph = {(name, i, 0, 0): (partial(_block, tiles, span),) for i, span in enumerate(strips)}
    chunks = tuple(span.stop - span.start for span in strips), (width,), (depth,)
    return dask.array.Array(graph, name, chunks, np.float32)


def _on_swath(tiles: Tiles, lookup: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A pixel of a swath gets the mean of the map's cells that show it."""
    sums = np.zeros((math.prod(shape), len(tiles.names)), np.float32)
    counts = np.zeros(sums.shape, np.uint16)
    for rows, columns, tile in _filled(tiles, slice(0, len(lookup))):
        pixels = lookup[rows, columns]
        has = (pixels >= 0) & np.isfinite(tile).any(-1)
        np.add.at(sums, pixels[has], np.nan_to_num(tile[has]))
        np.add.at(counts, pixels[has], np.isfinite(tile[has]))
    for span in spans(slice(0, len(sums)), TILE**2):
        sums[span] = mean(sums[span], counts[span])
    return sums.reshape(*shape, -1)
