"""A cube read a few rows at a time, so that its size is no matter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..thresholds import MIN_BANDS

BLOCK_VALUES = 2**23
MAX_BLOCKS_AHEAD = 3


class Block(NamedTuple):
    values: np.ndarray  # (rows, columns, L), with the halo
    inner: slice  # its rows without the halo
    top: int  # the cube's row at which it begins


def blocks(cube: xr.DataArray, halo: int = 0, room: int = 0) -> Iterator[Block]:
    """Runs of rows, with up to `halo` more on either side, and `room` for values of each pixel."""
    height, width, bands = cube.shape
    step = max(1, 2 * halo * bool(room), BLOCK_VALUES // (width * max(bands, room)))
    ends = np.cumsum(cube.chunks[0]) if cube.chunks else None
    held, start, stop = np.empty((0, width, bands), np.float32), 0, 0
    for first in range(0, height, step):
        top, bottom = max(first - halo, 0), min(first + step + halo, height)
        if ends is None:
            held, start = np.asarray(cube[top:bottom].values, np.float32), top
        elif bottom > stop:
            # A chunk is computed whole, so the rest of it is kept for the next blocks.
            end = ends[np.searchsorted(ends, bottom)]
            is_near = (end - bottom) * width * bands <= MAX_BLOCKS_AHEAD * BLOCK_VALUES
            end = end if is_near else bottom
            new = np.asarray(cube[stop:end].values, np.float32)
            held = np.concatenate([held[top - start :], new]) if top < stop else new
            start, stop = top, end
        yield Block(held[top - start : bottom - start], slice(first - top, first - top + step), top)


def blocks_of_all(
    cubes: Sequence[xr.DataArray], halo: int = 0, room: int = 0
) -> Iterator[Sequence[Block]]:
    """Blocks that hold the same rows of several cubes on one grid."""
    if (joined := side_by_side(cubes)) is None:
        room = max(room, len(cubes) * cubes[0].shape[-1])
        yield from zip(*(blocks(cube, halo, room) for cube in cubes), strict=True)
        return
    for block in blocks(joined, halo, room):
        yield [block._replace(values=x.copy()) for x in np.split(block.values, len(cubes), -1)]


def side_by_side(cubes: Sequence[xr.DataArray]) -> xr.DataArray | None:
    """Lazy cubes as one, with all their bands. Each read by itself would go through all's graph."""
    if len(cubes) < 2 or not all(cube.chunks for cube in cubes):
        return None
    return xr.DataArray(np.concatenate([cube.data for cube in cubes], -1), dims=cubes[0].dims)


def has_data(rows: np.ndarray, bands: int | None = None) -> np.ndarray:
    """Which pixels have enough finite bands, not all zero, and all the covariates after those."""
    pixels = rows[..., :bands]
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.asarray(np.einsum("...l,...l", pixels, pixels))
        if (gappy := ~np.isfinite(power)).any():
            seen = np.isfinite(pixels)
            gappy &= np.count_nonzero(seen, -1) >= fewest_bands(pixels.shape[-1])
            values = np.where(seen[gappy], pixels[gappy], 0)
            power[gappy] = np.einsum("nl,nl->n", values, values)
    return np.isfinite(power) & (power > 0) & np.isfinite(rows[..., pixels.shape[-1] :]).all(-1)


def fewest_bands(bands: int) -> int:
    """That a pixel needs for an answer. With fewer, that would be little but the prior."""
    return max(MIN_BANDS, math.ceil(bands / 10))


def missing_counts(pixels: np.ndarray) -> np.ndarray:
    """How many bands each pixel lacks, or NaN where it has none but zeros."""
    seen = np.isfinite(pixels)
    return np.where((seen & (pixels != 0)).any(-1), np.count_nonzero(~seen, -1), np.nan)
