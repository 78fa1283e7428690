"""Labels from a raster of fractions or classes, averaged to the cube's grid."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ...errors import InputError
from .. import formats
from ..stored import by
from .attributes import Wanted
from .averaging import Overlay, Window, lengths
from .bands import Reading, interpret
from .frame import file_grid, map_grid
from .grid import Grid, OffImageError
from .raster import MAX_READ_VALUES, Raster
from .tiles import MIN_COVER, Tiles, mean

MAX_RASTER_VALUES = 2**32
MAX_RATIO = 1000


def from_raster(raster: Raster, frame: xr.DataArray, wanted: Wanted, notes: list[str]) -> Tiles:
    overlay, window = laid_over(raster, frame, notes)
    reading = interpret(raster, window, wanted, notes)
    notes.append("The raster was averaged over each pixel of which it labels at least 90%.")
    if overlay.ratio() < 0.9:
        notes.append("The raster is coarser than the cube, so neighbouring pixels share a label.")
    return Tiles(reading.names, overlay.grid, partial(_tile, raster, overlay, reading))


def laid_over(raster: Raster, frame: xr.DataArray, notes: list[str]) -> tuple[Overlay, Window]:
    """The cube's pixels on the raster, and the raster's cells that lie under them."""
    overlay = Overlay(*_grids(raster, frame, notes))
    window = overlay.window(slice(0, overlay.grid.shape[0]), slice(0, overlay.grid.shape[1]))
    if window is None:
        spans = [
            "x {0:.8g} to {2:.8g} and y {1:.8g} to {3:.8g}".format(*grid.bounds)
            + (f" in {grid.crs.name}" if grid.crs is not None else "")
            for grid in (overlay.source, overlay.grid)
        ]
        raise OffImageError(
            f"{raster.path} lies outside the image. It spans {spans[0]}, and the image "
            f"{spans[1]}. Check the CRS, and the scene."
        )
    ratio = overlay.ratio()
    if math.prod(lengths(window)) * len(raster.bands) > MAX_RASTER_VALUES or ratio > MAX_RATIO:
        raise InputError(
            f"{raster.path} is too fine: the limits are {MAX_RASTER_VALUES:,} values over the "
            f"image, and {MAX_RATIO:,} cells along a pixel. Resample it, or read a window."
        )
    return overlay, window


def _grids(raster: Raster, frame: xr.DataArray, notes: list[str]) -> tuple[Grid, Grid]:
    """The cube's grid and the raster's, in terms that they share."""
    from affine import Affine

    grid, source = map_grid(frame), raster.grid
    if grid.transform is not None and source.transform is not None:
        if (grid.crs is None) != (source.crs is None):
            notes.append("Only one of the raster and the cube names a CRS; it was taken for both.")
        return grid, source
    grid, shape = file_grid(frame), source.shape
    factor = shape[0] // grid.shape[0]
    is_crop = not grid.transform.is_identity and shape != grid.shape
    if is_crop and grid.bounds[2] <= shape[1] and grid.bounds[3] <= shape[0]:
        notes.append("With no georeference to go by, the raster was laid on the uncropped image.")
        return grid, Grid(shape, Affine.identity())
    if shape != (factor * grid.shape[0], factor * grid.shape[1]):
        raise InputError(
            f"{raster.path} is {by(shape)} and the image is {by(grid.shape)}, and they don't both "
            "have a georeference. Give one to both, or a raster of the image's size or a multiple."
        )
    notes.append("With no georeference to go by, the raster was taken to span the image exactly.")
    return replace(grid, transform=Affine.scale(factor)), Grid(shape, Affine.identity())


def _tile(
    raster: Raster, overlay: Overlay, reading: Reading, rows: slice, columns: slice
) -> np.ndarray | None:
    labels, depth = None, len(reading.names)
    for pixels, window in overlay.pieces(rows, columns, MAX_READ_VALUES // (2 * len(raster.bands))):
        with formats.explaining(raster.path):
            stored = raster.read(*window).reshape(-1, len(raster.bands))
        sums, cover = reading.sums(stored, overlay.weights(pixels, window))
        if labels is None:
            labels = np.full((*lengths((rows, columns)), depth), np.nan, np.float32)
        top, left = pixels[0].start - rows.start, pixels[1].start - columns.start
        height, width = lengths(pixels)
        found = mean(sums, np.where(cover >= MIN_COVER, cover, 0))
        labels[top : top + height, left : left + width] = found.reshape(height, width, depth)
    return labels
