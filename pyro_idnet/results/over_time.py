"""The questions about several dates, from the cubes to a finished Dataset."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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


@dataclass(kw_only=True)
class OverTime:
    """What the dates share is learned once, and then serves the maps and the regions alike."""

    fit: Fit
    made: Callable[[bool, bool], Posterior]  # from `spatial` and `refine`
    seed: int
    preset: str
    stack: Stack | list[xr.DataArray]  # a list is of two dates that each stand by themselves
    calibration: Calibration | None = None
    dynamics: Dynamics | None = None
    spatial: bool = False
    refine: bool = False

    def __post_init__(self) -> None:
        given = (self.calibration, Calibration), (self.dynamics, Dynamics)
        if not all(isinstance(part, kind | None) for part, kind in given):
            raise InputError(
                "Give instances of the parts, such as dynamics=idn.parts.Dynamics() and "
                "calibration=idn.parts.Calibration()."
            )
        if isinstance(self.stack, Stack):
            cubes, self.times, years = self.stack.cubes, self.stack.times, self.stack.years
            self.names, dynamics = labels(self.times), self.dynamics or Dynamics()
        else:
            cubes, self.names, years, dynamics = self.stack, ["before", "after"], None, None
        self.first = cubes[0]
        data = [packed(cube, self.fit.parts.covariates.widths) for cube in cubes]
        self.dates = Dates(data, years, self.calibration or Calibration(), dynamics)

    def series(self, regions: Any, level: float) -> xr.Dataset:
        regions, level = on_cube(regions, self.first), check_level(level)
        cubes, years = self.dates.cubes, torch.tensor(self.dates.years)
        if regions is None:
            found = self._placed(series.of_pixels(self.fit, cubes, self._learned.dated, level))
        else:
            found = self._summed(trends.of_areas, regions, years, level)
        found = found.assign(self._checks).assign_attrs(self._checks.attrs)
        return found.assign_coords(time=self.times)

    def change(self, regions: Any, level: float) -> xr.Dataset:
        regions, level, cubes = on_cube(regions, self.first), check_level(level), self.dates.cubes
        if regions is None:
            found = self._placed(change.of_pixels(self.fit, cubes, self._learned.dated, level))
        else:
            found = self._summed(change.of_areas, regions, level)
        return found.assign_attrs(self._checks.attrs)

    def program(self, places: int) -> Callable[[], Any]:
        return as_program(self.dates, self._learned, places)

    @cached_property
    def _learned(self) -> Learned:
        with isolated(self.seed, self.fit.parts.device):
            return learn_dates(
                self.fit, self.dates, self.made, self.spatial, self.refine, self.seed
            )

    @cached_property
    def _checks(self) -> xr.Dataset:
        with isolated(self.seed, self.fit.parts.device):
            return checked(self.fit, self._learned, self.names, self.preset)

    def _summed(self, of_areas: Callable[..., xr.Dataset], *question: Any) -> xr.Dataset:
        with isolated(self.seed, self.fit.parts.device):
            return of_areas(self.fit, self._learned, self.dates.cubes, *question)

    def _placed(self, found: xr.Dataset) -> xr.Dataset:
        return found.assign_coords(maps.places(self.fit, self.first))
