"""The loss that SVI is given."""

import math
from collections.abc import Callable

import torch
from pyro import poutine
from pyro.infer import ELBO, Trace_ELBO, TraceTailAdaptive_ELBO
from torch import Tensor

from ..program import traces
from ..program.objective import TERM, Batch, Objective


class TermELBO(Trace_ELBO):
    """A trace ELBO that keeps its terms apart, and can weight each pixel's draws by importance."""

    def __init__(self, importance_weighted: bool, has_zeros: bool = False) -> None:
        super().__init__(max_plate_nesting=3)
        self.importance_weighted, self.has_zeros = importance_weighted, has_zeros
        self.latest: dict[str, Tensor] = {}

    def differentiable_loss(self, model: Callable, guide: Callable, batch: Batch) -> Tensor:  # type: ignore[override]
        q = poutine.trace(guide).get_trace(batch)
        p = poutine.trace(poutine.replay(model, q)).get_trace(batch)
        terms: dict[str, Tensor] = {}
        if "y" in p.nodes:
            log_w = traces.log_weights(p, q)
            if self.has_zeros:  # the guide may draw a face that this pixel's prior rules out
                log_w = log_w.clamp(min=-1e9)
            weighted = log_w.logsumexp(0) - math.log(len(log_w))
            terms["elbo"] = (weighted if self.importance_weighted else log_w.mean(0)).sum()
        for sign, trace in (1, p), (-1, q):
            for site in traces.sites(trace):
                if traces.in_pixels(site):
                    continue
                value = sign * traces.log_prob(site).sum()
                if TERM.items() <= site["infer"].items():
                    terms[site["name"]] = value
                elif "y" in p.nodes:  # a scene-wide latent
                    terms["elbo"] = terms["elbo"] + value.to(terms["elbo"])
        self.latest = {name: value.detach() for name, value in terms.items()}
        return -sum(terms.values(), torch.zeros(()))

    def backpropagate(self, model: Callable, guide: Callable, batch: Batch) -> float:
        """SVI would read a loss back from the device, so it gets none. See `latest` for that."""
        loss = self.differentiable_loss(model, guide, batch)
        if loss.requires_grad:
            loss.backward(retain_graph=True)
        return math.nan


class ChosenELBO(TermELBO):
    """The user's loss takes the place of the first term."""

    def __init__(self, loss: ELBO | Callable[..., Tensor], objective: Objective) -> None:
        super().__init__(importance_weighted=False)
        self.chosen, self.pair = loss, (objective.pixel_model, objective.pixel_guide)

    def backpropagate(self, model: Callable, guide: Callable, batch: Batch) -> float:
        super().backpropagate(model, guide, batch)
        if batch.y is not None:
            if isinstance(self.chosen, ELBO):
                loss = self.chosen.loss_and_grads(*self.pair, batch.y)  # type: ignore[attr-defined]
            else:
                (loss := self.chosen(*self.pair, batch.y)).backward()
            if isinstance(self.chosen, TraceTailAdaptive_ELBO):  # which has slopes, and no value
                loss = 0.0
            self.latest = {"elbo": -torch.as_tensor(loss).detach().to(batch.y)} | self.latest
        return math.nan
