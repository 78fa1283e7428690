"""The objective, which SVI maximises on each batch:

    elbo + λ [supervised + (1 + β) posterior] − τ sparsity − ς₁ ‖μ‖ − ς₂ ‖γ_nlin‖

The default adds the two terms of `sleep.py`. Every term but the first is a `pyro.factor` under
its own name, weighted by `poutine.scale`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..errors import InputError
from ..parts import Parts
from ..parts.sites import Values, draws
from ..settings import Settings
from . import traces
from .guides import guide_for
from .model import model
from .sleep import log_posterior, moment_score
from .tuples import Tuples


class Batch(NamedTuple):
    y: Tensor | None = None
    labelled: Tuples | None = None
    simulated: Values | None = None  # tuples that q(a | y, M) learns from
    summarised: Values | None = None  # ... and that the encoder's moments learn from


@dataclass
class Objective:
    """The `model` and `guide` that SVI is given."""

    parts: Parts
    settings: Settings

    def guide(self, batch: Batch) -> None:
        if batch.y is not None:
            with draws(self.settings.draws, batch.y):
                q = poutine.trace(guide_for(self.parts)).get_trace(batch.y)
            # A factor in a guide counts against the objective.
            term("sparsity", self.settings.tau, lambda: half_norm(q))

    def model(self, batch: Batch) -> None:
        parts, settings = self.parts, self.settings
        if batch.y is not None:
            with draws(settings.draws, batch.y):
                model(parts, batch.y)
            term("decoder_penalty", settings.decoder_penalty, lambda: -parts.mixing.penalty())
            term("encoder_penalty", settings.encoder_penalty, lambda: -parts.encoder.penalty())
        if batch.labelled is not None:
            self.labelled_terms(batch.labelled)
        weight = settings.simulated_weight * settings.batch_size
        if simulated := batch.simulated:
            term("simulated", weight, lambda: log_posterior(parts, simulated))
        if summarised := batch.summarised:
            term("moments", weight, lambda: moment_score(parts, summarised))

    def labelled_terms(self, tuples: Tuples) -> None:
        """Observe a and M, and weight K draws of the other latents by ω = q(a, M | Z, y)."""
        settings, K = self.settings, self.settings.tuple_draws
        a = tuples.a.clamp(min=settings.label_floor)
        labels = {"a": (a / a.sum(-1, keepdim=True))[:, None], "M": tuples.M}
        labels["light"] = self.parts.illumination.unit  # a tuple's M is lit already
        p, q = traces.run(self.parts, tuples.y, K, labels)
        log_p, log_q = traces.log_probs(p), traces.log_probs(q)
        log_p["a"] = log_p["a"].detach()  # tuples are picked for purity: no lesson for the prior
        log_ratio = traces.total(log_p) - traces.total(log_q)
        log_omega = traces.total({name: log_q[name] for name in labels if name in log_q})
        log_omega = log_omega.expand_as(log_ratio)

        term("supervised", settings.lam / K, lambda: (log_omega.softmax(0) * log_ratio).sum())
        term("posterior", settings.lam * (1 + settings.beta), lambda: log_omega.mean(0).sum())
        term("tuple_sparsity", settings.tau, lambda: -half_norm(q))


def half_norm(q: poutine.Trace) -> Tensor:
    """‖γ‖_½ = (Σ √γₖ)², averaged over the draws and summed over the pixels."""
    gamma = getattr(q.nodes["a"]["fn"], "concentration", None)
    if gamma is None:
        raise InputError("The sparsity term needs a Dirichlet encoder. Set tau=0.")
    return gamma.sqrt().sum(-1).square().mean(0).sum()


def term(name: str, weight: float, value: Callable[[], Tensor | float]) -> None:
    """Add weight × value to the objective. With a weight of 0, the value is never computed."""
    if weight:
        with poutine.scale(scale=weight):
            pyro.factor(name, torch.as_tensor(value()), has_rsample=True)
