"""A result reduced to screen size, gathered as its blocks go by."""

import math

import numpy as np
import xarray as xr

MAX_PIXELS, LONGEST_SIDE = 250_000, 2_000
RED_GREEN_BLUE_NM = np.array([640, 550, 465])


def quicklook(cube: xr.DataArray) -> xr.Variable:
    """Three bands to picture the scene by: true colour where the cube has it."""
    bands = (np.array([0.8, 0.5, 0.2]) * cube.sizes["band"]).astype(int)
    if "wavelength" in cube.coords:
        distance = abs(cube.wavelength.values - RED_GREEN_BLUE_NM[:, None])
        if distance.min(1).max() < 50:
            bands = distance.argmin(1)
    values = cube.transpose("y", "x", "band").data[..., bands]
    labels = (
        [f"{nm:.0f} nm" for nm in cube.wavelength.values[bands]]
        if "wavelength" in cube.coords
        else [f"band {band}" for band in cube.band.values[bands]]
    )
    return xr.Variable(("y", "x", "channel"), values, {"long_name": ", ".join(labels)})


class Overview:
    """Keeps every `step`-th row and column. Averaging would hide how pixels differ."""

    def __init__(self, result: xr.Dataset) -> None:
        height, width = result.sizes["y"], result.sizes["x"]
        shrink = max(math.sqrt(height * width / MAX_PIXELS), max(height, width) / LONGEST_SIDE)
        self.step = math.ceil(shrink)
        self.rest = result.drop_dims(["y", "x"])
        self.rest = self.rest.assign_attrs(rows=height, columns=width, step=self.step)
        self.rest.attrs["scene_bands"] = result.quicklook.long_name
        self.pieces: list[xr.Dataset] = []

    def add(self, rows: slice, block: xr.Dataset) -> None:
        kept = block.drop_dims("band", errors="ignore").isel(
            y=slice(-rows.start % self.step, None, self.step), x=slice(None, None, self.step)
        )
        self.pieces.append(kept.copy(deep=True))  # a view would keep the whole block alive

    def dataset(self) -> xr.Dataset:
        return self.rest.assign(xr.concat(self.pieces, "y"))
