"""Dirichlet distributions for the abundances."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

TINY = 1e-30


class Dirichlet(dist.Dirichlet):
    """Pyro's Dirichlet, with a steadier sampler and density.

    Torch's sampler rejects draws, and one more rejection shifts every later random number, so a
    rounding error in the image would act like a new seed. This one always uses as many.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        concentration = self.concentration.expand(self._extended_shape(sample_shape))
        gamma = _gamma(concentration.detach()).clamp(min=TINY)
        if concentration.requires_grad:  # the pathwise derivative of Jankowiak and Obermeyer
            slope = torch._standard_gamma_grad(concentration.detach(), gamma)
            gamma = gamma + slope * (concentration - concentration.detach())
        return gamma / gamma.sum(-1, keepdim=True)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return _log_density(self.concentration, value.clamp(min=TINY).double().log())


class ScaledDirichlet(Dirichlet):
    """A Dirichlet draw, multiplied by `weights` and normalised again.

    A Dirichlet's mean fixes how its spread is shared among the materials. Here the weights set
    the centre, which leaves each concentration free to set one material's spread.
    """

    def __init__(self, concentration: Tensor, weights: Tensor, validate_args: Any = None) -> None:
        self.weights = weights
        super().__init__(concentration, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ScaledDirichlet":
        shape = torch.Size(batch_shape) + self.event_shape
        return ScaledDirichlet(self.concentration.expand(shape), self.weights.expand(shape), False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        scaled = super().rsample(sample_shape) * self.weights
        return (scaled / scaled.sum(-1, keepdim=True)).clamp(min=TINY)

    def log_prob(self, value: Tensor) -> Tensor:
        log_value = value.clamp(min=TINY).double().log()
        log_draw = (log_value - self.weights.double().log()).log_softmax(-1)
        return _log_density(self.concentration, log_draw, (log_draw - log_value).sum(-1))

    # The moments have no closed form, and the Dirichlet's would be wrong.
    mean = dist.TorchDistribution.mean
    variance = dist.TorchDistribution.variance
    mode = dist.TorchDistribution.mode
    entropy = dist.TorchDistribution.entropy


def _log_density(concentration: Tensor, log_value: Tensor, jacobian: Any = 0) -> Tensor:
    """In double precision: with concentrations in the thousands, the terms nearly cancel."""
    gamma = concentration.double()
    normaliser = gamma.sum(-1).lgamma() - gamma.lgamma().sum(-1)
    return (((gamma - 1) * log_value).sum(-1) + normaliser + jacobian).to(concentration.dtype)


def _gamma(shape: Tensor) -> Tensor:
    """Marsaglia and Tsang's method, with three tries made at once; all fail for 1 in 10,000."""
    d = shape + 2 / 3
    normal = torch.randn(3, *shape.shape, dtype=shape.dtype, device=shape.device)
    uniform = torch.rand(4, *shape.shape, dtype=shape.dtype, device=shape.device)
    cube = (1 + normal * (9 * d).rsqrt()).clamp(min=1e-6) ** 3
    accepted = uniform[:3].log() < normal**2 / 2 + d * (1 - cube + cube.log())
    chosen = cube[0].where(accepted[0], cube[1].where(accepted[1], cube[2]))
    return d * chosen * uniform[3] ** (1 / shape)
