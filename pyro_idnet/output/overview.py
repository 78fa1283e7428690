"""A result reduced to what a report can hold, gathered as its blocks go by."""

import itertools
import math

import numpy as np
import xarray as xr

from .rasters import map_grid

MAX_PIXELS = 250_000
MAX_SIDE = 16_000  # of a browser's canvas
MAX_VALUES = 60_000_000  # of the kept pixels' spectra, which take seconds to compress
# A kept pixel takes at most so many bytes of the report for each material, and needs so many more.
PIXEL_BUDGET, BYTES_A_MATERIAL, OTHER_BYTES = 9_200_000, 4, 26
RED_GREEN_BLUE_NM, MAX_COLOUR_SHIFT_NM = np.array([640, 550, 465]), 50


def quicklook(cube: xr.DataArray) -> xr.Variable:
    """Three bands to picture the scene by: true colour where the cube has it."""
    bands, true_colour = (np.array([0.8, 0.5, 0.2]) * cube.sizes["band"]).astype(int), False
    if "wavelength" in cube.coords:
        distance = abs(cube.wavelength.values - RED_GREEN_BLUE_NM[:, None])
        if true_colour := bool(distance.min(1).max() < MAX_COLOUR_SHIFT_NM):
            bands = distance.argmin(1)
    values = cube.transpose("y", "x", "band").data[..., bands]
    labels = (
        [f"{nm:.0f} nm" for nm in cube.wavelength.values[bands]]
        if "wavelength" in cube.coords
        else [f"band {band}" for band in cube.band.values[bands]]
    )
    about = {"scene_bands": ", ".join(labels), "true_colour": true_colour}
    return xr.Variable(("y", "x", "channel"), values, about)


def thinning_step(height: int, width: int, materials: int, bands: int) -> int:
    """The least step between kept rows and columns at which each kept pixel has all its numbers."""
    room = PIXEL_BUDGET // (BYTES_A_MATERIAL * materials + OTHER_BYTES)
    most = min(MAX_PIXELS, MAX_VALUES // bands, room)

    def fits(step: int) -> bool:
        short, long = sorted(math.ceil(side / step) for side in (height, width))
        return short * long <= most and (long <= MAX_SIDE or short == 1)  # a line is folded

    return next(filter(fits, itertools.count(1)))


class Overview:
    """Keeps every `step`-th row and column. Averaging would hide how pixels differ."""

    def __init__(self, result: xr.Dataset) -> None:
        height, width = result.sizes["y"], result.sizes["x"]
        self.step = thinning_step(height, width, result.sizes["endmember"], result.sizes["band"])
        self.rest = result.drop_dims(["y", "x"])
        self.rest = self.rest.assign_attrs(rows=height, columns=width, step=self.step)
        self.rest.attrs |= result.quicklook.attrs
        if grid := map_grid(result):
            self.rest.attrs |= {"transform": list(grid["transform"][:6]), "crs": grid["crs"]}
        if "sample" in result.coords:
            self.rest.coords["sample"] = result["sample"].values[:: self.step]
        self.pieces: list[xr.Dataset] = []

    def add(self, rows: slice, block: xr.Dataset) -> None:
        kept = block.drop_dims("band", errors="ignore").isel(
            y=slice(-rows.start % self.step, None, self.step), x=slice(None, None, self.step)
        )
        self.pieces.append(kept.copy(deep=True))  # a view would keep the whole block alive

    def dataset(self) -> xr.Dataset:
        return self.rest.assign(xr.concat(self.pieces, "y"))
