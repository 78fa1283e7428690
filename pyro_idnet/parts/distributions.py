"""Distributions that Pyro lacks, or has only in a form too slow or unsteady for a fit."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import register_kl

MIN_LOG = -69.0  # of a share: 1e-30, which float32 still holds


class Normal(dist.Normal):
    """Pyro's Normal, with a faster density where many values share a scale."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__(loc, scale)
        self.shared_scale = scale  # torch keeps one for each value, and takes the log of them all

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Normal":
        return Normal(self.loc.expand(batch_shape), self.shared_scale)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        variance = self.shared_scale**2
        volume = (2 * math.pi * variance).log()
        return torch.addcmul(-volume / 2, (value - self.loc).square(), -0.5 / variance)


class Dirichlet(dist.Dirichlet):
    """Pyro's Dirichlet, with a steadier sampler and density.

    Torch's sampler rejects draws, and one more rejection shifts every later random number, so a
    rounding error in the image would act like a new seed. This one always uses as many.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return shares_of(log_gamma(self.concentration.expand(self._extended_shape(sample_shape))))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return log_dirichlet(self.concentration, log_of(value)).to(value.dtype)


class WarpedDirichlet(Dirichlet):
    """A Dirichlet draw d, moved in log space: log(d / γ) = warp (log a − centre) + a constant.

    A Dirichlet's mean fixes how its spread is shared among the materials, and how they trade
    against each other. Here `centre` sets the place, each concentration one material's spread,
    and the matrix `warp` the trades. Its rows must have equal sums.
    """

    def __init__(
        self, concentration: Tensor, centre: Tensor, warp: Tensor, present: Tensor | None = None
    ) -> None:
        """Shares that are not `present` are 0. The warp must not trade with them."""
        self.centre, self.warp, self.present = centre.double(), warp.double(), present
        super().__init__(concentration, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WarpedDirichlet":
        concentration = self.concentration.expand(*batch_shape, -1)
        return WarpedDirichlet(concentration, self.centre, self.warp, self.present)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        gamma = self.concentration.expand(self._extended_shape(sample_shape))
        moved = _only(self.present, (log_gamma(gamma) - gamma.log()).double(), 0)
        unwarp = torch.linalg.inv_ex(self.warp).inverse
        # A share too small for float32 is raised before the trades. Raised after them, it would
        # seem to move the large shares by many sds, and the draw would seem all but impossible.
        with torch.no_grad():
            lowest = (self.centre + _apply(unwarp, moved)).log_softmax(-1).amin(-1, keepdim=True)
            floor = moved.amin(-1, keepdim=True) * MIN_LOG / 2 / lowest
        moved = moved.where((lowest > MIN_LOG) | (moved > floor), floor)
        return shares_of(self.centre + _apply(unwarp, moved), self.present).to(gamma.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        log_a, present = log_of(value), self.present
        moved = _apply(self.warp, log_a - self.centre)
        log_d = _only(present, self.concentration.double().log() + moved, -1e30).log_softmax(-1)
        # Adding a constant to log a changes nothing, so that direction's stretch doesn't count.
        sums = self.warp[..., 0, :].sum(-1).log()
        stretch = torch.linalg.slogdet(self.warp).logabsdet - sums
        if present is not None:  # nor that of an absent share
            stretch = stretch - sums * (~present).sum(-1)
        jacobian = stretch + _only(present, log_d - log_a, 0).sum(-1)
        return (log_dirichlet(self.concentration, log_d, present) + jacobian).to(value.dtype)

    # These have no closed form, and the Dirichlet's would be wrong.
    mean = dist.TorchDistribution.mean
    variance = dist.TorchDistribution.variance
    mode = dist.TorchDistribution.mode
    entropy = dist.TorchDistribution.entropy


class Mapped(dist.Delta):
    """A value that is a function of auxiliary draws, with that function's log Jacobian."""


@register_kl(WarpedDirichlet, torch.distributions.Dirichlet)
@register_kl(Mapped, dist.Distribution)
def _no_closed_form(_q: Any, _p: Any) -> Tensor:
    """The base classes' formulas would be wrong, so `TraceMeanField_ELBO` must use the draws."""
    raise NotImplementedError


