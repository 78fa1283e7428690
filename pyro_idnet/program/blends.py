"""q(Z | light, a, y) where each code's prior is a mixture of narrow Gaussians.

The Gaussian posterior of `conditional.py` takes every code for standard normal. Its Cholesky
factor gives the codes one material at a time, each given those before it. At each step the
standard normal is divided out and the mixture put in, which gives a mixture again.
"""

import math

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from ..parts.distributions import NormalMixture, choice


def draw_blends(
    prior: NormalMixture, factor: Tensor, whitened: Tensor, light: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """(..., P, H) codes and their (..., P) log densities.

    Under a prior of sd `guess`, u = light × Z has u × `factor` ~ N(`whitened`, I).
    """
    P, _, H = prior.centres.shape
    identity = torch.eye(H, dtype=factor.dtype, device=factor.device)
    swap = (prior.sd**-2 - (light / guess) ** 2).clamp(min=0) * identity
    codes, log_densities = [], []
    for k in reversed(range(P)):
        rows = factor[..., k * H : (k + 1) * H, : (k + 1) * H] * light
        own = rows[..., k * H :]
        natural = whitened[..., k * H :] @ own.mT
        z, log_q = _draw(prior.centres[k], prior.sd, own @ own.mT + swap, natural)
        whitened = whitened[..., : k * H] - z @ rows[..., : k * H]
        codes.append(z)
        log_densities.append(log_q)
    return torch.cat(codes[::-1], -2), torch.cat(log_densities[::-1], -1)


def _draw(centres: Tensor, sd: float, precision: Tensor, natural: Tensor) -> tuple[Tensor, Tensor]:
    """From the density ∝ Σ_c exp(z·(natural + c / sd²) − ½ z precision zᵀ − ½ ‖c / sd‖²)."""
    H = centres.shape[-1]
    identity = torch.eye(H, dtype=natural.dtype, device=natural.device)
    root = solve_triangular(cholesky_ex(precision).L, identity, upper=False)
    covariance = root.mT @ root
    mean, pulls = natural @ covariance, centres / sd**2
    base = (centres * pulls).sum(-1) / 2
    squares = (pulls[:, None] * pulls[..., None]).flatten(1)
    log_mass = mean @ pulls.T + covariance.flatten(-2)[..., None, :] @ squares.T / 2 - base

    shift = pulls[choice(log_mass)] @ covariance + torch.randn_like(mean) @ root
    z = mean + shift
    mixture = (z @ pulls.T - base).logsumexp(-1) - log_mass.logsumexp(-1)
    volume = root.diagonal(0, -2, -1).log().sum(-1, keepdim=True) + H * math.log(2 * math.pi) / 2
    return z, mixture - (shift @ precision * shift).sum(-1) / 2 - volume
