"""How much ground a cube's pixels cover."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..labels.frame import as_frame, map_grid
from ..labels.grid import Grid, apply, projection
from ..labels.tiles import spans
from .zoning import STRIP_PIXELS

LATTICE = 65  # pixels along each side that are measured; the others are interpolated
# Within this of the ground's, the map's own areas are kept, as a GIS gives them. UTM's are.
MAX_DISTORTION = 0.005


class PixelSizes(NamedTuple):
    """In m², with an entry for each region."""

    mean: np.ndarray
    spread: np.ndarray  # the largest over the smallest, less 1
    image: float  # all the pixels together


def pixel_sizes(cube: xr.DataArray, regions: np.ndarray, numbers: np.ndarray) -> PixelSizes | None:
    """The pixels' sizes in the regions with these sorted `numbers`, or None if the grid can't tell.

    `regions` is (y, x), and holds no other numbers.
    """
    grid = map_grid(as_frame(cube))
    if grid.transform is None or grid.crs is None or (lattice := _lattice(grid)) is None:
        return None
    (height, width), size = grid.shape, len(numbers)
    across = np.array([_stretched(row, width) for row in lattice])
    total, pixels = np.zeros((2, size))
    least, most = np.full(size, np.inf), np.zeros(size)
    for rows in spans(slice(0, len(regions)), max(1, STRIP_PIXELS // regions.shape[1])):
        pixels += np.bincount(np.searchsorted(numbers, regions[rows]).ravel(), minlength=size)
    down = np.array([_stretched(unit, height) for unit in np.eye(LATTICE)]).T
    for rows in spans(slice(0, height), max(1, STRIP_PIXELS // width)):
        areas = down[rows] @ across
        if grid.lookup is None:
            areas, held = areas.ravel(), regions[rows].ravel()
        else:  # a swath's pixels cover the cells of the map that show them
            shown = grid.lookup[rows]
            areas, held = areas[shown >= 0], regions.flat[shown[shown >= 0]]
        place = np.searchsorted(numbers, held)
        total += np.bincount(place, areas, size)
        np.minimum.at(least, place, areas)
        np.maximum.at(most, place, areas)
    return PixelSizes(total / np.maximum(pixels, 1), most / least - 1, float(total.sum()))


def _stretched(values: np.ndarray, size: int) -> np.ndarray:
    return np.interp(np.linspace(0, 1, size), np.linspace(0, 1, len(values)), values)


def _lattice(grid: Grid) -> np.ndarray | None:
    """The areas on the ellipsoid of evenly spaced pixels, from corner to corner of the grid."""
    rows, columns = (np.linspace(0, size - 1, LATTICE) for size in grid.shape)
    column, row = (each.reshape(-1, 1) for each in np.meshgrid(columns, rows))
    x, y = apply(grid.transform, column + np.array([0, 1, 1, 0]), row + np.array([0, 0, 1, 1]))
    globe = grid.crs.geodetic_crs
    if (project := projection(grid.crs, globe)) is not None:
        x, y = project(x, y)
    degrees = np.degrees(globe.axis_info[0].unit_conversion_factor)  # some count in grads
    measure = grid.crs.get_geod().polygon_area_perimeter
    corners = zip(x * degrees, (y * degrees).round(12), strict=True)
    areas = np.abs([measure(*pixel)[0] for pixel in corners]).reshape(LATTICE, LATTICE)
    known = areas > 0  # not so beyond the edge of the world
    if grid.crs.is_projected and known.any():
        metres = grid.crs.axis_info[0].unit_conversion_factor
        nominal = abs(grid.transform.determinant) * metres**2
        if np.abs(areas[known] / nominal - 1).max() <= MAX_DISTORTION:
            return np.full(areas.shape, nominal)
    return areas if known.all() else None
