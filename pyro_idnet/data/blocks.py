"""A cube read a few rows at a time, so that its size is no matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

BLOCK_VALUES = 2**23


class Block(NamedTuple):
    values: np.ndarray  # (rows, columns, L), with the halo
    inner: slice  # its rows without the halo
    top: int  # the cube's row at which it begins


def blocks(cube: xr.DataArray, halo: int = 0) -> Iterator[Block]:
    """Runs of rows, with up to `halo` more on either side."""
    height, width, bands = cube.shape
    step = max(1, BLOCK_VALUES // (width * bands))
    for first in range(0, height, step):
        top = max(first - halo, 0)
        values = np.asarray(cube[top : first + step + halo].values, np.float32)
        yield Block(values, slice(first - top, first - top + step), top)


def has_data(pixels: np.ndarray) -> np.ndarray:
    """Which spectra are finite and not zero throughout."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.einsum("...l,...l", pixels, pixels)
    return np.isfinite(power) & (power > 0)
