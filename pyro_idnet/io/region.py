"""Which pixels are read, and where they lie."""

import operator
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from . import formats
from .formats.raster import is_on_grid
from .stored import Stored, by

OUTSIDE = -1  # the number of a pixel that lies in none of a user's regions

Window = Sequence[Sequence[int] | slice]


def window_slices(window: Window | None, stored: Stored) -> tuple[slice, slice]:
    grid = stored.shape[:2]
    if window is None:
        return slice(0, grid[0]), slice(0, grid[1])
    try:
        rows, columns = (_span(span, size) for span, size in zip(window, grid, strict=True))
    except (TypeError, ValueError):
        raise InputError(
            f"The window {window} doesn't lie in the image of {by(grid)} pixels. Give it as "
            "(first row, end row), (first column, end column), counted from 0."
        ) from None
    stored.notes.append(
        f"Only rows {rows.start}:{rows.stop} and columns {columns.start}:{columns.stop} "
        "were read (--window)."
    )
    return rows, columns


def _span(span: Sequence[int] | slice, size: int) -> slice:
    span = span if isinstance(span, slice) else slice(*span)
    start = operator.index(span.start or 0)
    stop = size if span.stop is None else operator.index(span.stop)
    if not 0 <= start < stop <= size or span.step not in (None, 1):
        raise ValueError
    return slice(start, stop)


def kept_pixels(
    mask: Any, stored: Stored, clear: np.ndarray | None, rows: slice, columns: slice
) -> np.ndarray | None:
    """Within the window, the `clear` pixels that the user's mask, or else the file's, allows."""
    keep = _masked(mask, stored, rows, columns)
    if clear is None:
        return keep
    return clear[rows, columns] if keep is None else keep & clear[rows, columns]


def _masked(mask: Any, stored: Stored, rows: slice, columns: slice) -> np.ndarray | None:
    if mask is None:
        return None if stored.valid is None else stored.valid[rows, columns]
    is_file = isinstance(mask, str | os.PathLike)
    values, crs, transform = formats.open_mask(Path(mask)) if is_file else _with_grid(mask)
    keep = np.nan_to_num(np.asarray(values, np.float32)) != 0
    are_placed = transform is not None and stored.transform is not None and keep.ndim == 2
    if are_placed and not is_on_grid(keep.shape, crs, transform, stored):
        keep = _regridded(keep, crs, transform, stored)
    if keep.shape == stored.shape[:2]:
        keep = keep[rows, columns]
    elif keep.shape != (rows.stop - rows.start, columns.stop - columns.start):
        raise InputError(
            f"The mask is {by(keep.shape)} and the image is {by(stored.shape[:2])}. "
            "Give a mask of one band on the image's grid."
        )
    if not keep.any():
        raise InputError("The mask leaves no pixel. It must be nonzero at the pixels to keep.")
    stored.notes.append(f"The mask keeps {keep.sum()} of {keep.size} pixels (--mask).")
    return keep


def _with_grid(mask: Any) -> tuple[Any, Any, Any]:
    import rioxarray  # noqa: F401

    if not isinstance(mask, xr.DataArray) or set(mask.dims) != {"y", "x"}:
        return mask, None, None
    mask = mask.transpose("y", "x")
    if not mask.rio.crs or min(mask.shape) < 2:
        return mask, None, None
    return mask, mask.rio.crs, mask.rio.transform(recalc="x" in mask.coords)


def _regridded(keep: np.ndarray, crs: Any, transform: Any, stored: Stored) -> np.ndarray:
    """The mask at the centre of each of the image's pixels."""
    from rasterio.warp import reproject

    moved = np.zeros(stored.shape[:2], np.uint8)
    shared = crs or stored.crs or "EPSG:3857"  # any will do, if neither has one
    source = {"src_crs": crs or shared, "src_transform": transform}
    target = {"dst_crs": stored.crs or shared, "dst_transform": stored.transform}
    reproject(keep.astype(np.uint8), moved, **source, **target)
    if not moved.any() and keep.any():
        raise InputError(
            "By its own georeference, the mask keeps nothing that lies on the image. Check its "
            "CRS, and that it belongs to this scene."
        )
    stored.notes.append(
        "The mask has another grid, and was placed by its own georeference. Pixels beyond it were "
        "left out."
    )
    return moved > 0


def grid_coords(stored: Stored, path: Path, rows: slice, columns: slice) -> dict[str, Any]:
    import rioxarray  # noqa: F401  (gives every cube its `rio` accessor)
    from affine import Affine

    y, x = np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop)
    if stored.is_swath:
        downtrack = xr.Variable("y", y, {"lookup_table": str(path.absolute())})
        return {"downtrack": downtrack, "crosstrack": xr.Variable("x", x)}
    if stored.transform is None:
        return {}
    a, b, c, d, e, f = stored.transform[:6]
    corner = c + a * x[0] + b * y[0], f + d * x[0] + e * y[0]
    return map_coords(stored.crs, Affine(a, b, corner[0], d, e, corner[1]), len(y), len(x))


def map_coords(crs: Any, transform: Any, rows: int, columns: int) -> dict[str, Any]:
    """The coordinates in which rioxarray keeps a map grid. A rotated one has no y and x."""
    import rioxarray  # noqa: F401

    grid = xr.Dataset().rio.write_transform(transform)
    if crs is not None:
        grid = grid.rio.write_crs(crs)
    coords = {"spatial_ref": grid["spatial_ref"].variable}
    if transform.b == transform.d == 0:
        coords["y"] = xr.Variable("y", transform.f + transform.e * (np.arange(rows) + 0.5))
        coords["x"] = xr.Variable("x", transform.c + transform.a * (np.arange(columns) + 0.5))
    return coords
