"""The questions about several dates, from the cubes to a finished Dataset."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import xarray as xr

from ..data.covariates import packed
from ..data.regions import on_cube
from ..data.stacks import Stack
from ..errors import InputError
from ..fitting.fit import Fit
from ..fitting.isolation import isolated
from ..inference.intervals import check_level
from ..io.dates import labels
from ..parts import Calibration, Dynamics
from ..posterior import Posterior
from . import change, maps, series, trends
from .date_checks import checked
from .dating import Dates, Learned, as_program, learn_dates


class OverTime(NamedTuple):
    fit: Fit
    made: Callable[[bool, bool], Posterior]  # from `spatial` and `refine`
    seed: int
    preset: str

    def series(
        self, stack: Stack, regions: Any, level: float, parts: tuple[Any, Any], *how: bool
    ) -> xr.Dataset:
        regions, level = on_cube(regions, stack.cubes[0]), check_level(level)
        dates = self._dates(stack.cubes, stack.years, parts[0], parts[1] or Dynamics())
        with isolated(self.seed, self.fit.parts.device):
            learned = self._learned(dates, *how)
            checks = checked(self.fit, learned, labels(stack.times), self.preset)
            if regions is not None:
                years = torch.tensor(stack.years)
                found = trends.of_areas(self.fit, learned, dates.cubes, regions, years, level)
        if regions is None:
            found = series.of_pixels(self.fit, dates.cubes, learned.dated, level)
            found = found.assign_coords(maps.places(self.fit, stack.cubes[0]))
        return found.assign(checks).assign_attrs(checks.attrs).assign_coords(time=stack.times)

    def change(
        self, cubes: list[xr.DataArray], regions: Any, level: float, calibration: Any, *how: bool
    ) -> xr.Dataset:
        regions, level = on_cube(regions, cubes[0]), check_level(level)
        dates = self._dates(cubes, None, calibration, None)
        with isolated(self.seed, self.fit.parts.device):
            learned = self._learned(dates, *how)
            checks = checked(self.fit, learned, ["before", "after"], self.preset).attrs
            if regions is not None:
                found = change.of_areas(self.fit, learned, dates.cubes, regions, level)
                return found.assign_attrs(checks)
        found = change.of_pixels(self.fit, dates.cubes, learned.dated, level)
        return found.assign_coords(maps.places(self.fit, cubes[0])).assign_attrs(checks)

    def program(self, stack: Stack, places: int, parts: tuple[Any, Any]) -> Callable[[], Any]:
        dates = self._dates(stack.cubes, stack.years, parts[0], parts[1] or Dynamics())
        with isolated(self.seed, self.fit.parts.device):
            return as_program(dates, self._learned(dates, False, False), places)

    def _dates(
        self, cubes: list[xr.DataArray], years: Any, calibration: Any, dynamics: Any
    ) -> Dates:
        if not isinstance(calibration, Calibration | None) or not isinstance(
            dynamics, Dynamics | None
        ):
            raise InputError(
                "Give instances of the parts, such as dynamics=idn.parts.Dynamics() and "
                "calibration=idn.parts.Calibration()."
            )
        data = [packed(cube, self.fit.parts.covariates.widths) for cube in cubes]
        return Dates(data, years, calibration or Calibration(), dynamics)

    def _learned(self, dates: Dates, spatial: bool, refine: bool) -> Learned:
        return learn_dates(self.fit, dates, self.made, spatial, refine, self.seed)
