"""GeoTIFF, and whatever other raster GDAL opens."""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..dates import in_metadata, layers_by_date, position
from ..scratch import Box, Tiled, take_unpacked
from ..stored import Layout, Stored, check_size
from ..titles import band_key, other_layers
from ..wavelengths import from_names
from . import cells, envi_header, esri, flags
from .grids import envi_grid
from .raster import grid_of, opened, small_cache

MAX_CACHED_VALUES = 2**25
LARGE_TILE = 2**24  # values
# A block this tall is read whole, and so is worth keeping even if it is not compressed.
MIN_TILE_ROWS = 64
OWN_MASK = 0  # in place of an alpha band's number
PATCH = 64  # pixels along each of the patches from which an alpha band is judged


def opens(path: Path) -> bool:
    """Whether a text file is a raster's label, such as a VRT, rather than a table."""
    try:
        with opened(path) as raster:
            return bool(raster.count > 1)
    except OSError:
        return False


def open_raster(path: Path, *, is_one_band: bool = False, layout: Layout | None = None) -> Stored:
    try:
        with opened(path) as raster:
            return _open(path, raster, is_one_band, layout)
    except OSError as error:
        if "not recognized" not in str(error):
            raise
        raise InputError(
            f"{path} is in no known format. An ENVI file needs its header, {path.stem}.hdr, "
            "beside it, and an ESRI header must be in ASCII; an archive must be unpacked."
        ) from None


def open_cube(path: Path, layout: Layout) -> Stored:
    stored = open_raster(path, layout=layout)
    if header := envi_header.find_header(path):
        fields = envi_header.read_header(header)
        if "nrows" in fields:
            esri.mend(stored, path, header)
            envi_header.describe(stored, fields)
        elif fields.get("bands") == str(stored.shape[2]):
            envi_header.describe(stored, fields)
            if stored.transform is None:
                stored.crs, stored.transform = envi_grid(fields, stored.notes)
            stored.notes.append(f"The header {header.name} was read with it.")
    return stored


def _open(path: Path, raster: Any, is_one_band: bool, layout: Layout | None) -> Stored:
    from rasterio.enums import ColorInterp, Interleaving, MaskFlags

    marked = [i + 1 for i, role in enumerate(raster.colorinterp) if role == ColorInterp.alpha]
    if is_one_band and raster.count == 2:  # the Copernicus Browser may add its mask, unmarked
        marked = [2]
    check_size(path, (*raster.shape, max(1, raster.count)))
    alphas = [i for i in marked if _is_alpha(raster, i)]
    bands = [i for i in raster.indexes if i not in alphas]
    if not bands or "complex" in raster.dtypes[0]:
        raise InputError(f"{path} holds no bands of real numbers. Convert it to GeoTIFF or ENVI.")
    names, date = [raster.descriptions[i - 1] or "" for i in bands], None
    if layout and not layout.axes and (stack := layers_by_date(names)):
        date, layers = stack[position(path, np.array([x[0] for x in stack]), layout.date)]
        bands, names = [bands[i] for i in layers], list(layers.values())
    shape = raster.height, raster.width, len(bands)
    kinds = raster.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in kinds and MaskFlags.alpha not in kinds
    mask = alphas[0] if alphas else OWN_MASK if has_mask else None
    format = "GeoTIFF" if raster.driver == "GTiff" else raster.driver
    block_rows, block_columns = raster.block_shapes[0]
    tile = 1 if raster.interleaving == Interleaving.band else len(bands), block_rows, block_columns
    dtype = np.dtype(raster.dtypes[0] if mask is None else "f4")
    box = partial(_pieces, path, bands, mask)
    array = Tiled((path, bands[0]), (len(bands), *raster.shape), dtype, tile, box)
    read = partial(_rows, array, bool(raster.compression) or block_rows >= MIN_TILE_ROWS)
    stored = Stored(format, shape, np.dtype(raster.dtypes[0]), read, block_rows)
    stored.fill, stored.quantity = raster.nodata, raster.units[0] or ""
    stored.crs, stored.transform = grid_of(raster)
    for i in marked:
        role = "it only marks the pixels without data" if i in alphas else "it was read as a band"
        stored.notes.append(f"Band {i - 1} is marked as transparency, and {role}.")
    chosen = np.array(bands) - 1
    with np.errstate(divide="ignore"):
        stored.divisor = 1 / np.array(raster.scales)[chosen]
    stored.offset = np.array(raster.offsets)[chosen]

    stored.wavelength, stored.wavelength_units = from_names(names, other_layers(names))
    whole = _keyed(raster.tags() | raster.tags(ns="ENVI"))
    each = [_keyed(raster.tags(i) | raster.tags(i, ns="IMAGERY")) for i in bands]
    stored.tags = [whole | tags for tags in each]
    stored.is_of_stack = date is not None
    stored.date = in_metadata(whole | raster.tags(ns="IMAGERY")) if date is None else date
    titles = [name or tags.get("bandname", "") for name, tags in zip(names, each, strict=True)]
    flags.add_titles(stored, titles, partial(_plane, path, bands))

    def column(*keys: str) -> np.ndarray | None:
        for key in keys:
            items = [tags[key].split()[0] for tags in each if tags.get(key, "").strip()]
            values = [cells.number(item) for item in items or whole.get(key, "").split(",")]
            if len(values) == len(bands) and None not in values:
                return np.array(values)
        return None

    if (wavelength := column("wavelength", "wavelengths", "center wavelength")) is not None:
        stored.wavelength = wavelength
        stored.wavelength_units = (whole | each[0]).get("wavelength units", "")
    elif (wavelength := column("central wavelength um")) is not None:
        stored.wavelength, stored.wavelength_units = wavelength, "um"
    stored.fwhm, stored.good_bands = column("fwhm", "fwhm um"), column("bbl")
    if factor := cells.number(whole.get("reflectance scale factor", "1")):
        stored.divisor = factor if factor > 1 else stored.divisor
    return stored


