"""The class that users hold."""

import copy
import json
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from .data.covariates import cubes_with_covariates, packed, unpacked, widths, with_covariates
from .data.grids import require_same_grid
from .data.inputs import as_cube, on_bands
from .data.regions import on_cube
from .data.stacks import Stack, as_stack, is_stack, labels_by_date
from .errors import InputError
from .fitting import pipeline, storage
from .fitting.beginning import begin
from .fitting.dates import on_typical_date
from .fitting.fit import Fit
from .fitting.groups import Groups
from .fitting.isolation import isolated
from .fitting.problem import Choices, Problem
from .fitting.validation import check_kinds, checked_inference
from .inference.diagnostics import importance_weights
from .parts import (
    Calibration,
    Discrepancy,
    Dynamics,
    Encoder,
    Endmembers,
    Mixing,
    Noise,
    Parts,
    Prior,
    SpatialPrior,
    SpectraPrior,
)
from .parts.missing import without
from .parts.sites import Values, announce_parameters
from .parts.survey import FRACTION_SITE
from .posterior import Posterior, nuts, posterior_of
from .posterior.base import Joint
from .posterior.guided import OwnGuide
from .posterior.whole import by_nuts, check_for_nuts
from .program import traces
from .program.fitted import batch_guide, batch_model
from .program.simulation import simulate
from .results import areas, maps, validation
from .results.audit import audit
from .results.draws import MAX_BYTES, Request, posterior, prior_predictive, valid_pixels
from .results.latents import latent_maps, with_latents
from .results.over_time import OverTime
from .results.plan import plan
from .results.ranks import ranks
from .settings import choose
from .thresholds import TRIAL_PIXELS


