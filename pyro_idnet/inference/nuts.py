"""NUTS on the same `model`, as a check of the guide.

The posterior is a long, thin ridge, so NUTS moves in coordinates where the guide is about
standard normal. That changes how fast it mixes, and not what it converges to.
"""

from typing import Any

import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from torch import Tensor
from torch.distributions import biject_to

from ..parts import Parts
from ..parts.sites import Values
from ..program import traces
from ..program.guides import guide_for
from ..program.model import model


def guide_and_nuts(
    parts: Parts, y: Tensor, draws: int, warmup: int, progress: bool
) -> tuple[Tensor, Tensor]:
    """(draws, N, P) abundances from each. Scene-wide latents stand at their medians in both."""
    scene = traces.scene_medians(parts)
    with torch.no_grad():
        p, _ = traces.run(parts, y, max(draws, 200), scene)
    chart = _Chart(parts, y, scene, p)

    def potential(point: Values) -> Tensor:
        latents, log_jacobian = chart.latents(point["free"])
        trace = poutine.trace(poutine.condition(model, latents)).get_trace(parts, y)
        return -traces.total(traces.log_probs(trace)).sum() - log_jacobian

    kernel = NUTS(potential_fn=potential, max_tree_depth=5, adapt_mass_matrix=False, step_size=0.2)
    chain = MCMC(kernel, draws, warmup, {"free": chart.origin}, disable_progbar=not progress)
    chain.run()
    with torch.no_grad():
        exact = chart.abundances(chart.unwhiten(chain.get_samples()["free"]))
    return traces.values(p)["a"][:draws, :, 0], exact


class _Chart:
    """From (N, D) standard coordinates to the latents of N pixels."""

    def __init__(self, parts: Parts, y: Tensor, scene: Values, draws: Any) -> None:
        self.guide, self.y, self.scene = guide_for(parts), y[:, None], scene
        values = traces.values(draws)
        self.closed_form = self.guide.closed_form_sites & set(values)
        self.sites = {
            site["name"]: (biject_to(site["fn"].support), site["value"].shape[1:])
            for site in traces.sites(draws)
            if traces.in_pixels(site)
            and not site["is_observed"]
            and site["name"] not in {"a", *self.closed_form}
        }
        # Log ratios to the main material: unlike stick-breaking, they are exact for tiny shares.
        log_a = values["a"][:, :, 0].log()
        self.order = log_a.mean(0).argsort(-1, descending=True)
        log_a = log_a.gather(-1, self.order.expand_as(log_a))
        columns = [log_a[..., 1:] - log_a[..., :1]]
        columns += [
            transform.inv(values[name]).flatten(2) for name, (transform, _) in self.sites.items()
        ]
        self.sizes = [column.shape[-1] for column in columns]
        free = torch.cat(columns, -1).transpose(0, 1).double()
        self.mean = free.mean(1).float()
        centred = free - free.mean(1, keepdim=True)
        covariance = centred.mT @ centred / free.shape[1]
        diagonal = torch.diag_embed(covariance.diagonal(0, 1, 2) + 1e-12)
        correlation_weight = max(0.0, 0.99 - free.shape[2] / free.shape[1])
        self.factor = torch.linalg.cholesky(diagonal.lerp(covariance, correlation_weight)).float()
        extra = sum(values[name][0, 0].numel() for name in self.closed_form)
        self.origin = y.new_zeros(len(y), free.shape[-1] + extra)

    def unwhiten(self, free: Tensor) -> Tensor:
        return self.mean + (self.factor @ free[..., : self.mean.shape[-1], None])[..., 0]

    def abundances(self, point: Tensor) -> Tensor:
        shares = torch.nn.functional.pad(point[..., : self.sizes[0]], (1, 0)).softmax(-1)
        return shares.gather(-1, self.order.argsort(-1).expand_as(shares))

    def latents(self, free: Tensor) -> tuple[Values, Tensor]:
        point = self.unwhiten(free)
        a = self.abundances(point)[:, None]
        latents, log_jacobian = self.scene | {"a": a}, a.log().sum()
        for (name, (transform, shape)), column in zip(
            self.sites.items(), point.split(self.sizes, -1)[1:], strict=True
        ):
            column = column.reshape(transform.inverse_shape(shape))
            latents[name] = transform(column)
            log_jacobian = (
                log_jacobian + transform.log_abs_det_jacobian(column, latents[name]).sum()
            )
        if self.closed_form:
            rest = free[:, None, point.shape[-1] :]
            for name, (value, log_det) in self.guide.unstandardise(self.y, latents, rest).items():
                latents[name], log_jacobian = value, log_jacobian + log_det
        return latents, log_jacobian
