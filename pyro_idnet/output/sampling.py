"""Keep the values of some pixels of a cube, without a second pass over it."""

from pathlib import Path
from tempfile import TemporaryFile
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from ..io import to_map_grid


def shown_pixels(cube: xr.DataArray, step: int) -> np.ndarray:
    """The number in the cube of each pixel of the thinned maps, or -1 beside a swath."""
    height, width = cube.sizes["y"], cube.sizes["x"]
    if "downtrack" not in cube.coords:  # spares a number for every pixel of the scene
        return (np.arange(0, height, step)[:, None] * width + np.arange(0, width, step)).ravel()
    numbers = xr.Dataset({"pixel": (("y", "x"), np.arange(height * width).reshape(height, width))})
    mapped = to_map_grid(numbers, cube).pixel.values[::step, ::step]
    return np.nan_to_num(mapped, nan=-1).astype(int).ravel()


class Sampler:
    """The `shown` pixels of a (y, x, value) array. Those of a lazy one wait in a scratch file."""

    def __init__(self, array: xr.DataArray, shown: np.ndarray, scratch: Path) -> None:
        self.array, self.shown = array, shown
        self.wanted = np.unique(shown[shown >= 0])
        self.nbytes = 4 * len(self.wanted) * array.shape[2] if array.chunks else 0
        self.file = TemporaryFile(dir=scratch)  # noqa: SIM115 (its owner closes it)

    def carrier(self) -> xr.Variable:
        """A map that holds each wanted pixel's values, and None elsewhere.

        Computed with the result's own maps, it shares their reading of the cube, and a worker
        sends back no more of the cube than is wanted.
        """
        carried = self.array.data.rechunk({1: -1, 2: -1}).map_blocks(
            _carried,
            wanted=self.wanted,
            drop_axis=2,
            meta=np.empty((0, 0), object),
            name=f"sample-{uuid4().hex}",
        )
        return xr.Variable(("y", "x"), carried)

    def add(self, carried: np.ndarray) -> None:
        """Take the carrier's next rows."""
        self.file.write(b"".join(values for values in carried.ravel() if values is not None))
        self.file.flush()

    def read(self, which: np.ndarray) -> np.ndarray:
        """The values of the shown pixels at these places, with NaN where there are none."""
        numbers, depth = self.shown[which], self.array.shape[2]
        values, inside = np.full((len(numbers), depth), np.nan, "f4"), numbers >= 0
        if not self.array.chunks:
            values[inside] = self.array.values[np.divmod(numbers[inside], self.array.shape[1])]
        elif inside.any():  # mapped anew each time, to free its pages
            stored = np.memmap(self.file, "f4", "r").reshape(-1, depth)
            values[inside] = stored[np.searchsorted(self.wanted, numbers[inside])]
        return values


def _carried(block: np.ndarray, wanted: np.ndarray, block_info: Any) -> np.ndarray:
    height, width, _ = block.shape
    first = block_info[0]["array-location"][0][0] * width
    start, stop = np.searchsorted(wanted, [first, first + height * width])
    places = wanted[start:stop] - first
    picked = np.ascontiguousarray(block[np.divmod(places, width)], "f4")
    carried = np.full(height * width, None)
    carried[places] = np.fromiter(picked, object, len(picked))
    return carried.reshape(height, width)
