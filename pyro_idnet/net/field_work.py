"""Scores against labels, plans and audits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.covariates import cubes_with_covariates, packed
from ..data.regions import on_cube
from ..errors import InputError
from ..fitting.isolation import isolated
from ..results import validation
from ..results.audit import audit
from ..results.plan import plan
from .base import Fitted, whole


class FieldWork(Fitted):
    def validate(
        self, cube: Any, labels: Any, *, level: float = 0.9, covariates: Any = None
    ) -> xr.Dataset:
        """Score the estimates and their intervals against known fractions.

        A label that the fit has seen is scored by its estimate from the fit's cross-validation, so
        no label is scored by an estimate that learned from it.

        Args:
            cube: A cube that has the fit's bands, or a list of them.
            labels: Known fractions (y, x, endmember) with NaN elsewhere, as for `fit`. Their names
                must be those of the fit's materials. Without names, they go by order.
            level: The probability that each interval is to hold, between 0 and 1.
            covariates: Arrays on the cube's grid by name, if the fit had any.

        Returns:
            A Dataset with each material's `rmse`, `bias` (estimate minus label), `coverage` (the
            share of labels inside their intervals) and `n_labels`. For each label it has the given
            `abundance`, and the `estimate` from `lower` to `upper`, as (label, endmember).
            `cross_validated` marks the labels that the fit had seen, and `plot_name` names each.

        Example:
            >>> order = idn.metrics.align(result.abundance, scene.abundance)
            >>> scores = net.validate(cube, scene.abundance.values[..., order])
            >>> scores.rmse.dims
            ('endmember',)
        """
        with isolated(self.seed, self.device):
            cubes = [self._data(one) for one in cubes_with_covariates(cube, covariates)]
            found = validation.estimates(self._fit, cubes, self._posterior(False, False), labels)
            return validation.scored(self._fit, found, level)

    def plan(
        self,
        cube: Any,
        n: int | None = None,
        regions: Any = None,
        *,
        within: Mapping[str, float] | None = None,
        seed: int = 0,
        level: float = 0.9,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Draw the plots to visit next, as a probability sample for `audit`.

        A pixel's chance grows with its posterior sd, which narrows the audited areas most.

        Args:
            cube: A cube that has the fit's bands.
            n: The number of plots. Give this or `within`.
            regions: Where plots may fall, as for `area`. Each region gets its share of them.
            within: The wanted half-width of some materials' intervals, as shares of their areas in
                all the regions together, such as `{"grass": 0.05}`. It decides the number of plots.
            seed: Seeds the draw. To draw again until a plan pleases would spoil it.
            level: The probability that those intervals are to hold.
            covariates: Arrays on the cube's grid by name, if the fit had any.

        Returns:
            A row for each `plot`, with its `y_index` and `x_index` in the cube, its coordinates `y`
            and `x`, its `region`, and `inclusion`, the chance that it had of being drawn. `planned`
            and `frame` count the plots and the pixels that they were drawn from. `attrs["area"]`
            and `attrs["margin"]` give each material's total and expected half-width, in pixels.

        Example:
            >>> len(net.plan(cube, 20))
            20
        """
        if (n is None) == (not within) or not isinstance(within, Mapping | None):
            raise InputError('Give either the number of plots, or within={"grass": 0.05}.')
        cube, wanted, seed = (
            self._cube(cube, covariates),
            within or whole("n", n),
            whole("seed", seed),
        )
        data, regions = packed(cube, self.parts.covariates.widths), on_cube(regions, cube)
        data = data.assign_coords({axis: cube[axis].values for axis in "yx"})
        with isolated(self.seed, self.device):
            return plan(
                self._fit, data, self._posterior(False, False), regions, wanted, seed, level
            )

    def audit(
        self,
        cube: Any,
        labels: Any,
        regions: Any = None,
        *,
        design: Any = None,
        level: float = 0.9,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Estimate areas and the map's accuracy from a probability sample of labelled plots.

        The areas are design-based: they hold even where the model is wrong. Plots that the fit
        learned from take their estimates from its cross-validation.

        Args:
            cube: A cube that has the fit's bands.
            labels: The fractions found at the plots, as for `validate`.
            regions: A (y, x) mask or whole numbers, as for `area`.
            design: How the plots were drawn. Give the table from `plan`, or a (y, x) map of strata
                that each had a simple random sample. None is such a sample of each region.
            level: The probability that each interval is to hold, between 0 and 1.
            covariates: Arrays on the cube's grid by name, if the fit had any.

        Returns:
            All that `validate` gives, with each plot weighed by the pixels that it stands for. It
            adds `area`, `area_sd`, `area_lower` and `area_upper` as (region, endmember) in pixels,
            and the same from `area` with the prefix `model_`. `error_matrix` (mapped, endmember)
            has shares of the regions, which give `accuracy`, `users_accuracy` and
            `producers_accuracy`. `unvisited` counts plots without a label, and `attrs["notes"]`
            names them.

        Example:
            >>> order = idn.metrics.align(result.abundance, scene.abundance)
            >>> truth = scene.abundance.values[..., order]
            >>> net.audit(cube, truth, design=net.plan(cube, 20)).area.shape
            (1, 3)
        """
        cube = self._cube(cube, covariates)
        data, regions = packed(cube, self.parts.covariates.widths), on_cube(regions, cube)
        if not isinstance(design, pd.DataFrame):
            design = on_cube(design, cube)
        with isolated(self.seed, self.device):
            found = self._posterior(False, False)
            return audit(self._fit, data, found, labels, regions, design, level)

    def _label_places(self, cube: Any) -> np.ndarray:
        return validation.label_places(self._fit, self._data(cube))