class IDNet:
    """Unmixes hyperspectral cubes, with error bars.

    Make one, `fit` it, and then `unmix` that cube or others with the same bands.

    Wherever a method takes a cube or pixels, give a DataArray or an array of
    (rows, columns, bands), or of (pixels, bands). A list of N pixels counts as an image of N rows
    and one column. A NaN is a band that a pixel lacks, and is left out. A pixel with 0 in every
    band, or with under a tenth of the bands or fewer than 3, has no data and gets no answer.

    A part is one assumption of the model, from `pyro_idnet.parts` or of your own. A part left at
    None is the preset's. The fit works on a copy of each, which you find on `parts` afterwards.

    Args:
        n_endmembers: The number of materials, P, from 2 to 40. With None it comes from the library
            or the labels, or else is estimated from the image.
        preset: "default", or "paper" for the model and training of the paper. It chooses the parts
            and the settings that you don't give.
        seed: Seeds the fit and the later draws. Your own random state is left as it was.
        device: "cpu", "cuda" or a torch device. "auto" takes a CUDA GPU if torch finds one.
        prior: The part for p(a), the prior of a pixel's abundances.
        endmembers: The part for p(M | Z), which says how the spectra vary from pixel to pixel.
        mixing: The part that turns abundances and spectra into a pixel without noise.
        noise: The part for the noise about that pixel.
        encoder: The part for q(a | y, M), which approximates the posterior of the abundances.
        label_discrepancy: The part for how labelled fractions differ from the abundances.
        spatial_prior: The part that ties a pixel to its neighbours, where `spatial=True`.
        spectra_prior: The part for the prior of the materials' mean spectra.
        **settings: Fields of `Settings` by name, each in place of the preset's value.

    Attributes:
        n_endmembers: The number of materials. Before a fit, it is the number asked for, or None.
        settings: The `Settings` in force.
        device: The torch device that the net computes on.

    Example:
        >>> net = idn.IDNet(3, mixing=idn.parts.LinearMixing(), epochs=5)
        >>> net.settings.epochs
        5
    """

    def __init__(
        self,
        n_endmembers: int | None = None,
        *,
        preset: str = "default",
        seed: int = 0,
        device: str | torch.device = "auto",
        prior: Prior | None = None,
        endmembers: Endmembers | None = None,
        mixing: Mixing | None = None,
        noise: Noise | None = None,
        encoder: Encoder | None = None,
        label_discrepancy: Discrepancy | None = None,
        spatial_prior: SpatialPrior | None = None,
        spectra_prior: SpectraPrior | None = None,
        **settings: Any,
    ) -> None:
        self.n_endmembers = None if n_endmembers is None else _whole("n_endmembers", n_endmembers)
        self.seed, self.device = _whole("seed", seed), _device(device)
        self.preset, self.settings = preset, choose(preset, settings, self.device.type == "cuda")
        given = {
            "prior": prior,
            "endmembers": endmembers,
            "mixing": mixing,
            "noise": noise,
            "encoder": encoder,
            "label_discrepancy": label_discrepancy,
            "spatial_prior": spatial_prior,
            "spectra_prior": spectra_prior,
        }
        self._chosen = {role: part for role, part in given.items() if part is not None}
        check_kinds(self._chosen)
        self._asked_endmembers = self.n_endmembers
        self._fitted: Fit | None = None
        self._own_guide: OwnGuide | None = None

    def fit(
        self,
        cube: Any,
        *,
        library: Any = None,
        around: Any = None,
        tuples: Any = None,
        labels: Any = None,
        covariates: Any = None,
        progress: bool = False,
        optim: Any = None,
        loss: Any = None,
        label_kind: str | None = None,
    ) -> Self:
        """Learn the materials, the model and the encoder from a sample of the pixels.

        The materials are found in the image, unless one of `library`, `around` and `tuples` gives
        them. Another call starts afresh.

        Args:
            cube: A cube, a list of cubes from one sensor, or a stack of (time, y, x, band). At most
                `sample_size` of their pixels are trained on. A stack is fitted as it would be on
                its typical date, which suits `series`.
            library: Known spectra, from `read_library` or as (spectra, bands) numbers on the cube's
                bands. If `n_endmembers` is more than it has, the rest are found in the image. If
                that is fewer, or the library has over 40 materials, those that the image shows are
                chosen from it.
            around: Spectra in the same form, which serve only as centres. Each material is learned
                from the image's own pixels that lie nearest to its centre in angle.
            tuples: Labelled arrays (y, a, M) of pixels (N, L), their abundances (N, P), and their
                spectra (N, P, L) or (P, L), as in the paper's supervised terms.
            labels: The known fractions of some pixels, as (y, x, endmember) from 0 to 1 with NaN
                elsewhere, such as `read_labels` gives. They correct the estimates and their
                intervals, and name materials that have no names. For a list of cubes give a list,
                with None for a cube that has none. For a stack give them a coordinate `time`.
            covariates: Arrays of (y, x) or (y, x, band) by name, for the parts that name them in
                their `forward`. The cube's own coordinates serve too. For a list of cubes give a
                list.
            progress: Whether to show a progress bar.
            optim: One of Pyro's optimisers or schedulers, to take the steps of the epochs in place
                of Adam. A scheduler steps after each epoch.
            loss: One of Pyro's ELBOs, or a function of a model, a guide and a batch of pixels that
                gives a loss. It takes the place of the objective's first term.
            label_kind: How the labels were chosen. "plots" fell at random, or were chosen by their
                spectra. "pure" points were picked for being pure, and join the library instead of
                correcting the estimates. None takes labels as "pure" if hardly any is a mixture.

        Returns:
            This net, fitted. Its `notes` say what the fit decided.

        Raises:
            InputError: The data or the arguments can't be used.
            TrainingError: The fit diverged.

        Example:
            >>> net = idn.IDNet().fit(cube, library=scene.spectra.values)
            >>> net.n_endmembers
            3
        """
        inference = checked_inference(optim, loss)
        with isolated(self.seed, self.device, one_thread=self.preset == "default"):
            posed = partial(Problem, self._choices, library=library, around=around, tuples=tuples)
            if is_stack(cube):
                stack = as_stack(cube, covariates)
                labels = labels_by_date(labels, stack)
                problem = on_typical_date(partial(posed, covariates=None), stack)
            else:
                problem = posed(cube, covariates=covariates)
            self._fitted = pipeline.fit(problem, labels, label_kind, inference, progress)
        self.n_endmembers = len(self._fitted.names)
        return self

    def prior_predictive(
        self,
        cube: Any,
        draws: int = 100,
        *,
        pixels: int = 50,
        library: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Draw what the model expects before any training, to set beside the cube's own pixels.

        The net need not be fitted, and is not changed.

        Args:
            cube: Gives the start, which is the first spectra, the noise and the sizes of the
                priors.
            draws: The number of scenes to draw.
            pixels: The number of pixels in each of them, and of the cube's pixels beside them.
            library: Known spectra, as for `fit`. With None the materials are found in the cube.
            covariates: Arrays on the cube's grid by name, as for `fit`.

        Returns:
            ArviZ's groups `prior`, `prior_predictive` and `observed_data`, in the same kind of
            object as `posterior` gives.

        Example:
            >>> before = idn.IDNet(3).prior_predictive(cube, draws=20)
            >>> before.prior_predictive["y"].shape  # chain, draw, pixel, band
            (1, 20, 50, 40)
        """
        with isolated(self.seed, self.device):
            problem = Problem(self._choices, cube, library, None, None, covariates)
            begun, size = begin(problem), max(_whole("pixels", pixels), 1)
            rows = np.hstack([begun.sample.pixels[:size], begun.sample.covariates[:size]])
            missing = torch.as_tensor(begun.sample.missing)
            data = without(torch.as_tensor(rows), missing).to(self.device)
            return prior_predictive(begun.parts, begun.materials.names, problem.bands, data, draws)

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
        require_same_grid(before, after)
        pair = covariates if isinstance(covariates, list | tuple) else [covariates] * 2
        cubes = cubes_with_covariates([as_cube(before), as_cube(after)], pair)
        cubes = [self._cube(cube) for cube in cubes]
        return self._over_time.change(cubes, regions, level, calibration, spatial, refine)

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
        stack, parts = self._stack(stack, covariates), (calibration, dynamics)
        return self._over_time.series(stack, regions, level, parts, spatial, refine)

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
        stack, places = self._stack(stack, covariates), max(_whole("places", places), 1)
        return self._over_time.program(stack, places, (calibration, dynamics))

    def regroup(self, groups: Mapping[str, Any]) -> Self:
        """Name materials, or merge several into one, without a new fit.

        A merged material's fraction is the sum of its members', in every draw of the posterior. So
        two materials that pass for each other are known better together than apart.

        Args:
            groups: Each new name, with the material or the list of materials that it stands for.
                Give those by name, or by number: 3 is "material 3", or else the third.

        Returns:
            A new net, whose other materials are as they were. It shares its `parts` with this one,
            and they, `model` and `guide` still have the materials that were fitted.

        Example:
            >>> merged = net.regroup({"bare": [1, 3], "water": "material 2"})
            >>> merged.unmix(cube).endmember.values.tolist()
            ['bare', 'water']
        """
        regrouped = self._fit.groups.regrouped(groups)
        with isolated(self.seed, self.device):
            drawn = simulate(self.parts, 1, TRIAL_PIXELS, traces.scene_medians(self.parts))
        regrouped = regrouped._replace(shares=drawn["a"].mean((0, 1, 2)).tolist())
        notes = [*self._fit.notes, *regrouped.changes(self._fit.groups)]
        net = copy.copy(self)
        net._fitted = replace(self._fit, regrouping=regrouped, notes=notes)
        net.n_endmembers = len(regrouped.names)
        return net

    def with_guide(
        self, guide: Any, pixels: Any = None, *, steps: int = 300, learning_rate: float = 0.05
    ) -> Self:
        """Let a guide of your own give each pixel's abundances, in place of the encoder.

        The maps, areas, changes and draws then come from it. The scene-wide sites keep the fit's
        posterior, and `refine=True` still samples under the model. A guide is code, so `save`
        leaves it out: call this again after `load`.

        Args:
            guide: A class from `pyro.infer.autoguide`, or a `functools.partial` of one. It is
                trained anew on the pixels of each question, in coordinates in which the encoder's
                guess is about standard normal. Or a guide of `model` that you have trained.
            pixels: The (N, L) pixels that a trained guide is of, if it has parameters for each, as
                an autoguide does. Only those can then be asked about.
            steps: How many steps of SVI a class is trained for.
            learning_rate: Its first learning rate, which falls to a twentieth. The weights of a
                flow's network take a tenth of it.

        Returns:
            A new net, which shares its fit with this one.

        Example:
            >>> from pyro.infer.autoguide import AutoNormal
            >>> net.with_guide(AutoNormal, steps=20).unmix(cube[:2, :2]).abundance.shape
            (2, 2, 3)
        """
        if pixels is not None:
            pixels = on_bands(as_cube(pixels), self._fit.bands)
            pixels = np.asarray(pixels, np.float32).reshape(-1, self.parts.bands)
        elif isinstance(guide, AutoGuide):
            raise InputError("An autoguide knows only the pixels that trained it. Give them too.")
        own = OwnGuide(guide, _whole("steps", steps), learning_rate, pixels)
        if not callable(guide) or not learning_rate > 0:
            raise InputError("Give a class of autoguide or a trained guide, and a rate above 0.")
        if self.parts.has_zeros and not own.is_trained:
            raise InputError("No autoguide draws the exact zeros of this prior. Use refine=True.")
        net = copy.copy(self)
        net._own_guide = own
        return net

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
            within or _whole("n", n),
            _whole("seed", seed),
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

    def posterior(
        self,
        cube: Any,
        draws: int = 500,
        *,
        sites: Sequence[str] | None = None,
        predictive: bool = True,
        max_bytes: float = MAX_BYTES,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
        statistic: Callable[[np.ndarray], np.ndarray] | None = None,
        method: str = "guide",
        chains: int = 4,
        warmup: int = 300,
    ) -> Any:
        """Draw from the joint posterior, in the layout that ArviZ reads.

        Args:
            cube: The pixels to draw for, which are usually a small crop. Those with data become the
                axis `pixel`, whose coordinates `y_index` and `x_index` place them in `cube`.
            draws: The number of draws in a chain. The guide's are independent, and make one.
            sites: The names of the latents to keep, such as "abundance". None keeps each pixel's
                latents and those of your own parts. Ask by name for `pixel_spectra`, and for the
                scene's `spectra`, `concentration`, `noise_sd` and the other keys of `parts.sites`.
            predictive: Whether to add the group `posterior_predictive`. Its `y` is a new noisy
                spectrum for each pixel, drawn given each posterior draw of the latents.
            max_bytes: The most memory that the draws may take. A larger request is refused.
            spatial: Whether neighbours inform each other, as for `unmix`.
            refine: Whether to sample each pixel's posterior under the model, as for `unmix`.
            covariates: Arrays on the cube's grid by name, if the fit had any.
            statistic: A function that reduces (..., band) spectra to a number each, such as
                `lambda y: y.mean(-1)`. The observed and the predictive `y` are then that number,
                and each replica has latents of its own, as `az.loo_pit` needs.
            method: "guide", or "nuts" to sample the whole model on at most 512 pixels, with its
                scene-wide sites free. That takes minutes, and shows its progress in a terminal.
            chains: The number of chains of NUTS.
            warmup: The number of steps that tune each of them before its draws are kept.

        Returns:
            An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1. Its groups are
            `posterior`, `prior`, `posterior_predictive`, `observed_data`, `log_likelihood` and
            `log_prior`, and with NUTS `sample_stats`. The log likelihood is each pixel's density
            given the scene-wide latents, with the pixel's own latents integrated out. The log prior
            is that of each scene-wide site.

        Example:
            >>> trace = net.posterior(cube[:2, :2], draws=50)
            >>> trace.posterior["abundance"].shape  # chain, draw, pixel, endmember
            (1, 50, 4, 3)
        """
        data, found = self._data(cube, covariates), self._posterior(spatial, refine)
        if method == "guide":
            sampler, chains = found.joint, 1
        elif method == "nuts" and not spatial and not refine:
            check_for_nuts(self.parts, data.shape[0] * data.shape[1])
            chains, warmup = max(_whole("chains", chains), 1), _whole("warmup", warmup)

            def sampler(data: Tensor, valid: Tensor, draws: int) -> Joint:
                return by_nuts(self.parts, data, draws, chains, warmup)
        else:
            raise InputError('Give method="guide", or method="nuts" without spatial and refine.')
        asked = Request(draws, chains, sites, predictive, statistic, max_bytes)
        with isolated(self.seed, self.device):
            return posterior(self._fit, data, found, sampler, asked)

    def sbc(
        self,
        scenes: int = 20,
        pixels: int = 100,
        draws: int = 99,
        *,
        refine: bool = False,
        refit: bool = False,
    ) -> xr.Dataset:
        """Check the inference by simulation-based calibration, on scenes drawn from the model.

        Where the posterior is right, the truth is equally likely to have any rank among its draws.
        That says nothing of whether the model suits your image. Labels are left out.

        Args:
            scenes: The number of scenes to simulate.
            pixels: The number of pixels in each.
            draws: The number of posterior draws that each true value is ranked among.
            refine: Whether to check the refined posterior, and not the guide's.
            refit: Whether to check the scene-wide sites too. Each scene then draws them from their
                priors, and gets a fit of its own. Otherwise it draws them from this fit.

        Returns:
            A Dataset with the ranks of each latent, from 0 to `draws`, for `plots.ranks`.

        Example:
            >>> net.sbc(scenes=2, pixels=5).abundance.dims
            ('scene', 'pixel', 'endmember')
        """
        shape = _whole("scenes", scenes), _whole("pixels", pixels), _whole("draws", draws)
        if min(shape) < 1:
            raise InputError("Ask for at least one scene, one pixel and one draw.")
        groups, own = Groups.of_each(self._fit.names), self._own_guide
        made = partial(posterior_of, groups=groups, seed=self.seed, refine=refine, guide=own)
        with isolated(self.seed, self.device):
            return ranks(self._fit, made, shape, self.settings if refit else None)

    def compare_with_nuts(
        self,
        pixels: Any,
        draws: int = 400,
        *,
        warmup: int = 100,
        progress: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Draw a few pixels' abundances from the guide, and by NUTS on the same model.

        NUTS, the No-U-Turn Sampler, is slow but tends to the exact posterior, so it shows what the
        guide misses. In both, scene-wide latents stand at their medians, and the correction from
        labels is left out.

        Args:
            pixels: A cube or a list of at most 512 pixels.
            draws: The number of draws from each.
            warmup: The number of steps that tune NUTS before its draws are kept.
            progress: Whether to show the progress bar of NUTS.
            covariates: Arrays on the grid of `pixels` by name, if the fit had any.

        Returns:
            A Dataset of `guide` and `nuts`, each (draw, pixel, endmember), for
            `plots.guide_against_nuts`.

        Example:
            >>> comparison = net.compare_with_nuts(cube[0, :2], draws=10, warmup=10)
            >>> comparison.nuts.shape
            (10, 2, 3)
        """
        cube = self._data(pixels, covariates)
        check_for_nuts(self.parts, cube.shape[0] * cube.shape[1])
        y, coords = valid_pixels(cube, self.parts)
        with isolated(self.seed, self.device):
            pair = nuts.guide_and_nuts(self.parts, y, draws, warmup, progress)
        groups, dims = self._fit.groups, ("draw", "pixel", "endmember")
        guided, exact = ((dims, groups.summed(a.cpu().numpy())) for a in pair)
        return xr.Dataset({"guide": guided, "nuts": exact}, coords | {"endmember": groups.names})

    def log_evidence(self, pixels: Any, draws: int = 256, *, covariates: Any = None) -> np.ndarray:
        """Estimate log p(y) of each pixel, by importance sampling from the guide.

        Args:
            pixels: A cube or a list of pixels, with the fit's bands.
            draws: The number of importance draws for each pixel. The estimate is too low on
                average, and less so with more draws.
            covariates: Arrays on the grid of `pixels` by name, if the fit had any.

        Returns:
            An (N,) array in nats, for the pixels that have data, row by row.

        Example:
            >>> net.log_evidence(cube[:2, :2]).shape
            (4,)
        """
        y, _ = valid_pixels(self._data(pixels, covariates), self.parts)
        with isolated(self.seed, self.device):
            log_weights = importance_weights(self.parts, y, draws).double()
        return (log_weights.logsumexp(0) - math.log(draws)).cpu().numpy()

    def simulate(self, pixels: int, *, seed: int = 0) -> xr.Dataset:
        """Draw pixels from the fitted model, with its scene-wide latents at their medians.

        Args:
            pixels: The number of pixels to draw.
            seed: Seeds the draws.

        Returns:
            A Dataset of the spectra `y` (pixel, band) and their true `abundance`
            (pixel, endmember). Any covariates are its coordinates.

        Example:
            >>> net.simulate(100).y.shape
            (100, 40)
        """
        with isolated(seed, self.device):
            drawn = simulate(self.parts, 1, pixels, traces.scene_medians(self.parts))
        truth = drawn.get(FRACTION_SITE, drawn["a"])
        data, a = (x.cpu().numpy() for x in (self.parts.covariates.joined(drawn), truth))
        y, covariates = unpacked(data[0], self.parts.covariates.widths)
        coords = {name: coord.variable for name, coord in self._fit.bands.coords.items()}
        a = self._fit.groups.summed(a[0, :, 0])
        return xr.Dataset(
            {"y": (("pixel", "band"), y), "abundance": (("pixel", "endmember"), a)},
            coords | covariates | {"endmember": self._fit.groups.names},
        )

    def model(
        self, y: Tensor, covariates: Values | None = None, grid: Tensor | None = None
    ) -> Tensor:
        """Run the fitted model as a Pyro program, for Pyro's own handlers and inference.

        The priors of the scene-wide sites count by these pixels' share of the fitted ones. The
        factor "other_pixels" stands for the rest, so that the ELBOs of batches add up.

        Args:
            y: An (N, L) float32 tensor of pixels on the fit's bands, with NaN for any missing.
            covariates: Tensors by name, each with a row for each pixel, if the fit had any.
            grid: A boolean (rows, columns) tensor that is True at those N pixels, row by row. It
                adds the spatial prior's factor, and the error that neighbours share. With None, the
                pixels are taken alone.

        Returns:
            The value of the site "y", as (N, 1, L).

        Example:
            >>> import pyro, torch
            >>> y = torch.tensor(cube.values[0, :4])
            >>> pyro.poutine.trace(net.model).get_trace(y).nodes["a"]["value"].shape
            torch.Size([4, 1, 3])
        """
        announce_parameters(self.parts)
        grid = None if grid is None else torch.as_tensor(grid, device=self.device)
        return batch_model(self.parts, self._rows(y, covariates), grid)

    def guide(
        self, y: Tensor, covariates: Values | None = None, grid: Tensor | None = None
    ) -> None:
        """Run the fitted guide as a Pyro program. It samples the latent sites of `model`.

        Args:
            y: An (N, L) float32 tensor of pixels on the fit's bands, with NaN for any missing.
            covariates: Tensors by name, each with a row for each pixel, if the fit had any.
            grid: As for `model`. The guide takes each pixel alone even so, and draws the site
                "neighbour_noise" from its prior.

        Example:
            >>> import pyro, torch
            >>> y = torch.tensor(cube.values[0, :4])
            >>> loss = pyro.infer.Trace_ELBO().loss(net.model, net.guide, y)
        """
        announce_parameters(self.parts)
        grid = None if grid is None else torch.as_tensor(grid, device=self.device)
        batch_guide(self.parts, self._rows(y, covariates), grid)

    @property
    def parts(self) -> Parts:
        """The fitted `prior`, `endmembers`, `mixing`, `noise` and `encoder`."""
        return self._fit.parts

    @property
    def notes(self) -> list[str]:
        """What the fit found and decided, a line each."""
        own = self._own_guide
        return self._fit.notes + ([f"The abundances are from the guide {own.name}."] if own else [])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one safetensors file, which holds no code and no pickle.

        Args:
            path: The file to write. One that exists is replaced.

        Example:
            >>> net.save("model.safetensors")
        """
        storage.save(Path(path), self._fit, self.preset, self.settings, self.seed)

    @classmethod
    def load(
        cls, path: str | PathLike[str], device: str | torch.device = "auto", **parts: Any
    ) -> Self:
        """Read a fit that `save` wrote.

        Args:
            path: The safetensors file.
            device: Where the net is to compute, as for `IDNet`. The file is tied to no device.
            **parts: Your own parts by their roles, such as `mixing=Haze()`. One that is left out is
                found by its name among the classes already defined, and is built with its saved
                arguments. Nothing is imported.

        Returns:
            The fitted net.

        Example:
            >>> net.save("model.safetensors")
            >>> idn.IDNet.load("model.safetensors").n_endmembers
            3
        """
        check_kinds(parts)
        with isolated(0, torch.device("cpu")):
            fit, preset, settings, seed = storage.load(Path(path), copy.deepcopy(parts))
        net = cls(
            len(fit.names), preset=preset, seed=seed, device=device, **parts, **vars(settings)
        )
        fit.parts.to(net.device)
        net._fitted, net.n_endmembers = fit, len(fit.groups.names)
        return net

    @property
    def _fit(self) -> Fit:
        if self._fitted is None:
            raise InputError("This IDNet is not fitted yet. Call fit(cube) first.")
        return self._fitted

    @property
    def _choices(self) -> Choices:
        asked = self._asked_endmembers
        return Choices(asked, self.preset, self.settings, self._chosen, self.seed, self.device)

    def _posterior(self, spatial: bool, refine: bool, parts: Parts | None = None) -> Posterior:
        groups = self._fit.groups
        return posterior_of(
            parts or self.parts, groups, self.seed, spatial, refine, self._own_guide
        )

    @property
    def _over_time(self) -> OverTime:
        return OverTime(self._fit, self._posterior, self.seed, self.preset)

    def _stack(self, data: Any, covariates: Any) -> Stack:
        stack = as_stack(data, covariates, fewest=2)
        return stack._replace(cubes=[self._cube(cube) for cube in stack.cubes])

    def _label_places(self, cube: Any) -> np.ndarray:
        return validation.label_places(self._fit, self._data(cube))

    def _rows(self, y: Any, covariates: Values | None) -> Tensor:
        """From arrays on any device."""
        y = y if isinstance(y, Tensor) else torch.tensor(np.asarray(y, np.float32))
        data = self.parts.covariates.rows(y.to(self.device), covariates or {})
        likelihood = self._fit.likelihood
        if likelihood and likelihood.masks:
            counted = torch.as_tensor(likelihood.counted(data.detach().cpu().numpy())).to(data)
            data = torch.cat([counted, data[:, self.parts.bands :]], 1)
        return self.parts.rows(data)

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


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= value < 2**63:
        raise InputError(f"{name} is {value!r}. Give a whole number that is not negative.")
    return operator.index(value)


def _device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"The device is {name!r}. Choose auto, cpu or cuda.")
    if device.type == "cpu":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {name} was asked for, but torch finds no such CUDA GPU. Use cpu or auto."
        )
    if device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    # The first such call loads a library, and fails if Dask's threads make it together.
    torch.linalg.inv(torch.ones(1, 1, device=device))
    return device
