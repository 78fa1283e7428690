"""Tiles of one map grid, joined into one lazy cube."""

from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from ..errors import InputError
from ..io.region import map_coords
from ..thresholds import MAX_GRID_SHIFT
from .blocks import BLOCK_VALUES, has_data
from .grids import crs_of
from .inputs import DIMS, as_cubes

CURE = "Warp them to one grid, as gdalwarp -tap does, or leave out --mosaic for a folder each."


def mosaic(tiles: list[xr.DataArray]) -> xr.DataArray:
    """On the bands that all have. Where tiles overlap, the first with data gives the pixel."""
    corners = corners_of(tiles)
    tiles, first, origin = as_cubes(tiles), tiles[0], corners.min(0)
    corners, sizes = corners - origin, np.array([tile.shape[:2] for tile in tiles])
    (height, width), bands = (corners + sizes).max(0).tolist(), tiles[0].sizes["band"]
    if height * width > (4 * len(tiles)) * sizes.prod(1).sum():
        raise InputError(
            f"The cubes lie so far apart that their mosaic of {height:,} × {width:,} pixels would "
            "be nearly empty. Leave out --mosaic for a folder each."
        )
    step, strips = max(1, BLOCK_VALUES // (width * bands)), []
    arrays = [da.asarray(tile.data) for tile in tiles]
    for top, bottom in pairwise([*range(0, height, step), height]):
        pieces = [
            (array[max(top - row, 0) : bottom - row], max(row - top, 0), column)
            for array, (row, column) in zip(arrays, corners.tolist(), strict=True)
            if top < row + len(array) and row < bottom
        ]
        shape = bottom - top, width, bands
        strips.append(da.from_delayed(dask.delayed(_pasted)(pieces, shape), shape, "f4"))
    transform = Affine(
        *np.ravel(_matrix(first) @ [[1, 0, origin[1]], [0, 1, origin[0]], [0, 0, 1]])[:6]
    )
    coords = map_coords(crs_of(first), transform, height, width)
    coords |= {str(name): x.variable for name, x in tiles[0]["band"].coords.items() if x.dims}
    assumptions = (
        line for tile in tiles for line in tile.attrs.get("assumptions", "").splitlines()
    )
    attrs = {
        "source": f"a mosaic of {len(tiles)} cubes",
        "assumptions": "\n".join(dict.fromkeys(assumptions)),
    }
    return xr.DataArray(da.concatenate(strips), coords, DIMS, attrs=attrs)


def corners_of(tiles: list[xr.DataArray]) -> np.ndarray:
    """The row and column at which each begins, on the first one's grid."""
    corners, first = [], tiles[0]
    for tile in tiles:
        if not crs_of(tile):
            raise InputError(f"{tile.source} is not placed on a map, so it can't join a mosaic.")
        if crs_of(tile) != crs_of(first):
            raise InputError(f"{first.source} and {tile.source} have different projections. {CURE}")
        own = np.array([[0, 0, 1], [tile.shape[1], 0, 1], [0, tile.shape[0], 1]]).T
        shifts = (np.linalg.solve(_matrix(first), _matrix(tile) @ own) - own)[1::-1]
        if abs(shifts - shifts[:, :1].round()).max() > MAX_GRID_SHIFT:
            raise InputError(
                f"The pixels of {first.source} and {tile.source} don't line up. {CURE}"
            )
        corners.append(shifts[:, 0].round())
    return np.array(corners, int)


def _matrix(tile: xr.DataArray) -> np.ndarray:
    return np.reshape(tuple(tile.rio.transform()), (3, 3))


def _pasted(pieces: list[tuple[Any, int, int]], shape: tuple[int, int, int]) -> np.ndarray:
    strip = np.full(shape, np.nan, "f4")
    for values, row, column in reversed(pieces):
        place = strip[row : row + values.shape[0], column : column + values.shape[1]]
        # A pixel that lacks bands gives way to one that lacks fewer.
        is_fuller = np.isnan(values).sum(-1) <= np.isnan(place).sum(-1)
        np.copyto(place, values, where=(has_data(values) & is_fuller)[..., None])
    return strip
