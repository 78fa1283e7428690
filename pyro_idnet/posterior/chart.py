"""Coordinates in which each pixel's posterior is about standard normal, for samplers to move in.

The posterior is a long, thin ridge. A chart changes how fast a chain mixes, and not its target.
"""

from contextlib import nullcontext

import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor
from torch.distributions import biject_to
from torch.special import log_ndtr, ndtri

from ..parts import Parts
from ..parts.sites import Values, scenes
from ..program import traces
from ..program.guides import guide_for
from ..program.model import model


class Chart:
    """From (..., N, D) coordinates to the latents of N pixels. A leading axis holds chains."""

    def __init__(self, parts: Parts, data: Tensor, draws: Trace) -> None:
        """Fit the chart to the model's trace of many draws from the guide."""
        self.parts, self.guide, self.data = parts, guide_for(parts), data
        self.y, self.covariates = parts.split(data)
        values = traces.values(draws)
        self.closed_form = self.guide.closed_form_sites & set(values)
        self.sites = {
            site["name"]: (biject_to(site["fn"].support), site["value"].shape[2:])
            for site in traces.sites(draws)
            if traces.in_pixels(site)
            and not site["is_observed"]
            and site["name"] not in {"a", *self.closed_form, *parts.states.names}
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
        self.first_points = torch.cat(columns, -1)
        self.whiten(self.first_points)
        extra = sum(values[name][0, 0].numel() for name in self.closed_form)
        self.origin = data.new_zeros(len(data), sum(self.sizes) + extra)

    def whiten(self, points: Tensor) -> None:
        """Centre the chart on (draws, N, ·) points, as `unwhiten` gives them."""
        self.skew = _Skew(points)
        points = self.skew.scores(points).transpose(0, 1).double()
        self.mean = points.mean(1).float()
        centred = points - points.mean(1, keepdim=True)
        covariance = centred.mT @ centred / points.shape[1]
        diagonal = torch.diag_embed(covariance.diagonal(0, 1, 2) + 1e-10)
        correlation_weight = max(0.0, 0.99 - points.shape[2] / points.shape[1])
        self.factor = torch.linalg.cholesky(diagonal.lerp(covariance, correlation_weight)).float()

    def unwhiten(self, free: Tensor) -> Tensor:
        """The log ratios, and the other latents that have no closed form, unconstrained."""
        return self.skew(self._scores(free))

    def _scores(self, free: Tensor) -> Tensor:
        return self.mean + (self.factor @ free[..., : self.mean.shape[-1], None])[..., 0]

    def locate(self, points: Tensor, rest: Tensor) -> Tensor:
        """The inverse of `unwhiten`, with the closed-form coordinates of `rest`."""
        centred = (self.skew.scores(points) - self.mean)[..., None]
        standard = torch.linalg.solve_triangular(self.factor, centred, upper=False)[..., 0]
        return torch.cat([standard, rest[..., standard.shape[-1] :]], -1)

    def abundances(self, point: Tensor) -> Tensor:
        shares = torch.nn.functional.pad(point[..., : self.sizes[0]], (1, 0)).softmax(-1)
        return shares.gather(-1, self.order.argsort(-1).expand_as(shares))

    def log_density(self, free: Tensor, scene: Values) -> Tensor:
        """(..., N) log p(y, latents) in these coordinates, given the scene-wide latents."""
        latents, log_jacobian = self.latents(free, scene)
        with poutine.block(), scenes(len(free), free) if free.dim() > 2 else nullcontext():
            conditioned = poutine.trace(poutine.condition(model, latents))
            trace = conditioned.get_trace(self.parts, self.data)
        return traces.total(traces.log_probs(trace)) + log_jacobian

    def latents(self, free: Tensor, scene: Values) -> tuple[Values, Tensor]:
        scores, batch = self._scores(free), free.shape[:-1]
        a = self.abundances(point := self.skew(scores))
        latents = scene | {"a": a[..., None, :]}
        log_jacobian = a.log().sum(-1) + self.skew.slope(scores).log().sum(-1)
        for (name, (transform, shape)), column in zip(
            self.sites.items(), point.split(self.sizes, -1)[1:], strict=True
        ):
            column = column.reshape(*batch, *transform.inverse_shape(shape))
            latents[name] = transform(column)
            log_det = transform.log_abs_det_jacobian(column, latents[name])
            log_jacobian = log_jacobian + log_det.reshape(*batch, -1).sum(-1)
        parts, y, covariates = self.parts, self.y, self.covariates
        if parts.states.names:  # any state will do, since p(state, a) / p(state | a) is p(a)
            own = latents | covariates
            states, log_q = parts.states.posterior(parts.prior, own["a"], own, parts.sites, True)
            latents, log_jacobian = latents | states, log_jacobian - log_q[..., 0]
        if self.closed_form:
            rest = free[..., None, point.shape[-1] :]
            found = self.guide.unstandardise(y[:, None], latents | covariates, rest)
            for name, (value, log_det) in found.items():
                latents[name], log_jacobian = value, log_jacobian + log_det
        return latents, log_jacobian


class _Skew:
    """From a normal score x to c + s x + t log Φ(x), fitted to each coordinate's quantiles.

    The log of a share that may be absent has a long tail below and a wall above, as this has.
    """

    def __init__(self, points: Tensor) -> None:
        ranked = points.sort(0).values.double()
        x = ndtri((torch.arange(len(points)).to(ranked) + 0.5) / len(points))[:, None, None]
        terms = torch.stack([x**0, x, log_ndtr(x)], -1).expand(*ranked.shape, 3)
        sd, weights = ranked.std(0) + 1e-5, torch.ones_like(ranked)
        for _ in range(4):  # a quantile's error is in proportion to the slope there
            gram = torch.einsum("kndi,knd,kndj->ndij", terms, weights, terms)
            pull = torch.einsum("kndi,knd->ndi", terms, weights * ranked)
            _, s, t = torch.linalg.solve_ex(gram, pull).result.nan_to_num().unbind(-1)
            self.s = s.where(t > 0, sd).maximum((sd / 2).clamp(max=0.3)).float()
            self.t = t.clamp(min=0).float()
            rest = ranked - self.s * x - self.t * log_ndtr(x)
            self.c = ((weights * rest).sum(0) / weights.sum(0)).float()
            weights = self.slope(x) ** -2

    def __call__(self, x: Tensor) -> Tensor:
        return self.c + self.s * x + self.t * log_ndtr(x)

    def slope(self, x: Tensor) -> Tensor:
        return self.s + self.t * (-(x**2) / 2 - log_ndtr(x)).exp() / (2 * torch.pi) ** 0.5

    def scores(self, points: Tensor) -> Tensor:
        """The inverse, by Newton's method, which a concave function can't lead astray."""
        x = torch.zeros_like(points)
        for _ in range(20):
            x = x + (points - self(x)) / self.slope(x)
        return x