class LogitNormal(dist.TorchDistribution):
    """A Normal in the logit of the way from `low` to `high`, for a vector with this median.

    A `TransformedDistribution` would import SymPy to find its shape, which slows the command.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    has_rsample = True

    def __init__(
        self, median: Tensor, sd: Tensor | float, low: float = 0.0, high: float = 1.0
    ) -> None:
        self.low, self.high = low, high
        self.onto = torch.distributions.biject_to(self.support)
        self.logit = dist.Normal(self.onto.inv(median), sd).to_event(1)
        super().__init__(event_shape=median.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(dist.constraints.interval(self.low, self.high), 1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.onto(self.logit.rsample(sample_shape))  # type: ignore[no-any-return]

    def log_prob(self, value: Tensor) -> Tensor:
        logit = self.onto.inv(value)
        return self.logit.log_prob(logit) - self.onto.log_abs_det_jacobian(logit, value)  # type: ignore[no-any-return]


class NormalMixture(dist.TorchDistribution):
    """For each of P materials, an even mixture of N(centre, sd² I) over (P, C, H) centres.

    `MixtureSameFamily` would hold C × H numbers for each draw, where one product gives the C.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.real_vector

    def __init__(self, centres: Tensor, sd: float, batch_shape: Any = None) -> None:
        self.centres, self.sd = centres, sd
        super().__init__(batch_shape or centres.shape[:1], centres.shape[2:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "NormalMixture":
        return NormalMixture(self.centres, self.sd, torch.Size(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        (P, C, _), device = self.centres.shape, self.centres.device
        which = torch.randint(C, self._extended_shape(sample_shape)[:-1], device=device)
        centre = self.centres[torch.arange(P, device=device), which]
        return centre + self.sd * torch.randn_like(centre)

    def log_prob(self, value: Tensor) -> Tensor:
        z, centres = value / self.sd, self.centres.to(value.dtype) / self.sd
        nearness = torch.einsum("...ph,pch->...pc", z, centres) - centres.square().sum(-1) / 2
        _, C, H = centres.shape
        volume = math.log(C) + H * math.log(self.sd * math.sqrt(2 * math.pi))
        return nearness.logsumexp(-1) - z.square().sum(-1) / 2 - volume


class Reweighting(dist.transforms.Transform):
    """From shares a to a ⊙ w / Σ aₖ wₖ."""

    domain = codomain = dist.constraints.simplex
    bijective = True

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.weights = weights

    def _call(self, a: Tensor) -> Tensor:
        return a * self.weights / (a * self.weights).sum(-1, keepdim=True)

    def _inverse(self, a: Tensor) -> Tensor:
        return Reweighting(1 / self.weights)(a)

    def log_abs_det_jacobian(self, a: Tensor, _moved: Tensor) -> Tensor:
        stretch = self.weights / (a * self.weights).sum(-1, keepdim=True)
        return stretch.log().where(a > 0, 0).sum(-1)  # an absent material has no axis


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _only(present: Tensor | None, x: Tensor, otherwise: float) -> Tensor:
    return x if present is None else x.where(present, otherwise)


def choice(logits: Tensor, sample_shape: Any = ()) -> Tensor:
    """An index along the last axis, which takes one random number whatever the chances."""
    level = torch.rand(*sample_shape, *logits.shape[:-1], 1, device=logits.device)
    return (logits.detach().softmax(-1).cumsum(-1)[..., :-1] < level).sum(-1)


def shares_of(logs: Tensor, present: Tensor | None = None) -> Tensor:
    shares = _only(present, logs, -torch.inf).log_softmax(-1).clamp(min=MIN_LOG).exp()
    return _only(present, shares, 0)


def log_of(shares: Tensor) -> Tensor:
    """In double precision: at large concentrations, a density's terms nearly cancel."""
    return shares.double().clamp(min=1e-30).log()


def log_dirichlet(concentration: Tensor, logs: Tensor, present: Tensor | None = None) -> Tensor:
    gamma = _only(present, concentration.double(), 1)  # whose own terms are 0
    total = _only(present, gamma, 0).sum(-1)
    return ((gamma - 1) * _only(present, logs, 0)).sum(-1) + total.lgamma() - gamma.lgamma().sum(-1)


def log_gamma(shape: Tensor) -> Tensor:
    """Marsaglia and Tsang's method, with three tries made at once; all fail for 1 in 10,000."""
    raised = shape.detach() + 1
    d = raised - 1 / 3
    normal = torch.randn(3, *shape.shape, dtype=shape.dtype, device=shape.device)
    log_uniform = (1 - torch.rand(4, *shape.shape, dtype=shape.dtype, device=shape.device)).log()
    cube = (1 + normal * (9 * d).rsqrt()).clamp(min=1e-3) ** 3
    accepted = log_uniform[:3] < normal**2 / 2 + d * (1 - cube + cube.log())
    draw = d * cube[0].where(accepted[0], cube[1].where(accepted[1], cube[2]))
    if shape.requires_grad:  # the pathwise derivative of Jankowiak and Obermeyer
        draw = draw + torch._standard_gamma_grad(raised, draw) * (shape - shape.detach())
    return draw.log() + log_uniform[3] / shape
