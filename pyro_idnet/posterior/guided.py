"""Each pixel from a guide of the user's, at the scene's modes, and then moved by its draws."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor

from ..errors import InputError, TrainingError
from ..parts import Parts
from ..parts.covariates import PREFIX
from ..program import traces
from ..thresholds import MAX_SPIKES, SUMMARY_DRAWS, TRIAL_PIXELS
from .chart import Chart
from .refined import Refined
from .sampling import Solution


class OwnGuide(NamedTuple):
    guide: Callable[..., Any]  # a class of autoguide, or a guide of `net.model` that is trained
    steps: int
    learning_rate: float
    pixels: np.ndarray | None  # (N, L) the only ones that a trained guide knows

    @property
    def is_trained(self) -> bool:
        return not isinstance(self._unwrapped, type)

    @property
    def name(self) -> str:
        return str(getattr(self._unwrapped, "__name__", type(self.guide).__name__))

    @property
    def _unwrapped(self) -> Any:
        return self.guide.func if isinstance(self.guide, partial) else self.guide


class Guided(Refined):
    refined = False  # which would add the maps of how refining went

    def __init__(self, parts: Parts, seed: int, own: OwnGuide) -> None:
        super().__init__(parts, seed)
        self.own = own

    def solve(self, data: Tensor, draws: int) -> Solution:
        size, found = max(draws, 2 * SUMMARY_DRAWS), []
        draw = self._as_trained if self.own.is_trained else self._fitted
        for some in data.split(8 * TRIAL_PIXELS if self.own.is_trained else TRIAL_PIXELS):
            if not (a := draw(some, size)).isfinite().all():
                raise TrainingError("The guide's draws are not finite. Try a lower learning_rate.")
            found.append((*torch.var_mean(a, 0), a[:draws].transpose(0, 1).clone()))
        variance, mean, picked = map(torch.cat, zip(*found, strict=True))
        no = torch.zeros_like(mean[:, 0], dtype=torch.bool)
        return Solution(mean, variance, no, ~no, picked.transpose(0, 1))

    def _fitted(self, data: Tensor, draws: int) -> Tensor:
        """The guide learns these pixels, in coordinates that suit any step size."""
        parts = deepcopy(self.parts).requires_grad_(False)
        scene, steps, rate = traces.scene_medians(parts), self.own.steps, self.own.learning_rate
        chart = Chart(parts, data, traces.run(parts, data, SUMMARY_DRAWS, scene)[0])
        standard = dist.Normal(chart.origin, 1.0).to_event(2)

        def model() -> None:
            free = pyro.sample("coordinates", standard)
            log_p = chart.log_density(free.reshape(-1, *standard.event_shape), scene).sum(-1)
            pyro.factor("model", log_p.view(free.shape[:-2]) - standard.log_prob(free))

        def schedule(name: str) -> dict[str, float]:
            is_network = name.endswith(("weight", "bias"))
            return {"lr": rate / (10 if is_network else 1), "lrd": 0.05 ** (1 / max(steps, 1))}

        with pyro.get_param_store().scope(), poutine.block():
            guide = self.own.guide(model)
            optimizer = pyro.optim.ClippedAdam(schedule)  # type: ignore[arg-type]
            # The particles keep clear of the axes of the chart's own plates.
            loss = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=3)
            with torch.enable_grad():
                guide()  # which looks at the model, and must not see the particles
                svi = SVI(model, guide, optimizer, loss)
                for _ in range(steps):
                    svi.step()
            with pyro.plate("guided", draws, dim=-1, device=str(data.device)):
                free = traces.values(poutine.trace(guide).get_trace())["coordinates"]
        return chart.abundances(chart.unwhiten(free))

    def _as_trained(self, data: Tensor, draws: int) -> Tensor:
        guide, y = self.own.guide, self.parts.covariates.measured(data)
        covariates = self.parts.covariates.split(data)[1]
        rows: Any = slice(None) if self.own.pixels is None else self._rows_of(y, self.own.pixels)
        given = {name: covariates[PREFIX + name][:, 0] for name in self.parts.covariates.widths}
        traced = poutine.trace(poutine.condition(guide, traces.scene_medians(self.parts)))
        arguments = (y, given) if given else (y,)
        with poutine.block():
            drawn = [traces.values(traced.get_trace(*arguments)) for _ in range(draws)]
        if "a" not in drawn[0] or drawn[0]["a"][rows].shape != (len(y), 1, self.parts.n_endmembers):
            raise InputError(
                'The guide must draw the site "a" for the pixels that it is given, in the shape '
                "(pixels, 1, materials), as `net.guide` does."
            )
        return torch.stack([values["a"][rows, 0] for values in drawn])

    def _rows_of(self, y: Tensor, known: np.ndarray) -> Tensor:
        """Where these pixels are among the known ones, but for a few bands, which may be spikes."""
        pixels, found = torch.as_tensor(known, device=y.device), []
        for some in y[:, None].split(max(1, 8 * traces.BATCH_VALUES // pixels.numel())):
            found.append(((some != pixels) & some.isfinite()).sum(-1).min(1))
        differences, rows = map(torch.cat, zip(*found, strict=True))
        if differences.max() > min(MAX_SPIKES, y.shape[1] // 2):
            raise InputError(
                "The guide was trained on other pixels. Ask about those, or give a class such as "
                "AutoNormal, which is then trained on any pixels that you ask about."
            )
        return rows
