"""Where a cube's pixels lie, told by its coordinates alone."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from .. import formats
from ..dates import is_stack, time_axis
from ..formats.emit import lookup_table
from .grid import Grid, as_crs, composed

# The only trace that `read_cube` leaves of a window's place in its file.
WINDOW = r"Only rows (\d+):(\d+) and columns (\d+):(\d+)"


def as_frame(like: Any) -> xr.DataArray:
    """An array (y, x) with the cube's coordinates and attributes, and none of its values."""
    if is_stack(like):
        like = like.isel({time_axis(like): 0}, drop=True)
    shape = tuple(getattr(like, "shape", ()))
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError("`like` must be a cube (rows, columns, bands), or pixels (pixels, bands).")
    dims: list[Any] = list(like.dims) if isinstance(like, xr.DataArray) else list(range(len(shape)))
    sizes = dict(zip(dims, shape, strict=True))
    spatial: list[Any] = ["y", "x"] if {"y", "x"} <= set(dims) else dims
    if spatial is dims:
        spatial.remove(next((dim for dim in ("band", "wavelength") if dim in dims), dims[-1]))
    size = sizes[spatial[0]], sizes[spatial[1]] if spatial[1:] else 1
    frame = xr.DataArray(np.broadcast_to(np.float32(np.nan), size), dims=("y", "x"))
    if not isinstance(like, xr.DataArray):
        return frame
    axes = dict(zip(spatial, ("y", "x"), strict=False))
    coords = {
        axes.get(name, name) if name != "sample" else name: xr.Variable(
            [axes[dim] for dim in coord.dims], coord.data, coord.attrs
        )
        for name, coord in like.coords.items()
        if set(coord.dims) <= set(axes)
    }
    return frame.assign_coords(coords).assign_attrs(like.attrs)


def map_grid(frame: xr.DataArray) -> Grid:
    """The cube's grid on the map. It has no transform if the cube has no georeference."""
    if "downtrack" in frame.coords and "lookup_table" in frame["downtrack"].attrs:
        return _swath_grid(frame)
    stored, crs = _georeference(frame)
    if stored is None and crs is None and "x" in frame.coords and frame["x"].dtype.kind != "f":
        return Grid(_shape(frame))
    return Grid(_shape(frame), _along(frame, stored), crs)


def file_grid(frame: xr.DataArray) -> Grid:
    """The cube's grid among the rows and columns of its file, as far as a crop has left a trace."""
    from affine import Affine

    if "downtrack" in frame.coords and "crosstrack" in frame.coords:
        centres = frame.assign_coords(y=frame.downtrack.data + 0.5, x=frame.crosstrack.data + 0.5)
        return Grid(_shape(frame), _along(centres, Affine.identity()))
    stored, crop = _georeference(frame)[0], Affine.identity()
    if stored is not None:
        crop = Affine(*np.round(composed(~stored, _along(frame, stored))[:6], 4))
    said = re.search(WINDOW, str(frame.attrs.get("assumptions", "")))
    if said is None:
        return Grid(_shape(frame), crop)
    top, bottom, left, right = map(int, said.groups())
    if crop.is_identity and _shape(frame) != (bottom - top, right - left):
        raise InputError(
            "The cube was read through a window and then cut again, so its rows and columns in "
            "the file aren't known. Read the labels first, and cut them in the same way."
        )
    return Grid(_shape(frame), composed(Affine.translation(left, top), crop))


def _shape(frame: xr.DataArray) -> tuple[int, int]:
    return frame.sizes["y"], frame.sizes["x"]


def _georeference(frame: xr.DataArray) -> tuple[Any, Any]:
    import rioxarray  # noqa: F401
    from affine import Affine

    held = [c.attrs["GeoTransform"] for c in frame.coords.values() if "GeoTransform" in c.attrs]
    mapping = next((name for name, c in frame.coords.items() if "crs_wkt" in c.attrs), None)
    crs = frame[mapping].attrs["crs_wkt"] if mapping else frame.rio.crs
    return Affine.from_gdal(*map(float, held[0].split())) if held else None, as_crs(crs)


def _along(frame: xr.DataArray, stored: Any) -> Any:
    """The transform by the coordinates, which follow a crop as the stored one does not."""
    from affine import Affine

    if any(name not in frame.coords or frame[name].dtype.kind not in "fiu" for name in "yx"):
        return stored
    found = []
    for name, size in ("x", stored and stored.a), ("y", stored and stored.e):
        centres = frame[name].values.astype(float)
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else size
        if not step or not np.allclose(np.diff(centres), step, rtol=0.1, atol=0):
            if stored is None:
                return None
            raise InputError(
                "The cube's pixels are not evenly spaced. Read the labels on the whole cube, and "
                "select from them in the same way."
            )
        found += [step, centres[0] - step / 2]
    return Affine(found[0], 0, found[1], 0, found[2], found[3])


def _swath_grid(frame: xr.DataArray) -> Grid:
    path = Path(frame["downtrack"].attrs["lookup_table"])
    with formats.explaining(path):
        *tables, crs, transform = lookup_table(path)
    rows, columns = (
        frame[name].to_index().get_indexer(table.ravel()).reshape(table.shape)
        for name, table in zip(("downtrack", "crosstrack"), tables, strict=True)
    )
    lookup = np.where((rows >= 0) & (columns >= 0), rows * frame.sizes["x"] + columns, -1)
    return Grid(lookup.shape, transform, as_crs(crs), lookup)
