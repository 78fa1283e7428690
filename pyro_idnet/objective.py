"""The objective, which SVI maximises on each batch:

    elbo + λ [supervised + (1 + β) posterior] − τ sparsity − ς₁ ‖μ‖ − ς₂ ‖γ_nlin‖ + simulated

Every term but the first is a `pyro.factor` under its own name, weighted by `poutine.scale`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.poutine.util import site_is_factor
from torch import Tensor

from . import traces
from .errors import InputError
from .guide import guide
from .model import model
from .parts import Parts
from .parts.added import Values, given
from .settings import Settings
from .sites import draws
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
                q = poutine.trace(guide).get_trace(self.parts, batch.y)
            # A factor in a guide counts against the objective.
            _term("sparsity", self.settings.tau, lambda: self.half_norm(q))

    def model(self, batch: Batch) -> None:
        parts, settings = self.parts, self.settings
        weight = settings.simulated_weight * settings.batch_size
        if batch.y is not None:
            with draws(settings.draws, batch.y):
                model(parts, batch.y)
            _term("decoder_penalty", settings.decoder_penalty, lambda: -parts.mixing.penalty())
            _term("encoder_penalty", settings.encoder_penalty, lambda: -parts.encoder.penalty())
        if batch.labelled is not None:
            self.labelled_terms(batch.labelled)
        if simulated := batch.simulated:
            _term("simulated", weight, lambda: self.log_posterior(simulated))
        if summarised := batch.summarised:
            _term("moments", weight, lambda: self.moment_score(summarised))

    def labelled_terms(self, tuples: Tuples) -> None:
        """Observe a and M, and weight K draws of the other latents by ω = q(a, M | Z, y)."""
        settings, K = self.settings, self.settings.tuple_draws
        a = tuples.a.clamp(min=settings.label_floor)
        labels = {"a": (a / a.sum(-1, keepdim=True))[:, None], "M": tuples.M}
        labels["light"] = self.parts.illumination.unit
        p, q = traces.run(self.parts, tuples.y, K, labels)
        log_p, log_q = traces.log_probs(p), traces.log_probs(q)
        log_p["a"] = log_p["a"].detach()  # tuples are picked for purity: no lesson for the prior
        log_ratio = traces.total(log_p) - traces.total(log_q)
        log_omega = traces.total({name: log_q[name] for name in labels if name in log_q})
        log_omega = log_omega.expand_as(log_ratio)

        _term("supervised", settings.lam / K, lambda: (log_omega.softmax(0) * log_ratio).sum())
        _term("posterior", settings.lam * (1 + settings.beta), lambda: log_omega.mean(0).sum())
        _term("tuple_sparsity", settings.tau, lambda: -self.half_norm(q))

    def log_posterior(self, drawn: Values) -> Tensor:
        """The β term for mixed tuples from the model itself. It trains the guide alone."""
        parts, y, a = self.parts, drawn["y"], drawn["a"]
        error = given(drawn, parts.shared_error)
        log_q = parts.encoder(y, self.spectra(drawn) + error).log_prob(a).mean()
        for name, latent in parts.added.pixel.items():
            log_q = log_q + latent(y, a).log_prob(drawn[name]).sum(-1).mean()
        if parts.encoder.codes_first and "z" in drawn:
            log_q = log_q + parts.encoder.codes(y).log_prob(drawn["z"]).sum(-1).mean()
        return log_q

    def moment_score(self, drawn: Values) -> Tensor:
        """Highest at the true moments. Not told the shared error, they come to include it."""
        mean, variance, _ = self.parts.encoder.moments(drawn["y"], self.spectra(drawn))
        return -0.5 * ((drawn["a"] - mean) ** 2 / variance + variance.log()).sum(-1).mean()

    @torch.no_grad()
    def spectra(self, drawn: Values) -> Tensor:
        if self.parts.encoder.codes_first and "M" in drawn:
            return drawn["M"]
        return self.parts.spectra(self.parts.added.medians())

    def half_norm(self, q: poutine.Trace) -> Tensor:
        """‖γ‖_½ = (Σ √γₖ)², averaged over the draws and summed over the pixels."""
        gamma = getattr(q.nodes["a"]["fn"], "concentration", None)
        if gamma is None:
            raise InputError("The sparsity term needs a Dirichlet encoder. Set tau=0.")
        return gamma.sqrt().sum(-1).square().mean(0).sum()


def _term(name: str, weight: float, value: Callable[[], Tensor | float]) -> None:
    if weight:
        with poutine.scale(scale=weight):
            pyro.factor(name, torch.as_tensor(value()), has_rsample=True)


class TermELBO(Trace_ELBO):
    """A trace ELBO that keeps its terms apart, and can weight each pixel's draws by importance."""

    def __init__(self, importance_weighted: bool, population: int) -> None:
        super().__init__(max_plate_nesting=3)
        self.importance_weighted, self.population = importance_weighted, population
        self.latest: dict[str, Tensor] = {}

    def differentiable_loss(self, model: Callable, guide: Callable, batch: Batch) -> Tensor:  # type: ignore[override]
        q = poutine.trace(guide).get_trace(batch)
        p = poutine.trace(poutine.replay(model, q)).get_trace(batch)
        terms: dict[str, Tensor] = {}
        if batch.y is not None:
            log_w = traces.log_weights(p, q)
            weighted = log_w.logsumexp(0) - math.log(len(log_w))
            terms["elbo"] = (weighted if self.importance_weighted else log_w.mean(0)).sum()
        for sign, trace in (1, p), (-1, q):
            for site in traces.sites(trace):
                if traces.in_pixels(site):
                    continue
                value = sign * site["scale"] * site["fn"].log_prob(site["value"]).sum()
                if site_is_factor(site):  # type: ignore[arg-type]
                    terms[site["name"]] = value
                elif batch.y is not None:  # a batch bears its share of a scene-wide latent
                    terms["elbo"] = terms["elbo"] + value * len(batch.y) / self.population
        self.latest = {name: value.detach() for name, value in terms.items()}
        return -sum(terms.values())  # type: ignore[return-value]
