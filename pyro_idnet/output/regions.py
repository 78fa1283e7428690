"""Tables of each material's area in each region, its change or its trend, in ground units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data.inputs import as_cube
from ..data.regions import on_cube
from ..io.dates import labels
from ..io.region import OUTSIDE
from .tables import ENDS, as_text

REGIONS, SERIES, TRENDS = "regions.csv", "series.csv", "trends.csv"
HECTARE = 10_000  # m²
MAX_SPREAD = 0.02  # by which the sizes of a region's pixels may differ without a remark


def named_regions(regions: xr.DataArray, cube: xr.DataArray) -> xr.DataArray:
    """As `read_regions` gives them, also from a mask or from numbers without names."""
    grid = np.asarray(on_cube(regions, as_cube(cube)))
    grid = np.where(grid, 1, OUTSIDE) if grid.dtype == bool else grid
    names = dict(regions.attrs.get("names", {}))
    names |= {n: str(n) for n in np.unique(grid).tolist() if n != OUTSIDE and n not in names}
    attrs = {"names": names, "remarks": regions.attrs.get("remarks", {})}
    return xr.DataArray(grid, dims=("y", "x"), attrs=attrs)


def region_table(found: xr.Dataset, regions: xr.DataArray, cube: xr.DataArray) -> list[list[str]]:
    """The titles and rows, of the areas, changes or trends in `read_regions`' regions.

    A region without data keeps one row, with no figures, so that none goes missing unseen.
    """
    return _table(found, regions, _sizes(cube, regions.values))


class Sizes(NamedTuple):
    numbers: np.ndarray  # of the regions
    counts: np.ndarray  # of their pixels
    unit: str
    size: np.ndarray  # of each one's mean pixel, in that unit
    spread: np.ndarray  # of its pixels' sizes


def _table(found: xr.Dataset, regions: xr.DataArray, sizes: Sizes) -> list[list[str]]:
    """If `found` counts the pixels that were `seen`, a last column has the others."""
    name = next(name for name in ("area", "change", "trend") if name in found)
    numbers, counts, unit, size, spread = sizes
    place = {number: i for i, number in enumerate(numbers.tolist())}
    found = found.reindex(region=numbers, fill_value={"pixels": 0, "seen": 0})
    found = found.transpose("region", "endmember")
    figures = np.stack([found[name + end].values for end in ENDS], -1) * size[:, None, None]
    materials, pixels = [as_text(str(x)) for x in found.endmember.values], found.pixels.values

    rows = [["region", "material", *(name + end for end in ENDS), "unit"]]
    rows[0] += ["region_area", "pixels", "remarks", *(f"percent{end}" for end in ENDS)]
    filled = pixels - found.seen.values if "seen" in found else None
    rows[0] += [] if filled is None else ["filled_pixels"]
    for number, title in regions.attrs["names"].items():
        remarks = [regions.attrs["remarks"][number]] if number in regions.attrs["remarks"] else []
        if (i := place.get(number)) is not None:
            remarks += _remarks(pixels[i], counts[i], spread[i], both=name == "change")
        title, remark = as_text(title), " ".join(remarks)
        last, blank = (
            [] if filled is None else ["0" if i is None else str(filled[i])],
            [""] * len(ENDS),
        )
        if i is None or not pixels[i]:
            rows.append([title, "", *blank, unit, "0", "0", remark, *blank, *last])
            continue
        whole = [unit, f"{pixels[i] * size[i]:.7g}", str(pixels[i]), remark]
        for material, values in zip(materials, figures[i], strict=True):
            percent = (_cell(100 * value / (pixels[i] * size[i]), 5) for value in values)
            cells = (_cell(value, 7) for value in values)
            rows.append([title, material, *cells, *whole, *percent, *last])
    return rows


def series_tables(
    found: xr.Dataset, regions: xr.DataArray, cube: xr.DataArray
) -> dict[str, list[list[str]]]:
    """series.csv and trends.csv, from what `net.series` found in those regions."""
    sizes = _sizes(cube, regions.values)
    trends = _table(found[[f"trend{end}" for end in ENDS]], regions, sizes)
    areas, rows = found[["seen", *(f"area{end}" for end in ENDS)]], []
    for t, date in enumerate(labels(found.time.values)):
        titles, *own = _table(areas.isel(time=t), regions, sizes)
        rows.append([[row[0], date, *row[1:]] for row in own])
    by_region = [row for dates in zip(*rows, strict=True) for row in dates]
    return {SERIES: [[titles[0], "date", *titles[1:]], *by_region], TRENDS: trends}


def _cell(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def _sizes(cube: xr.DataArray, regions: np.ndarray) -> Sizes:
    from ..io.zones.ground import pixel_sizes  # only now, since it loads shapely

    numbers, counts = np.unique(regions, return_counts=True)
    if (sizes := pixel_sizes(cube, regions, numbers)) is None:
        return Sizes(numbers, counts, "pixels", np.ones(len(numbers)), np.zeros(len(numbers)))
    if sizes.image < HECTARE:
        return Sizes(numbers, counts, "m2", sizes.mean, sizes.spread)
    return Sizes(numbers, counts, "ha", sizes.mean / HECTARE, sizes.spread)


def _remarks(with_data: int, pixels: int, spread: float, both: bool) -> Iterator[str]:
    if with_data < pixels:
        when = " on one date or both" if both else ""
        yield f"Left out, for lack of data{when}: {pixels - with_data:,} of its {pixels:,} pixels."
    if spread > MAX_SPREAD:
        yield f"Its pixels differ in size by {spread:.0%}, and each counts as their mean."