def _is_alpha(raster: Any, band: int) -> bool:
    """GDAL marks the fourth band of any image of bytes as alpha, though it is often infrared."""
    if band_key(raster.descriptions[band - 1] or ""):
        return False
    rows, columns = (
        {(start, min(size, start + PATCH)) for start in (size * i // 6 for i in (0, 1, 3, 5))}
        for size in raster.shape
    )
    values = np.hstack([raster.read(band, window=box).ravel() for box in product(rows, columns)])
    shown = values[values > 0]
    return not len(shown) or bool((shown == shown.max()).mean() > 0.5)


def _plane(path: Path, bands: list[int], i: int, rows: slice) -> np.ndarray:
    with opened(path) as raster:
        return raster.read(bands[i], window=(rows.indices(raster.height)[:2], (0, raster.width)))


def _keyed(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace("_", " "): value.strip("{}[] ") for key, value in tags.items()}


def _rows(array: Tiled, is_packed: bool, rows: slice) -> np.ndarray:
    """From an array of (band, y, x)."""
    values = take_unpacked(array, 1, rows) if is_packed else None
    if values is None:
        bands, height, width = array.shape
        # GDAL keeps the tiles that it decompressed until the file is closed.
        step = array.tile[2] * max(1, MAX_CACHED_VALUES // (bands * math.prod(array.tile[1:])))
        rows, spans = slice(*rows.indices(height)[:2]), pairwise([*range(0, width, step), width])
        parts = [_joined(array.read((slice(None), rows, slice(*span))), 0) for span in spans]
        values = _joined(parts, 2)
    return values.transpose(1, 2, 0)


def _joined(pieces: Iterable[np.ndarray], axis: int) -> np.ndarray:
    first, *others = pieces
    return np.concatenate([first, *others], axis) if others else first


def _pieces(path: Path, bands: list[int], mask: int | None, box: Box) -> Iterator[np.ndarray]:
    """The box whole, or a few bands at a time if it is one very large tile.

    GDAL holds such a tile packed and unpacked. Its cache and our copy would double that.
    """
    window, wanted = tuple((span.start, span.stop) for span in box[1:]), bands[box[0]]
    pixels = math.prod(stop - start for start, stop in window)
    with opened(path) as raster:
        in_one_tile = all(
            start // side == (stop - 1) // side
            for (start, stop), side in zip(window, raster.block_shapes[0], strict=True)
        )
        large = in_one_tile and raster.driver == "GTiff" and pixels * len(wanted) > LARGE_TILE
        step = max(1, LARGE_TILE // 4 // pixels) if large else len(wanted)
        if masked := mask is not None:
            read = raster.read_masks if mask == OWN_MASK else raster.read
            missing = read(mask or bands[0], window=window) == 0
        for first in range(0, len(wanted), step):
            with small_cache() if large else nullcontext():
                some = wanted[first : first + step]
                values = raster.read(some, window=window, out_dtype="f4" if masked else None)
            if masked:
                values[:, missing] = np.nan
            yield values
