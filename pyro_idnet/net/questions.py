"""Maps, areas, changes and series."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from torch import Tensor

from ..data.covariates import cubes_with_covariates, packed
from ..data.grids import require_same_grid
from ..data.inputs import as_cube
from ..data.regions import on_cube
from ..data.stacks import Stack, as_stack
from ..fitting.isolation import isolated
from ..parts import Calibration, Dynamics
from ..results import areas, maps
from ..results.latents import latent_maps, with_latents
from ..results.over_time import OverTime
from .base import Fitted, whole


class Questions(Fitted):
    def unmix(
        self,
        cube: Any,
        *,
        level: float = 0.9,
        full: bool = False,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
        sites: Sequence[str] = (),
    ) -> xr.Dataset:
        """Estimate each pixel's abundances, with their intervals.

        Args:
            cube: A cube that has the fit's bands. It need not be the one that was fitted.
            level: The probability that each interval is to hold, between 0 and 1.
            full: Whether to add each pixel's `pixel_spectra` (y, x, endmember, band) and its
                `reconstruction` (y, x, band). They are P + 1 times as large as the cube.
            spatial: Whether neighbours inform each other, as far as the fit found the maps to be
                smooth. Otherwise each pixel is taken alone.
            refine: Whether to sample each pixel's posterior under the model, which is far slower.
                Otherwise the encoder approximates it.
            covariates: Arrays on the cube's grid by name, if the fit had any.
            sites: Further latents of a pixel to map, such as one that your own part samples. Each
                gets a mean, an sd and an interval from 256 draws, which is far slower.

        Returns:
            A Dataset, which is lazy for a Dask cube. The posterior mean `abundance`, its
            `abundance_sd`, and the interval from `abundance_lower` to `abundance_upper` are
            fractions of shape (y, x, endmember), with NaN where there is no data. `spectra` is
            (endmember, band), in the cube's units. The other variables are the spectra's spread and
            the checks that `verdict` reads. The manual's page on outputs lists them all.

        Example:
            >>> result = net.unmix(cube, level=0.95)
            >>> result.abundance.dims, result.abundance.shape
            (('y', 'x', 'endmember'), (24, 24, 3))
        """
        cube = self._cube(cube, covariates)
        posterior = self._posterior(spatial, refine, self.parts.mended())
        result = maps.unmix(self._fit, cube, posterior, level, full)
        if sites:
            data = packed(cube, self.parts.covariates.widths)
            found = self._posterior(spatial, refine)
            latents = latent_maps(self._fit, data, found, sites, level, self.seed)
            result = with_latents(result, latents)
        return result.assign_attrs(
            format_version=maps.FORMAT_VERSION,
            preset=self.preset,
            seed=self.seed,
            settings=json.dumps(vars(self.settings) | {"spatial": spatial, "refine": refine}),
            source=str(cube.attrs.get("source", "")),
            assumptions=str(cube.attrs.get("assumptions", "")),
            notes="\n".join(self.notes),
        )

    def area(
        self,
        cube: Any,
        regions: Any = None,
        *,
        level: float = 0.9,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Add up each material over regions, with an interval that counts the errors pixels share.

        Args:
            cube: A cube that has the fit's bands.
            regions: A (y, x) boolean mask of one region, or whole numbers such as `read_regions`
                gives. Each distinct number but -1 is a region. None is the whole cube. A mask and
                the whole cube get the number 1. Where both have coordinates, each pixel takes the
                region that lies at its centre.
            level: The probability that each interval is to hold, between 0 and 1.
            spatial: Whether neighbours inform each other, as for `unmix`.
            refine: Whether to sample each pixel's posterior under the model, as for `unmix`.
            covariates: Arrays on the cube's grid by name, if the fit had any.

        Returns:
            A Dataset of `area`, `area_sd`, `area_lower` and `area_upper`, each (region, endmember)
            and in pixels. The coordinate `pixels` counts each region's pixels with data.

        Example:
            >>> areas = net.area(cube, result.abundance.isel(endmember=0) > 0.5)
            >>> areas.area.shape
            (1, 3)
        """
        cube = self._cube(cube, covariates)
        data, regions = packed(cube, self.parts.covariates.widths), on_cube(regions, cube)
        with isolated(self.seed, self.device):
            return areas.area(self._fit, data, self._posterior(spatial, refine), regions, level)

    def change(
        self,
        before: Any,
        after: Any,
        regions: Any = None,
        *,
        level: float = 0.9,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
        calibration: Calibration | None = None,
    ) -> xr.Dataset:
        """Estimate how the abundances or the areas changed between two dates.

        A change is after minus before, over the pixels that the model explains on both dates. The
        dates are calibrated against each other, and the errors that they share cancel.

        Args:
            before: The cube of the first date, with the fit's bands.
            after: The cube of the second date, on the same grid.
            regions: A (y, x) mask or whole numbers, as for `area`. None gives each pixel's change.
            level: The probability that each interval is to hold, between 0 and 1.
            spatial: Whether neighbours inform each other, as for `unmix`.
            refine: Whether to sample each pixel's posterior under the model, as for `unmix`.
            covariates: Arrays by name that serve both dates, or a pair with those of each.
            calibration: The part for what each date does to the spectra. None is `Calibration()`.

        Returns:
            A Dataset of `change`, `change_sd`, `change_lower` and `change_upper`. Without regions
            they are fractions of shape (y, x, endmember), and are lazy if either cube is. With
            regions they are (region, endmember), in pixels.

        Example:
            >>> later = cube.roll(x=1)
            >>> net.change(cube, later).change.shape
            (24, 24, 3)
        """
        how = {"calibration": calibration, "spatial": spatial, "refine": refine}
        return self._two_dates(before, after, covariates, **how).change(regions, level)

    def series(
        self,
        stack: Any,
        regions: Any = None,
        *,
        level: float = 0.9,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
        dynamics: Dynamics | None = None,
        calibration: Calibration | None = None,
    ) -> xr.Dataset:
        """Follow the abundances or the areas through any number of dates.

        Each date is calibrated against the others, and a place's dates inform each other. A pixel
        without data, or one that the model can't explain, is filled in from the other dates.

        Args:
            stack: A DataArray of (time, y, x, band) with the fit's bands, such as `read_stack`
                gives, or a list of cubes that each have a coordinate `time`. The dates may be
                uneven. Plain numbers count as years.
            regions: A (y, x) mask or whole numbers, as for `area`. None gives each pixel's series.
            level: The probability that each interval is to hold, between 0 and 1.
            spatial: Whether neighbours inform each other on each date, as for `unmix`.
            refine: Whether to sample each pixel's posterior under the model, as for `unmix`.
            covariates: Arrays by name, with or without a time axis, or a list with each date's.
            dynamics: The part for how fractions move and break. None is `Dynamics()`.
            calibration: The part for what each date does to the spectra. None is `Calibration()`.

        Returns:
            A Dataset in the order of the dates. Without regions it is lazy if the stack is, and has
            `abundance`, `abundance_sd`, `abundance_lower` and `abundance_upper` as (time, y, x,
            endmember), and `p_break`, `filled` and `unexplained` as (time, y, x). With regions it
            has `area` and its sd and ends as (time, region, endmember) in pixels, `trend` and its
            own in pixels a year, and `seen`, the pixels that were not filled in. The variables
            that begin with `date_` are each date's checks, and `verdict` tells what they mean.

        Example:
            >>> import pandas as pd, xarray as xr
            >>> times = pd.Index(pd.date_range("2021-01-01", periods=4, freq="MS"), name="time")
            >>> stack = xr.concat([cube] * 4, times)
            >>> net.series(stack).abundance.shape
            (4, 24, 24, 3)
        """
        parts = {"calibration": calibration, "dynamics": dynamics}
        dates = self._dates(stack, covariates, **parts, spatial=spatial, refine=refine)
        return dates.series(regions, level)

    def series_model(
        self,
        stack: Any,
        places: int = 20,
        *,
        covariates: Any = None,
        dynamics: Dynamics | None = None,
        calibration: Calibration | None = None,
    ) -> Callable[[], Tensor]:
        """Give the modules of time as a Pyro program, for Pyro's own handlers and inference.

        Args:
            stack: The dates, as for `series`.
            places: How many of its places the program is to follow. They also make its one region.
            covariates: Arrays by name, as for `series`.
            dynamics: The part for how fractions move and break, as for `series`.
            calibration: The part for what each date does to the spectra, as for `series`.

        Returns:
            A model without arguments, which returns the (T, places, P) fractions.

        Example:
            >>> import pyro, xarray as xr
            >>> stack = xr.concat([cube] * 3, "time").assign_coords(time=[2020, 2021, 2023])
            >>> "break_2" in pyro.poutine.trace(net.series_model(stack)).get_trace()
            True
        """
        dates = self._dates(stack, covariates, calibration=calibration, dynamics=dynamics)
        return dates.program(max(whole("places", places), 1))

    def _dates(self, data: Any, covariates: Any = None, **how: Any) -> OverTime:
        stack = as_stack(data, covariates, fewest=2)
        return self._over_time(stack._replace(cubes=list(map(self._cube, stack.cubes))), how)

    def _two_dates(self, before: Any, after: Any, covariates: Any = None, **how: Any) -> OverTime:
        require_same_grid(before, after)
        pair = covariates if isinstance(covariates, list | tuple) else [covariates] * 2
        cubes = cubes_with_covariates([as_cube(before), as_cube(after)], pair)
        return self._over_time(list(map(self._cube, cubes)), how)

    def _over_time(self, stack: Stack | list[xr.DataArray], how: dict[str, Any]) -> OverTime:
        fitted = {"fit": self._fit, "made": self._posterior, "preset": self.preset}
        return OverTime(**fitted, seed=self.seed, stack=stack, **how)  # type: ignore[arg-type]
