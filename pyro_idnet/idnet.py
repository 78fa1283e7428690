"""The class that users hold: how it is made, fitted and saved. `net/` has its other methods."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from .data.inputs import as_cube, on_bands
from .data.stacks import as_stack, labels_by_date
from .errors import InputError
from .fitting import pipeline, storage
from .fitting.beginning import begin
from .fitting.dates import on_typical_date
from .fitting.fit import Fit
from .fitting.isolation import isolated
from .fitting.problem import Choices, Problem
from .fitting.validation import check_kinds, checked_inference
from .io.dates import is_stack
from .net.base import whole
from .net.draws import Draws
from .net.field_work import FieldWork
from .net.questions import Questions
from .parts import (
    Discrepancy,
    Encoder,
    Endmembers,
    Mixing,
    Noise,
    Prior,
    SpatialPrior,
    SpectraPrior,
)
from .parts.missing import without
from .parts.sites import Values, announce_parameters
from .posterior.guided import OwnGuide
from .program import traces
from .program.fitted import batch_guide, batch_model
from .program.simulation import simulate
from .results.draws import prior_predictive
from .settings import choose
from .thresholds import TRIAL_PIXELS


class IDNet(Questions, FieldWork, Draws):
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
        self.n_endmembers = None if n_endmembers is None else whole("n_endmembers", n_endmembers)
        self.seed, self.device = whole("seed", seed), _device(device)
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
            begun, size = begin(problem), max(whole("pixels", pixels), 1)
            rows = np.hstack([begun.sample.pixels[:size], begun.sample.covariates[:size]])
            missing = torch.as_tensor(begun.sample.missing)
            data = without(torch.as_tensor(rows), missing).to(self.device)
            return prior_predictive(begun.parts, begun.materials.names, problem.bands, data, draws)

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
        own = OwnGuide(guide, whole("steps", steps), learning_rate, pixels)
        if not callable(guide) or not learning_rate > 0:
            raise InputError("Give a class of autoguide or a trained guide, and a rate above 0.")
        if self.parts.has_zeros and not own.is_trained:
            raise InputError("No autoguide draws the exact zeros of this prior. Use refine=True.")
        net = copy.copy(self)
        net._own_guide = own
        return net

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
    def _choices(self) -> Choices:
        asked = self._asked_endmembers
        return Choices(asked, self.preset, self.settings, self._chosen, self.seed, self.device)

    def _rows(self, y: Any, covariates: Values | None) -> Tensor:
        """From arrays on any device."""
        y = y if isinstance(y, Tensor) else torch.tensor(np.asarray(y, np.float32))
        data = self.parts.covariates.rows(y.to(self.device), covariates or {})
        likelihood = self._fit.likelihood
        if likelihood and likelihood.masks:
            counted = torch.as_tensor(likelihood.counted(data.detach().cpu().numpy())).to(data)
            data = torch.cat([counted, data[:, self.parts.bands :]], 1)
        return self.parts.rows(data)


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
