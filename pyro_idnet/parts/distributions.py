"""Dirichlet distributions for the abundances."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

MIN_LOG = -69.0  # of a share: 1e-30, which float32 still holds


class Dirichlet(dist.Dirichlet):
    """Pyro's Dirichlet, with a steadier sampler and density.

    Torch's sampler rejects draws, and one more rejection shifts every later random number, so a
    rounding error in the image would act like a new seed. This one always uses as many.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return _shares(_log_gamma(self.concentration.expand(self._extended_shape(sample_shape))))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return _log_density(self.concentration, _log(value)).to(value.dtype)


class WarpedDirichlet(Dirichlet):
    """A Dirichlet draw d, moved in log space: log(d / γ) = warp (log a − centre) + a constant.

    A Dirichlet's mean fixes how its spread is shared among the materials, and how they trade
    against each other. Here `centre` sets the place, each concentration one material's spread,
    and the matrix `warp` the trades. Its rows must have equal sums.
    """

    def __init__(self, concentration: Tensor, centre: Tensor, warp: Tensor) -> None:
        self.centre, self.warp = centre.double(), warp.double()
        super().__init__(concentration, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WarpedDirichlet":
        return WarpedDirichlet(self.concentration.expand(*batch_shape, -1), self.centre, self.warp)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        gamma = self.concentration.expand(self._extended_shape(sample_shape))
        moved = (_log_gamma(gamma) - gamma.log()).double()
        unwarp = torch.linalg.inv_ex(self.warp).inverse
        return _shares(self.centre + _apply(unwarp, moved)).to(gamma.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        log_a = _log(value)
        log_d = self.concentration.double().log() + _apply(self.warp, log_a - self.centre)
        log_d = log_d.log_softmax(-1)
        # Adding a constant to log a changes nothing, so that direction's stretch doesn't count.
        stretch = torch.linalg.slogdet(self.warp).logabsdet - self.warp[..., 0, :].sum(-1).log()
        jacobian = stretch + (log_d - log_a).sum(-1)
        return (_log_density(self.concentration, log_d) + jacobian).to(value.dtype)

    # These have no closed form, and the Dirichlet's would be wrong.
    mean = dist.TorchDistribution.mean
    variance = dist.TorchDistribution.variance
    mode = dist.TorchDistribution.mode
    entropy = dist.TorchDistribution.entropy


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _shares(logs: Tensor) -> Tensor:
    return logs.log_softmax(-1).clamp(min=MIN_LOG).exp()


def _log(shares: Tensor) -> Tensor:
    """In double precision: at large concentrations, a density's terms nearly cancel."""
    return shares.double().clamp(min=1e-30).log()


def _log_density(concentration: Tensor, log_value: Tensor) -> Tensor:
    gamma = concentration.double()
    return ((gamma - 1) * log_value).sum(-1) + gamma.sum(-1).lgamma() - gamma.lgamma().sum(-1)


def _log_gamma(shape: Tensor) -> Tensor:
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
