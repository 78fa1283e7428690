"""The SVI loop."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import ELBO, SVI
from pyro.optim import PyroOptim
from torch import Tensor
from tqdm import tqdm

from ..endmembers import Start
from ..errors import TrainingError
from ..parts import Parts, Unknown
from ..parts.base import Examples
from ..parts.priors import corner_doubt
from ..parts.sites import Values, announce_parameters
from ..program import traces
from ..program.objective import Batch, Objective
from ..program.simulation import CLEAN, simulate
from ..program.tuples import SurveyTuples, TupleSource
from ..settings import Settings
from ..thresholds import MANY_ENDMEMBERS, MIN_WATCHED_STEPS
from .convergence import Watch
from .elbo import ChosenELBO, TermELBO
from .laplace import Laplace
from .optimizer import Adam, Chosen

History = list[dict[str, float]]
SCENE = "the scene-wide sites"
CHECK_STEPS = 50  # steps whose terms are read back at once, since each reading stalls a GPU
SCENES = 8  # draws of the shared error among one step's simulated tuples
AHEAD = 6  # steps whose tuples are simulated at once


class Inference(NamedTuple):
    """The user's own choices for the epochs. None is the built-in one."""

    optim: PyroOptim | None = None
    loss: ELBO | Callable[..., Tensor] | None = None


