"""Stream the result of a swath, such as EMIT's, onto its map grid."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from ..io import to_map_grid
from .workers import BLOCK_BYTES, Blocks, maps_of


def mapped_blocks(blocks: Blocks, result: xr.Dataset, cube: xr.DataArray, scratch: Path) -> Blocks:
    """Rows of the map, from rows of the swath.

    A row of the map crosses many rows of the swath. So that none is unmixed twice, they all go
    to scratch files first.
    """
    maps = maps_of(result).transpose("y", "x", ...)
    height, width = maps.sizes["y"], maps.sizes["x"]
    numbers = xr.Dataset({"pixel": (("y", "x"), np.arange(height * width).reshape(height, width))})
    sources = to_map_grid(numbers, cube).pixel.values
    step = max(1, BLOCK_BYTES * height * width // (maps.nbytes * sources.shape[1]))

    with TemporaryDirectory(dir=scratch) as folder:
        for _, block in blocks:
            for name, array in maps.items():
                with open(Path(folder, str(name)), "ab") as file:
                    file.write(np.ascontiguousarray(block[name].transpose(*array.dims), "f4").data)
        for top in range(0, len(sources), step):
            wanted = sources[top : top + step]
            gathered = {
                name: (array.dims, _gather(Path(folder, str(name)), array.shape[2:], wanted))
                for name, array in maps.items()
            }
            yield slice(top, top + len(wanted)), xr.Dataset(gathered)


def _gather(path: Path, depth: tuple[int, ...], wanted: np.ndarray) -> np.ndarray:
    """The pixels numbered in `wanted`. The file is mapped anew each time, to free its pages."""
    values = np.full(wanted.shape + depth, np.nan, "f4")
    inside = ~np.isnan(wanted)
    values[inside] = np.memmap(path, "f4", "r").reshape(-1, *depth)[wanted[inside].astype(int)]
    return values
