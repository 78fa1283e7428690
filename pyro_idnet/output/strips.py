"""Blocks of any height, gathered into whole rows of a file's tiles."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from .workers import BLOCK_BYTES, maps_of

TILE, LEAST_TILE = 256, 16  # pixels; a TIFF's are multiples of 16

Writer = Callable[[slice, xr.Dataset], None]  # fills in these rows of its maps


def tile_shape(result: xr.Dataset) -> tuple[int, int]:
    """Flatter in a wide scene, whose strip would else fill the memory."""
    height, width = result.sizes["y"], result.sizes["x"]
    row = maps_of(result.drop_dims("band", errors="ignore")).nbytes // height
    sides = [min(TILE, LEAST_TILE * -(-side // LEAST_TILE)) for side in (height, width)]
    return min(sides[0], LEAST_TILE * max(1, BLOCK_BYTES // row // LEAST_TILE)), sides[1]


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