class Trainer:
    """Warm the guide up, fit model and guide together, then let the guide catch up."""

    def __init__(
        self,
        parts: Parts,
        settings: Settings,
        pixels: Tensor,
        tuples: TupleSource | None,
        surveyed: SurveyTuples | None = None,
        inference: Inference = Inference(),  # noqa: B008
        starts_near_mode: bool = False,
    ) -> None:
        self.epochs = min(settings.epochs, 1) if starts_near_mode else settings.epochs
        # The guide's work grows with a pixel's unknowns. Without codes, P fractions have P − 1.
        self.n_free = parts.n_endmembers - (starts_near_mode and not len(parts.endmembers.origin))
        self.parts, self.settings, self.data = parts, settings, pixels
        self.pixels = parts.rows(pixels)
        self.tuples, self.surveyed = tuples, surveyed
        self.epoch_steps = settings.epoch_steps or math.ceil(len(pixels) / settings.batch_size)
        objective = Objective(parts, settings, has_elbo=inference.loss is None)
        self.adam = Adam(parts, settings.clip_gradients)
        self.optimizer = Chosen(parts, inference.optim) if inference.optim else self.adam
        self.elbo = TermELBO(settings.importance_weighted, parts.has_zeros)
        if inference.loss is not None:
            self.elbo = ChosenELBO(inference.loss, objective)
        losses = self.elbo.differentiable_loss, self.elbo.backpropagate
        self.together, self.guide_alone = (
            SVI(objective.model, objective.guide, optimizer, *losses)
            for optimizer in (self.optimizer, self.adam)
        )
        self.history: History = []
        self.unsettled: list[str] = []  # what had not converged when the epochs ran out
        self.seeds = torch.Generator().manual_seed(int(torch.randint(2**62, ())))

    def train(self, start: Start, tiles: Tensor, progress: bool) -> History:
        settings = self.settings
        steps = self.epoch_steps
        final = math.ceil(settings.final_steps * min(self.n_free, MANY_ENDMEMBERS) / 4)
        warmup, final = (settings.warmup_steps, final) if settings.simulated else (0, 0)
        total = warmup + self.epochs * steps + final
        with tqdm(desc="fitting", total=total, disable=not progress, leave=False) as self.bar:
            self._warm_up(warmup)
            if own := self.parts.autoguide.scene.values():  # which start at their priors' medians
                self._polish(own, warmup).shorten_steps()
            with pyro.get_param_store().scope():
                announce_parameters(self.parts)  # Pyro's optimisers look their names up
                self._train_together(steps, warmup)
            if sites := self.parts.sites.values():
                laplace = self._polish(sites, warmup, tiles)
                laplace.spread()
                if laplace.converged:
                    laplace.recentre()
                if not laplace.converged:
                    self.unsettled.append(SCENE)
            if settings.shared_error:
                self.parts.shared_error.follow(start, corner_doubt(self.parts.prior, start))
                self.parts.brightness.follow(self.parts.gap)
            rise, fall = np.linspace(0.2, 20, final), np.linspace(1, 0, final, endpoint=False)
            self._train_guide(np.minimum(rise, fall), with_moments=True)
        return self.history

    def _polish(
        self, unknowns: Iterable[Unknown], warmup: int, tiles: Tensor | None = None
    ) -> Laplace:
        """Take scene-wide sites to their mode."""
        laplace = Laplace(self.parts, self.pixels, unknowns, tiles)
        for _ in range(self.settings.epochs + 1):
            if laplace.climb(self.settings.epochs * self.epoch_steps):
                self.bar.total += warmup
                self._warm_up(warmup)  # the guide has learned a model that is no more
            elif laplace.converged:
                break
        return laplace

    def _warm_up(self, steps: int) -> None:
        with torch.no_grad():
            self.parts.encoder.warm_start(self._examples)
        self.pixels = self.parts.rows(self.data)  # whose guesses the encoder now reads otherwise
        self._train_guide(np.linspace(0.1, 10, steps).clip(max=1), with_moments=False)

    def _examples(self, size: int) -> Examples:
        parts = self.parts
        drawn = simulate(parts, 1, size, traces.scene_medians(parts))
        simulated = drawn["y"], drawn[CLEAN], drawn["a"] * drawn.get("light", 1.0)
        y, clean, weights = (values[0, :, 0] for values in simulated)
        whitening = parts.gap_posterior().whiten(torch.eye(parts.bands, device=parts.device))
        spectra = parts.spectra(parts.typical())
        if parts.has_groups:  # which the encoder will be told of
            offset = (weights[:, None] @ (parts.encoder_spectra(drawn) - spectra)).view_as(y)
            y, clean = y - offset, clean - offset
        return Examples(y, clean, weights, spectra, whitening)

    def _train_together(self, steps: int, warmup: int) -> None:
        settings, batches, previous = self.settings, self._batches(), math.nan
        for epoch in range(self.epochs):
            decay = settings.decay ** min(epoch, settings.decay_epochs)
            if epoch == 0 and settings.extra_epochs and steps >= MIN_WATCHED_STEPS:
                reached = self._settle(batches, steps, warmup)
            else:
                reached = self._run(batches, np.full(steps, decay))
            if isinstance(self.optimizer, Chosen):
                self.optimizer.end_epoch(-reached)
            if settings.tolerance and reached - previous < settings.tolerance * abs(previous):
                return
            previous = reached
        if settings.tolerance and settings.epochs:
            self.unsettled.append("the objective")

    def _settle(self, batches: Iterator[Batch], steps: int, warmup: int) -> float:
        """Epochs at the full rate, until no parameter of the parts is on its way."""
        settings, watch = self.settings, Watch(self.parts)
        for extra in range(settings.extra_epochs + 1):
            self.optimizer.watch = watch
            reached = self._run(batches, np.ones(steps))
            self.optimizer.watch = None
            reach, pixels = steps * self.optimizer.greatest_rate(), steps * settings.batch_size
            self.unsettled = watch.travelling(reach, pixels)
            if not self.unsettled or extra == settings.extra_epochs:
                break
            self.bar.total += steps
        if extra > 1:  # the encoder's linear stream was fitted to a model that is no more
            self.bar.total += warmup
            self._warm_up(warmup)
        return reached

    def _train_guide(self, rates: np.ndarray, with_moments: bool) -> None:
        if with_moments:  # beside which the dearer term needs only every other step
            batches = (
                Batch(simulated=drawn if step % 2 else None, summarised=drawn)
                for step, drawn in enumerate(self._simulated())
            )
        else:
            batches = (Batch(simulated=drawn) for drawn in self._simulated())
        for first in range(0, len(rates), CHECK_STEPS):  # each gives a row of the history
            self._run(batches, rates[first : first + CHECK_STEPS])

    def _batches(self) -> Iterator[Batch]:
        drawn = self._simulated()
        while True:
            order = torch.randperm(len(self.pixels), device=self.pixels.device)
            for rows in order.split(self.settings.batch_size):
                labelled = self.tuples.draw(len(rows)) if self.tuples else None
                surveyed = self.surveyed.draw(len(rows)) if self.surveyed else None
                simulated = next(drawn) if self.settings.simulated else None
                yield Batch(self.pixels[rows], labelled, simulated, surveyed=surveyed)

    def _simulated(self) -> Iterator[Values]:
        """Tuples from the current model, drawn for a few steps at a time."""
        pixels = math.ceil(self.settings.simulated / SCENES)
        while True:
            drawn = simulate(self.parts, AHEAD * SCENES, pixels)
            for first in range(0, AHEAD * SCENES, SCENES):
                yield {name: value[first : first + SCENES] for name, value in drawn.items()}

    def _run(self, batches: Iterator[Batch], rates: np.ndarray) -> float:
        """A step at each share of the learning rate. Records the mean terms; gives their sum."""
        row: dict[str, float] = {}
        for first in range(0, len(rates), CHECK_STEPS):
            steps = [self._step(batches, rate) for rate in rates[first : first + CHECK_STEPS]]
            values = torch.stack([value for terms in steps for value in terms.values()]).tolist()
            for name, value in zip(chain(*steps), values, strict=True):
                _check(math.isfinite(value), f"the term {name!r} became {value}")
                row[name] = row.get(name, 0) + value / len(rates)
        for name, parameter in self.parts.named_parameters():
            _check(bool(parameter.isfinite().all()), f"{name} is no longer finite")
        self.history.append(row)
        return sum(row.values())

    def _step(self, batches: Iterator[Batch], rate: float) -> dict[str, Tensor]:
        # A sampler that takes one more random number then upsets one step, not all the rest.
        torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=self.seeds)))
        self.adam.rate = float(rate) * self.settings.learning_rate
        batch = next(batches)
        (self.guide_alone if batch.y is None else self.together).step(batch)
        self.bar.update()
        return self.elbo.latest


def _check(finite: bool, cause: str) -> None:
    if not finite:
        raise TrainingError(
            f"The fit diverged: {cause}. Try a lower learning_rate, and mask any pixels or bands "
            "with wild values."
        )
