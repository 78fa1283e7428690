"""The objective, which SVI maximises on each batch:

    elbo + λ [supervised + (1 + β) posterior] − τ sparsity − ς₁ ‖μ‖ − ς₂ ‖γ_nlin‖

The default adds the two terms of `sleep.py`. Every term but the first is a `pyro.factor` under
its own name, weighted by `poutine.scale`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..errors import InputError
from ..parts import Parts
from ..parts.sites import SceneShare, Values, announce_parameters, draws
from ..settings import Settings
from . import traces
from .guides import guide_for
from .model import model
from .sleep import log_posterior, moment_score
from .tuples import Tuples

TERM: Any = {"is_term": True}  # marks the objective's factors, as against those within a part


class Batch(NamedTuple):
    y: Tensor | None = None
    labelled: Tuples | None = None
    simulated: Values | None = None  # tuples that q(a | y, M) learns from
    summarised: Values | None = None  # ... and that the encoder's moments learn from
    surveyed: Tuples | None = None  # labelled pixels, which have no M


@dataclass
class Objective:
    """The `model` and `guide` that SVI is given."""

    parts: Parts
    settings: Settings
    has_elbo: bool = True  # False leaves the first term to a loss of the user's

    def share(self, y: Tensor) -> SceneShare:
        return SceneShare(len(y) / self.parts.effective_pixels)

    def pixel_guide(self, y: Tensor) -> None:
        """The guide that a loss of the user's is given, beside `pixel_model`."""
        announce_parameters(self.parts)
        with self.share(y):
            guide_for(self.parts)(y)

    def pixel_model(self, y: Tensor) -> None:
        with self.share(y):
            model(self.parts, y)

    def guide(self, batch: Batch) -> None:
        if batch.y is not None and (self.has_elbo or self.settings.tau):
            with self.share(batch.y), draws(self.settings.draws, batch.y):
                q = poutine.trace(guide_for(self.parts)).get_trace(batch.y)
            # A factor in a guide counts against the objective.
            term("sparsity", self.settings.tau, lambda: half_norm(q))

    def model(self, batch: Batch) -> None:
        parts, settings = self.parts, self.settings
        if batch.y is not None and self.has_elbo:
            with draws(settings.draws, batch.y):
                self.pixel_model(batch.y)
        if batch.y is not None:
            term("decoder_penalty", settings.decoder_penalty, lambda: -parts.mixing.penalty())
            term("encoder_penalty", settings.encoder_penalty, lambda: -parts.encoder.penalty())
        for tuples in filter(None, (batch.labelled, batch.surveyed)):
            self.labelled_terms(tuples)
        weight = settings.simulated_weight * settings.batch_size
        if simulated := batch.simulated:
            term("simulated", weight, lambda: log_posterior(parts, simulated))
        if summarised := batch.summarised:
            term("moments", weight, lambda: moment_score(parts, summarised))

    def labelled_terms(self, tuples: Tuples) -> None:
        """Observe a and M, and weight K draws of the other latents by ω = q(a, M | Z, y).

        A survey has no M. That is then latent like Z, and ω = q(a | M, y).
        """
        settings, K = self.settings, self.settings.tuple_draws
        a = tuples.a if self.parts.has_zeros else tuples.a.clamp(min=settings.label_floor)
        labels, kind = {"a": (a / a.sum(-1, keepdim=True))[:, None]}, "label_"
        if tuples.M is not None:  # which is lit already
            labels, kind = labels | {"M": tuples.M, "light": self.parts.illumination.unit}, ""
        p, q = traces.run(self.parts, tuples.y, K, labels)
        log_p, log_q = traces.log_probs(p), traces.log_probs(q)
        for name in "a", *self.parts.states.names:
            # Tuples are picked for purity, which is no lesson for the prior, and may be beyond it.
            log_p[name] = log_p[name].detach().nan_to_num(torch.nan, torch.inf, 0)
        log_q |= {name: log_q[name].detach() for name in self.parts.states.names}
        log_ratio = traces.total(log_p) - traces.total(log_q)
        log_omega = traces.total({name: log_q[name] for name in labels if name in log_q})
        log_omega = log_omega.expand_as(log_ratio)

        lam, beta = settings.lam, settings.beta
        term(f"{kind}supervised", lam / K, lambda: (log_omega.softmax(0) * log_ratio).sum())
        term(f"{kind}posterior", lam * (1 + beta), lambda: log_omega.mean(0).sum())
        term(f"{kind}tuple_sparsity", settings.tau, lambda: -half_norm(q))


def half_norm(q: poutine.Trace) -> Tensor:
    """‖γ‖_½ = (Σ √γₖ)², averaged over the draws and summed over the pixels."""
    gamma = getattr(q.nodes["a"]["fn"], "concentration", None)
    if gamma is None:
        raise InputError("The sparsity term needs a Dirichlet encoder. Set tau=0.")
    return gamma.sqrt().sum(-1).square().mean(0).sum()


def term(name: str, weight: float, value: Callable[[], Tensor | float]) -> None:
    """Add weight × value to the objective. With a weight of 0, the value is never computed."""
    if weight:
        with poutine.scale(scale=weight), poutine.infer_config(config_fn=lambda _: TERM):
            pyro.factor(name, torch.as_tensor(value()), has_rsample=True)
