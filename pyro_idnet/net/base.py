"""What every question needs: the fit, its posterior, and cubes as the model takes them."""

import operator
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..data.covariates import packed, widths, with_covariates
from ..data.inputs import as_cube, on_bands
from ..errors import InputError
from ..fitting.fit import Fit
from ..parts import Parts
from ..posterior import Posterior, posterior_of
from ..posterior.guided import OwnGuide
from ..settings import Settings


class Fitted:
    preset: str
    seed: int
    settings: Settings
    device: torch.device
    _fitted: Fit | None
    _own_guide: OwnGuide | None

    @property
    def parts(self) -> Parts:
        """The fitted `prior`, `endmembers`, `mixing`, `noise` and `encoder`."""
        return self._fit.parts

    @property
    def notes(self) -> list[str]:
        """What the fit found and decided, a line each."""
        own = self._own_guide
        return self._fit.notes + ([f"The abundances are from the guide {own.name}."] if own else [])

    @property
    def _fit(self) -> Fit:
        if self._fitted is None:
            raise InputError("This IDNet is not fitted yet. Call fit(cube) first.")
        return self._fitted

    def _posterior(self, spatial: bool, refine: bool, parts: Parts | None = None) -> Posterior:
        groups = self._fit.groups
        return posterior_of(
            parts or self.parts, groups, self.seed, spatial, refine, self._own_guide
        )

    def _cube(self, data: Any, covariates: Any = None) -> xr.DataArray:
        cube = on_bands(with_covariates(as_cube(data), covariates), self._fit.bands)
        wanted = self.parts.covariates.widths
        for name, width in widths(cube, wanted).items():
            if width != wanted[name]:
                raise InputError(
                    f"The covariate {name} has {width} values for each pixel, and the fit had "
                    f"{wanted[name]}. Give it in the shape that it had then."
                )
        return self._fit.likelihood.applied(cube) if self._fit.likelihood else cube

    def _data(self, data: Any, covariates: Any = None) -> xr.DataArray:
        return packed(self._cube(data, covariates), self.parts.covariates.widths)


def whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= value < 2**63:
        raise InputError(f"{name} is {value!r}. Give a whole number that is not negative.")
    return operator.index(value)
