"""A cube read a few rows at a time, so that its size is no matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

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


def has_data(pixels: np.ndarray) -> np.ndarray:
    """Which spectra are finite and not zero throughout."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.einsum("...l,...l", pixels, pixels)
    return np.isfinite(power) & (power > 0)
