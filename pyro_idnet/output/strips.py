"""Blocks of any height, gathered into whole rows of a file's tiles."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from .workers import BLOCK_BYTES, maps_of

TILE, LEAST_TILE = 256, 16  # pixels; a TIFF's are multiples of 16

Writer = Callable[[slice, xr.Dataset], None]  # fills in these rows of its maps


def tile_shape(result: xr.Dataset) -> tuple[int, int]:
    """Taller in a narrow scene, and flatter and wider where a strip would fill the memory."""
    row = maps_of(result.drop_dims("band", errors="ignore")).nbytes // result.sizes["y"]
    height, width = (-(-result.sizes[axis] // LEAST_TILE) * LEAST_TILE for axis in "yx")
    height = min(height, TILE**2 // min(width, TILE), BLOCK_BYTES // row)
    height = max(1, height // LEAST_TILE) * LEAST_TILE
    return height, min(width, TILE * max(1, TILE // height // 2))


class Strips:
    """A tile that is written in parts is read, or compressed, again for each of them."""

    def __init__(self, result: xr.Dataset, writers: list[Writer]) -> None:
        self.writers, self.end, self.height = writers, result.sizes["y"], tile_shape(result)[0]
        maps = maps_of(result.drop_dims("band", errors="ignore")).variables
        self.held = {
            name: (x.dims, np.empty((*x.shape[:-2], self.height, x.shape[-1]), "f4"))
            for name, x in maps.items()
        }

    def add(self, rows: slice, block: xr.Dataset) -> None:
        for top in range(rows.start - rows.start % self.height, rows.stop, self.height):
            bottom = min(top + self.height, self.end)
            first, last = max(top, rows.start), min(bottom, rows.stop)
            for name, (dims, held) in self.held.items():
                values = block.variables[name].transpose(*dims).values
                taken = values[..., first - rows.start : last - rows.start, :]
                held[..., first - top : last - top, :] = taken
            if last == bottom:
                strip = {k: (dims, x[..., : bottom - top, :]) for k, (dims, x) in self.held.items()}
                for write in self.writers:
                    write(slice(top, bottom), xr.Dataset(strip))
