"""The measured spectrum of each pixel that the report shows, and the model's fit to it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from ...data.covariates import packed
from ...data.inputs import DIMS, as_cube, bands_of, on_bands
from ..sampling import Sampler, shown_pixels
from ..workers import Blocks

if TYPE_CHECKING:
    from ...idnet import IDNet

MEAN_MIXTURE = (
    "The report was written without the model, or without its covariates, so the line is only "
    "these fractions' linear mixture of the mean spectra."
)
UNREFINED = "The fit is the model's first one, made before any refinement or help from neighbours."


class PixelSpectra:
    """The fit is the result's `reconstruction`, or else the net's, or else a plain mixture."""

    def __init__(
        self, result: xr.Dataset, cube: xr.DataArray, net: IDNet | None, step: int, scratch: Path
    ) -> None:
        shown, self.bands = shown_pixels(cube, step), bands_of(result.spectra)
        cube = on_bands(as_cube(cube), self.bands)
        needed = {} if net is None else net.parts.covariates.widths
        usable = "reconstruction" not in result and set(needed) <= set(cube.coords)
        usable &= net is not None and net.parts.bands == len(self.bands)
        self.net = net if usable else None
        if self.net is not None:
            cube = self.net._cube(cube)  # without any values that its noise masks
        arrays = {"shown_data": packed(cube, needed if usable else ())}
        if "reconstruction" in result:
            arrays["shown_fit"] = result.reconstruction.transpose(*DIMS)
        self.samplers = {name: Sampler(array, shown, scratch) for name, array in arrays.items()}
        self.carriers = {k: one.carrier() for k, one in self.samplers.items() if one.array.chunks}
        self.nbytes = sum(sampler.nbytes for sampler in self.samplers.values())
        self.is_models = self.net is not None or "reconstruction" in result
        settings = json.loads(result.attrs.get("settings", "{}"))
        self.caveat = "" if self.is_models else MEAN_MIXTURE
        if self.net is not None and (settings.get("refine") or settings.get("spatial")):
            self.caveat = UNREFINED

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for sampler in self.samplers.values():
            sampler.file.close()

    def taken_from(self, blocks: Blocks) -> Blocks:
        """The blocks of a result with the `carriers` among its maps, as they would be without."""
        for rows, block in blocks:
            for name in self.carriers:
                self.samplers[name].add(block[name].values)
            yield rows, block.drop_vars(self.carriers)

    def read(self, which: np.ndarray, overview: xr.Dataset) -> np.ndarray:
        """(2, pixel, band): measured and fitted, for pixels of the overview, counted along rows."""
        data = self.samplers["shown_data"].read(which)
        if "shown_fit" in self.samplers:
            fit = self.samplers["shown_fit"].read(which)
        elif self.net is not None:
            from ...inference.moments import reconstruction  # which imports torch

            fit = reconstruction(self.net.parts, data)
        else:
            places = np.divmod(which, overview.sizes["x"])
            spectra = overview.spectra.transpose("endmember", "band").values
            fit = overview.abundance.values[places] @ spectra
            if "illumination" in overview:
                fit *= overview.illumination.values[places][:, None]
        return np.stack([data[:, : len(self.bands)], fit])
