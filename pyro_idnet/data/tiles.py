"""A sample of a stack's places on all its dates, in tiles that keep their neighbours."""

import math
from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr

from ..thresholds import TILE_SIDE
from .blocks import BLOCK_VALUES, has_data, side_by_side


def sample_tiles(cubes: Sequence[xr.DataArray], bands: int, seed: int) -> np.ndarray:
    """(T, tiles, rows, columns, ·) random tiles, which are NaN beyond the image's edge.

    They are taken until enough places have data on two dates, so a small image gives them all.
    """
    height, width, depth = cubes[0].shape
    across = min(width, 2 * TILE_SIDE)
    down = min(height, (2 * TILE_SIDE) ** 2 // across)
    columns = math.ceil(width / across)
    order = np.random.default_rng(seed).permutation(math.ceil(height / down) * columns)
    wanted = int(np.clip(BLOCK_VALUES // (len(cubes) * depth * down * across), 6, 20))
    found: list[tuple[int, np.ndarray]] = []  # the fullest tiles, with their counts
    total, first, step = 0, 0, wanted
    while first < len(order) and total < wanted * down * across / 2:
        corners = [divmod(int(i), columns) for i in sorted(order[first : first + step])]
        cuts = [np.s_[r * down : (r + 1) * down, c * across : (c + 1) * across] for r, c in corners]
        tiles = np.full((len(cuts), len(cubes), down, across, depth), np.nan, np.float32)
        for tile, values in zip(tiles, _read(cubes, cuts), strict=True):
            tile[:, : values.shape[1], : values.shape[2]] = values
        paired = (has_data(tiles, bands).sum(1) > 1).sum((1, 2))
        found += [(n, tile.copy()) for n, tile in zip(paired.tolist(), tiles, strict=True) if n]
        found, total = sorted(found, key=lambda x: -x[0])[: 2 * wanted], total + paired.sum()
        first, step = first + step, 4 * wanted
    empty = np.full((len(cubes), down, across, depth), np.nan, np.float32)
    return np.stack([tile for _, tile in found] or [empty], 1)


def _read(cubes: Sequence[xr.DataArray], cuts: list[tuple[slice, slice]]) -> list[np.ndarray]:
    """Each cut, on all the dates. A lazy chunk is read once, however many cuts lie in it."""
    if (joined := side_by_side(cubes)) is None:
        return [np.stack([cube[cut].values for cube in cubes]) for cut in cuts]
    # A copy lets its chunk go, as a view would not.
    pieces = dask.compute(*(joined.data[cut].map_blocks(np.copy) for cut in cuts))
    return [np.stack(np.split(piece, len(cubes), -1)) for piece in pieces]


def patches_of(tiles: np.ndarray) -> np.ndarray:
    """(N,) a number for each quarter of a tile, in the order of its places."""
    _, count, down, across, _ = tiles.shape
    tile, row, column = np.indices((count, down, across)).reshape(3, -1)
    return 4 * tile + 2 * (2 * row // down) + 2 * column // across  # type: ignore[no-any-return]
