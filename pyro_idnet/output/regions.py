"""regions.csv: each material's area in each region, or its change, in units of the ground."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..data.inputs import as_cube
from ..data.regions import on_cube
from ..io.region import OUTSIDE
from .tables import ENDS, as_text

if TYPE_CHECKING:
    from ..idnet import IDNet

REGIONS = "regions.csv"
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


def areas_table(
    net: IDNet, regions: xr.DataArray, *dates: xr.DataArray, spatial: bool, refine: bool = False
) -> list[list[str]]:
    """The rows of regions.csv: the areas in one cube, or their change between two."""
    if len(dates) == 1:
        found = net.area(dates[0], regions, spatial=spatial, refine=refine)
    else:
        found = net.change(dates[0], dates[1], regions, spatial=spatial)
    return region_table(found, regions, dates[0])


def region_table(found: xr.Dataset, regions: xr.DataArray, cube: xr.DataArray) -> list[list[str]]:
    """The titles and rows, from what `net.area` or `net.change` found in `read_regions`' regions.

    A region without data keeps one row, with no figures, so that none goes missing unseen.
    """
    name = "area" if "area" in found else "change"
    numbers, counts = np.unique(regions.values, return_counts=True)
    unit, size, spread = _pixel_sizes(cube, regions.values, numbers)
    place = {number: i for i, number in enumerate(numbers.tolist())}
    found = found.reindex(region=numbers, fill_value={"pixels": 0}).transpose("region", "endmember")
    figures = np.stack([found[name + end].values for end in ENDS], -1) * size[:, None, None]
    materials, pixels = [as_text(str(x)) for x in found.endmember.values], found.pixels.values

    rows = [["region", "material", *(name + end for end in ENDS), "unit"]]
    rows[0] += ["region_area", "pixels", "remarks", *(f"percent{end}" for end in ENDS)]
    for number, title in regions.attrs["names"].items():
        remarks = [regions.attrs["remarks"][number]] if number in regions.attrs["remarks"] else []
        if (i := place.get(number)) is not None:
            remarks += _remarks(pixels[i], counts[i], spread[i], both=name == "change")
        title, remark = as_text(title), " ".join(remarks)
        if i is None or not pixels[i]:
            rows.append([title, "", *[""] * len(ENDS), unit, "0", "0", remark, *[""] * len(ENDS)])
            continue
        whole = [unit, f"{pixels[i] * size[i]:.7g}", str(pixels[i]), remark]
        for material, values in zip(materials, figures[i], strict=True):
            percent = (_cell(100 * value / (pixels[i] * size[i]), 5) for value in values)
            rows.append([title, material, *(_cell(value, 7) for value in values), *whole, *percent])
    return rows


def _cell(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def _pixel_sizes(
    cube: xr.DataArray, regions: np.ndarray, numbers: np.ndarray
) -> tuple[str, np.ndarray, np.ndarray]:
    """The unit, and each region's mean pixel in it, with the spread of their sizes."""
    from ..io.zones.ground import pixel_sizes  # only now, since it loads shapely

    if (sizes := pixel_sizes(cube, regions, numbers)) is None:
        return "pixels", np.ones(len(numbers)), np.zeros(len(numbers))
    if sizes.image < HECTARE:
        return "m2", sizes.mean, sizes.spread
    return "ha", sizes.mean / HECTARE, sizes.spread


def _remarks(with_data: int, pixels: int, spread: float, both: bool) -> Iterator[str]:
    if with_data < pixels:
        when = " on one date or both" if both else ""
        yield f"Left out, for lack of data{when}: {pixels - with_data:,} of its {pixels:,} pixels."
    if spread > MAX_SPREAD:
        yield f"Its pixels differ in size by {spread:.0%}, and each counts as their mean."
