"""Regions from a raster with a whole number for each zone."""

import math
from collections import Counter

import numpy as np
import xarray as xr

from ...errors import InputError
from ..labels.averaging import Overlay, Window, lengths
from ..labels.legend import UNLABELLED
from ..labels.maps import laid_over
from ..labels.names import key
from ..labels.raster import MAX_READ_VALUES, Raster
from ..labels.records import MAX_RECORDS, quoted
from ..labels.tiles import spans
from .zoning import OUTSIDE, Region, Zoning, check_region_count, unzoned

MAX_CELLS = 2**30
MAX_NUMBER = 2**53  # beyond it, a float can't tell whole numbers apart


def from_zones(raster: Raster, frame: xr.DataArray, notes: list[str]) -> Zoning:
    if len(raster.bands) != 1:
        raise InputError(
            f"{raster.path} has {len(raster.bands)} bands. Give one band, with a whole number for "
            "each zone."
        )
    if math.prod(raster.grid.shape) > MAX_CELLS:
        raise InputError(f"{raster.path} has over {MAX_CELLS:,} cells. Clip it to the image.")
    overlay, window = laid_over(raster, frame, notes)
    everywhere, under_image = _census(raster, window)
    check_region_count(raster.path, len(under_image))
    # With a margin of one pixel, which shows the zones that go on beyond the image.
    padded = _at_centres(raster, overlay, max(everywhere, default=0))
    margin = set(np.concatenate([padded[0], padded[-1], padded[:, 0], padded[:, -1]]).tolist())

    regions, cells = {}, _cells_in_a_pixel(overlay)
    for number, name in _names(raster, sorted(everywhere), notes).items():
        region = regions[number] = Region(name, under_image[number] / cells)
        if region.size and (number in margin or under_image[number] < everywhere[number]):
            region.size = None
            region.remarks.append("Part of it lies outside the image, and is not counted.")
    return Zoning(overlay.grid, padded[1:-1, 1:-1], regions)


def _blank_classes(raster: Raster) -> list[int]:
    return [n for n, name in raster.categories.items() if key(name) and key(name) in UNLABELLED]


def _read(raster: Raster, rows: slice, columns: slice) -> np.ndarray:
    values = raster.read(rows, columns)[..., 0]
    is_zone = (values >= 0) & (values != raster.nodata) & ~np.isin(values, _blank_classes(raster))
    values = np.where(is_zone, values, OUTSIDE)
    if (wrong := (values != np.floor(values)) | (values >= MAX_NUMBER)).any():
        raise InputError(
            f"{raster.path} holds {values[wrong][0]:g}, which is not the number of a zone. Give "
            "whole numbers, and declare any value that means no data."
        )
    return values.astype(np.int64)


def _census(raster: Raster, window: Window) -> tuple[Counter[int], Counter[int]]:
    """Each zone's cells, in the whole raster and in the window."""
    (height, width), everywhere, inside = raster.grid.shape, Counter[int](), Counter[int]()
    for rows in spans(slice(0, height), max(1, MAX_READ_VALUES // width)):
        for columns in spans(slice(0, width), MAX_READ_VALUES):
            values = _read(raster, rows, columns)
            shared = tuple(
                slice(max(span.start - own.start, 0), max(span.stop - own.start, 0))
                for span, own in zip(window, (rows, columns), strict=True)
            )
            for counter, part in (everywhere, values), (inside, values[shared]):
                numbers, counts = np.unique(part[part != OUTSIDE], return_counts=True)
                counter.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
            if len(everywhere) > MAX_RECORDS:
                raise InputError(f"{raster.path} has over {MAX_RECORDS:,} zones. Merge or clip it.")
    return everywhere, inside


def _at_centres(raster: Raster, overlay: Overlay, largest: int) -> np.ndarray:
    height, width = overlay.grid.shape
    padded = unzoned((height + 2, width + 2), largest)
    for rows in spans(slice(-1, height + 1), max(1, MAX_READ_VALUES // (4 * width))):
        for pixels, window in overlay.pieces(rows, slice(-1, width + 1), MAX_READ_VALUES):
            centres = overlay.corners(*(np.arange(span.start, span.stop) + 0.5 for span in pixels))
            centres -= [window[1].start, window[0].start]
            held = ((centres >= 0) & (centres < lengths(window)[::-1])).all(-1)
            column, row = centres[held].astype(int).T
            piece = padded[tuple(slice(span.start + 1, span.stop + 1) for span in pixels)]
            piece[held] = _read(raster, *window)[row, column]
    return padded


def _cells_in_a_pixel(overlay: Overlay) -> float:
    middle = (np.array([0, 1]) + size // 2 for size in overlay.grid.shape)
    (origin, right), (below, _) = overlay.corners(*middle)
    (a, b), (c, d) = right - origin, below - origin
    return float(np.nan_to_num(abs(a * d - b * c))) or 1.0


def _names(raster: Raster, numbers: list[int], notes: list[str]) -> dict[int, str]:
    """By the legend, where there is one. Zones that it names alike are kept apart."""
    blank = [raster.categories[number] for number in _blank_classes(raster)]
    also = f", or of the class {quoted(blank)}," if blank else ""
    notes.append(f"Cells with no data or a negative number{also} lie in no region.")
    names = {number: raster.categories.get(number) or str(number) for number in numbers}
    if names.get(0) == "0":
        notes.append("0 was taken as a zone, since the raster doesn't declare it as no data.")
    uses = Counter(names.values())
    return {n: f"{name} ({n})" if uses[name] > 1 else name for n, name in names.items()}
