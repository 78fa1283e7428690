"""From a file to a cube."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from . import formats
from .cleaning import HUGE, Recipe, fill_values, listed_bands, live_bands
from .filenames import readable
from .probe import probe
from .quality import chosen_layers, unflagged
from .region import Window, grid_coords, kept_pixels, window_slices
from .scaling import resolve_scale
from .scratch import Scratch, using
from .stored import Layout, Stored, by, check_size
from .wavelengths import band_coords, resolve_wavelengths

CHUNK_BYTES = 2**25
DIMS = "y", "x", "band"


def read_cube(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    fill: float | None = None,
    wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    wavelength_units: str | None = None,
    drop: Sequence[Sequence[float]] = (),
    keep_bad_bands: bool = False,
    mask: ArrayLike | str | os.PathLike[str] | None = None,
    keep_flagged: bool = False,
    window: Window | None = None,
    axes: str | None = None,
    shape: tuple[int, int] | None = None,
    pixel_order: str | None = None,
    lazy: bool = False,
    saturation: float | None = None,
    date: Any = None,
    chunk_bytes: int | None = None,
) -> xr.DataArray:
    """Read an image as float32 reflectance, with NaN for each value that is missing.

    An argument left at None is taken from the file, or else inferred from its values.
    `attrs["assumptions"]` has a line for each thing that was assumed, so read it once for each new
    file. Radiance and counts keep their units.

    Args:
        path: An ENVI, GeoTIFF, MATLAB, NumPy, netCDF or HDF5 file, a Zarr store, a product's
            folder, or a table of samples, whose names become the coordinate `sample`.
        variable: The name of the array to read, in a file that holds several. Where each band is a
            variable, it is what their names share, such as `rhos_`, or a list with commas.
        scale: What the stored values are divided by. 1 leaves them as they are.
        offset: What is added after that, such as -0.1. Beyond ±2, it is in stored units.
        fill: The stored value that means no data.
        wavelengths: One wavelength for each stored band, or a file that lists them.
        wavelength_units: "nm", "um" or "cm-1", or another axis such as "raman" or "2theta".
            "index" sets the wavelengths aside.
        drop: Ranges to leave out, each as (from, to) in nm, or in another axis's own unit.
        keep_bad_bands: Whether to keep the bands that are marked bad, constant or spoilt by water
            vapour. Otherwise they are left out.
        mask: An array or file (y, x) that is nonzero at the pixels to keep, or a product's quality
            layer. With None, only the product's own layers mask pixels.
        keep_flagged: Whether to keep the pixels that the product's own quality layers flag.
        window: The part to read, as ((first row, end row), (first column, end column)). They count
            from 0, and the ends are left out. None reads the whole image.
        axes: The order of a bare array's axes, such as "band,y,x" or "pixel,band".
        shape: The (rows, columns) of an image that is stored as a matrix of pixels.
        pixel_order: Whether such a matrix runs through the image by "row" or by "column".
        lazy: Whether to give a Dask array, in chunks of whole rows that are read when needed.
            Otherwise the image is read into memory.
        saturation: The stored value at which the sensor saturates. It and all above it are read as
            missing, so that a pixel is unmixed by its other bands.
        date: Which date to read from a stack, such as "2021-06-18", or its number from 0.
        chunk_bytes: About how large the chunks of a lazy cube are. None is 32 MiB.

    Returns:
        A DataArray (y, x, band). `band` is each band's index in the file, from 0. Where they are
        known, `wavelength` and `fwhm` are in nm, and `rio.crs` and `rio.transform()` give the map
        grid. `attrs["date"]` is there if the file's metadata states one.

    Example:
        >>> cube = idn.read_cube("scene.hdr", window=((0, 8), (0, 10)))
        >>> cube.shape
        (8, 10, 40)
    """
    path = Path(path)
    with formats.explaining(path), using() as scratch:
        layout = Layout(variable, axes, shape, pixel_order, scale is not None, date)
        stored = formats.open_cube(path.absolute(), layout)
        check_size(path, stored.shape)
        rows, columns = window_slices(window, stored)
        listed = formats.listed_wavelengths(wavelengths, stored)
        resolve_wavelengths(stored, listed, wavelength_units)
        bands = listed_bands(stored, drop, keep_bad_bands)
        asked = formats.open_layers(mask, stored)
        clear, bands = unflagged(stored, chosen_layers(stored, asked, mask, keep_flagged), bands)
        keep = kept_pixels(None if asked else mask, stored, clear, rows, columns)
        fills = fill_values(stored, fill)
        pixels = probe(stored, bands, fills, None if asked else clear)
        bands = live_bands(pixels, bands, stored, keep_bad_bands)
        scaling = resolve_scale(stored, pixels[:, bands], bands, scale, offset)
        recipe = Recipe(bands, fills, *scaling, HUGE if saturation is None else saturation)
        _note_gaps(stored, pixels[:, bands], recipe.saturation)

        size = (rows.stop - rows.start, columns.stop - columns.start, len(bands))
        height = _chunk_rows(stored, scratch, chunk_bytes or CHUNK_BYTES)
        edges = [rows.start, *range((rows.start // height + 1) * height, rows.stop, height)]
        spans = list(map(slice, edges, [*edges[1:], rows.stop]))
        read = partial(_through, scratch, stored.read)
        chunks = [
            partial(_chunk, path, read, recipe, span, columns, _part(keep, span, rows))
            for span in spans
        ]
        heights = [span.stop - span.start for span in spans]
        if lazy and not stored.in_memory:
            values = _deferred(chunks, heights, size)
        else:
            values = _allocate(path, size)
            for span, chunk in zip(spans, chunks, strict=True):
                _part(values, span, rows)[:] = chunk()
        coords = band_coords(stored, bands) | grid_coords(stored, path, rows, columns)
        if stored.names:
            coords["sample"] = xr.Variable("y", list(map(readable, stored.names[rows])))
        if stored.noise:
            noise = partial(_through, scratch, stored.noise)
            sds = [partial(_noise, path, noise, recipe, span, columns) for span in spans]
            coords["noise_sd"] = xr.Variable(DIMS, _deferred(sds, heights, size))
        attrs = {"source": readable(path), "format": readable(stored.format)}
        if stored.date is not None and not np.isnat(stored.date):
            attrs["date"] = str(np.datetime_as_string(stored.date, "s"))
        if date is not None and not stored.is_of_stack:
            stored.notes.append("The file is no stack of dates, so --date chose nothing.")
        cube = xr.DataArray(values, dims=DIMS, coords=coords, attrs=attrs)
    cube.attrs["assumptions"] = readable("\n".join(stored.notes))
    cube.name = None  # not the Dask graph's
    return cube.chunk(y=height) if lazy and stored.in_memory else cube


def _note_gaps(stored: Stored, pixels: np.ndarray, saturation: float) -> None:
    missing = ~(pixels < saturation)
    if len(pixels) and missing.all() and not np.isnan(pixels).all():
        raise InputError(
            f"Every value is at or above the saturation, {saturation:g}. Give it as the file "
            "stores it, before any scale."
        )
    if (partly := missing.any(1) & ~missing.all(1)).any():
        stored.notes.append(
            f"About {100 * partly.mean():.2g}% of the pixels lack some bands, and keep the others "
            "(--drop, --fill, --saturation)."
        )


def _chunk_rows(stored: Stored, scratch: Scratch, size: int) -> int:
    """Chunks follow a compressed file's blocks, and grow if no scratch file keeps those."""
    rows, block = max(1, size // (4 * math.prod(stored.shape[1:]))), stored.block_rows
    if rows >= block:
        return rows - rows % block
    return math.ceil(block / math.ceil(block / (rows if scratch.most else 3 * rows)))


def _part(array: Any, span: slice, rows: slice) -> Any:
    """The rows `span` of the file, from an array that holds its rows `rows`."""
    return None if array is None else array[span.start - rows.start : span.stop - rows.start]


def _through(scratch: Scratch, read: Callable[[slice], np.ndarray], rows: slice) -> np.ndarray:
    with using(scratch):
        return read(rows)


def _chunk(
    path: Path,
    read: Callable[[slice], np.ndarray],
    recipe: Recipe,
    rows: slice,
    columns: slice,
    keep: np.ndarray | None,
) -> np.ndarray:
    with formats.explaining(path):
        values = recipe.apply(read(rows)[:, columns])
    if keep is not None:
        values[~keep] = np.nan
    return values


def _noise(
    path: Path, read: Callable[[slice], np.ndarray], recipe: Recipe, rows: slice, columns: slice
) -> np.ndarray:
    with formats.explaining(path):
        sd = read(rows)[:, columns][..., recipe.bands] / recipe.divisor
    return np.where((sd > 0) & (sd < HUGE), sd, np.nan).astype(np.float32)


def _deferred(chunks: Sequence[Callable[[], Any]], heights: list[int], size: Sequence[int]) -> Any:
    import dask.array
    from dask.base import tokenize

    # A name of its own, so that a cluster never serves chunks of a file that has since changed.
    name = "read-cube-" + tokenize(os.urandom(16))
    graph = {(name, i, 0, 0): (chunk,) for i, chunk in enumerate(chunks)}
    return dask.array.Array(graph, name, (tuple(heights), *size[1:]), np.float32, shape=size)


def _allocate(path: Path, size: tuple[int, ...]) -> np.ndarray:
    try:
        return np.empty(size, np.float32)
    except MemoryError:
        raise InputError(
            f"{path} is {by(size)}, or {4e-9 * math.prod(size):.0f} GB, which is too large for "
            "memory. Read it with lazy=True, or a window of it."
        ) from None
