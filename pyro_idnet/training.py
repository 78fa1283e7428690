"""The SVI loop."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import torch
from pyro.infer import SVI
from torch import Tensor, nn
from tqdm import tqdm

from . import traces
from .endmembers import Start
from .errors import TrainingError
from .objective import Batch, Objective, TermELBO
from .parts import Parts, ResidualEncoder
from .settings import Settings
from .shared_error import sampling_error
from .tuples import BundleTuples, GivenTuples

History = list[dict[str, float]]
ROW_STEPS = 50  # steps of the guide alone that make one row of the history
SCENES = 8  # draws of the shared error among one step's simulated tuples


class Trainer:
    """Warm the guide up, fit model and guide together, then let the guide catch up."""

    def __init__(
        self,
        parts: Parts,
        settings: Settings,
        start: Start,
        pixels: Tensor,
        tiles: Tensor,
        tuples: BundleTuples | GivenTuples | None,
    ) -> None:
        self.parts, self.settings, self.pixels, self.tuples = parts, settings, pixels, tuples
        self.start, self.tiles = start, tiles
        self.optimizer = _Adam(parts, settings.clip_norm)
        self.elbo = TermELBO(settings.importance_weighted, len(pixels))
        objective = Objective(parts, settings)
        self.svi = SVI(
            objective.model, objective.guide, self.optimizer, self.elbo.differentiable_loss
        )
        self.history: History = []
        self.seeds = torch.Generator().manual_seed(int(torch.randint(2**62, ())))

    def train(self, progress: bool) -> History:
        settings, rate = self.settings, self.settings.learning_rate
        steps = settings.epoch_steps or math.ceil(len(self.pixels) / settings.batch_size)
        alone = settings.warmup_steps + settings.final_steps if settings.simulated else 0
        total = alone + settings.epochs * steps
        with tqdm(desc="fitting", total=total, disable=not progress, leave=False) as self.bar:
            self._regress()
            self._train_guide(
                settings.warmup_steps, lambda done: rate * min(1, 0.1 + 10 * done), False
            )
            batches, previous = self._batches(), None
            for epoch in range(settings.epochs):
                decayed = rate * settings.decay ** min(epoch, settings.decay_epochs)
                reached = self._run(batches, [decayed] * steps)
                if (
                    previous is not None
                    and settings.tolerance
                    and reached - previous < settings.tolerance * abs(previous)
                ):
                    break
                previous = reached
            if settings.shared_error:
                self.parts.shared_error.directions = self._error_directions()
            self._train_guide(
                settings.final_steps, lambda done: rate * (1 - done) * min(1, 0.2 + 20 * done), True
            )
        return self.history

    def _error_directions(self) -> Tensor:
        doubt = self.start.doubt.to(self.pixels.device)
        if self.start.known:
            return doubt
        return torch.cat([doubt, sampling_error(self.parts, self.pixels, self.tiles)])

    def _regress(self) -> None:
        if isinstance(self.parts.encoder, ResidualEncoder):
            drawn = traces.simulate(self.parts, 1, 4096)
            weights = drawn["a"] * drawn.get("light", 1.0)
            spectra = self.parts.spectra(self.parts.added.medians()).detach()
            self.parts.encoder.regress(drawn["y"][0, :, 0], weights[0, :, 0], spectra)

    def _train_guide(self, steps: int, rate: Callable[[float], float], final: bool) -> None:
        if self.settings.simulated:
            batches = iter(
                lambda: Batch(None, None, self._simulate(), self._simulate() if final else None),
                None,
            )
            for first in range(0, steps, ROW_STEPS):
                self._run(
                    batches,
                    [rate(step / steps) for step in range(first, min(first + ROW_STEPS, steps))],
                )

    def _simulate(self) -> dict[str, Tensor] | None:
        count = self.settings.simulated
        return traces.simulate(self.parts, SCENES, -(-count // SCENES)) if count else None

    def _batches(self) -> Iterator[Batch]:
        while True:
            order = torch.randperm(len(self.pixels), device=self.pixels.device)
            for rows in order.split(self.settings.batch_size):
                labelled = self.tuples.draw(len(rows)) if self.tuples else None
                yield Batch(self.pixels[rows], labelled, self._simulate())

    def _run(self, batches: Iterator[Batch], rates: list[float]) -> float:
        """One step for each rate. Adds the mean terms to the history, and gives their sum."""
        row: dict[str, float] = {}
        for rate in rates:
            # A sampler that takes one more random number then upsets one step, not all the rest.
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=self.seeds)))
            self.optimizer.set_rate(rate)
            self.svi.step(next(batches))
            for name, value in self.elbo.latest.items():
                if not math.isfinite(value):
                    raise TrainingError(
                        f"The fit diverged: the term {name!r} became {float(value)}. Try a lower "
                        "learning_rate, and mask any pixels or bands with wild values."
                    )
                row[name] = row.get(name, 0) + float(value) / len(rates)
            self.bar.update()
        self.history.append(row)
        return sum(row.values())


class _Adam(pyro.optim.PyroOptim):
    """One fused Adam for all parameters. Pyro's makes one for each, which costs more than a step."""

    def __init__(self, module: nn.Module, clip_norm: float) -> None:
        self.parameters, self.clip_norm = list(module.parameters()), clip_norm
        self.adam = torch.optim.Adam(self.parameters, betas=(0.9, 0.99), fused=True)
        self.usual_norm: dict[int, Tensor] = {}

    def set_rate(self, rate: float) -> None:
        self.adam.param_groups[0]["lr"] = rate

    def __call__(self, params: Any, *args: Any, **kwargs: Any) -> None:
        gradients = [p.grad for p in self.parameters if p.grad is not None]
        if self.clip_norm:
            norm = torch.stack(torch._foreach_norm(gradients)).norm()
            usual = self.usual_norm.get(len(gradients), norm)  # each stage has its own
            allowed = norm.minimum(2 * self.clip_norm * usual)
            self.usual_norm[len(gradients)] = usual.lerp(allowed, 0.1)
            torch._foreach_mul_(gradients, allowed / norm.clamp(min=1e-30))
        self.adam.step()
        self.adam.zero_grad()
