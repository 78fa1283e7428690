"""q(light, Z, gap | a, y), which needs no network.

Once the abundances are known, a pixel is nearly linear in the light s and in u = s·Z:

    y ≈ s·f + Σₖ aₖ uₖ Wₖ + gap + noise,

where f mixes the mean spectra and Wₖ is the slope of spectrum k along its code. So the
posterior is nearly Gaussian, and one Cholesky factor for each pixel gives it.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..parts import BilinearMixing, LinearMixing, Parts
from ..parts.distributions import Mapped, NormalMixture
from ..parts.sites import Values, conditioned
from .blends import draw_blends


def pathwise(parts: Parts) -> AbstractContextManager[Any]:
    """Gradients follow a pixel's draws, unless one is a choice among blends or faces.

    Then the model learns from the weighted draws, and the encoder from simulated pixels alone:
    reweighted wake-sleep (Bornschein and Bengio 2015).
    """
    return torch.no_grad() if has_jumps(parts) else nullcontext()


def has_jumps(parts: Parts) -> bool:
    """Whether the posterior has separate pieces, between which no gradient leads."""
    return parts.has_zeros or isinstance(parts.endmembers.codes(), NormalMixture)


def needs_correction(parts: Parts) -> bool:
    """Bilinear mixing is so nearly linear in Z that the correction makes no draw count for more."""
    return type(parts.mixing) is not BilinearMixing


def sample_light_and_codes(
    parts: Parts, y: Tensor, a: Tensor, error: Tensor, own: Values, endmembers: pyro.plate
) -> tuple[Tensor, Tensor]:
    prior, light = parts.endmembers.codes(), parts.illumination.unit
    if isinstance(prior, Tensor) and not parts.illumination.on:
        return light, prior
    posterior = condition(parts, y, a, error, own, needs_correction(parts))
    if parts.illumination.on:
        light = pyro.sample("light", dist.LogNormal(*posterior.log_light()).to_event(1))
    if isinstance(prior, Tensor):
        return light, prior
    # The codes of different materials are correlated, so they are drawn outside their plate.
    if isinstance(prior, NormalMixture):
        z, log_q = draw_blends(
            prior, posterior.factor, posterior.whitened(light), light, posterior.guess
        )
    else:
        standard = dist.Normal(torch.zeros_like(posterior.pull), 1.0).to_event(1)
        z = posterior.codes(light, pyro.sample("z_noise", standard, infer={"is_auxiliary": True}))
        log_q = (posterior.log_stretch(light)[..., None] / parts.n_endmembers).expand(z.shape[:-1])
    with endmembers:
        return light, pyro.sample("z", Mapped(z, log_density=log_q, event_dim=1))


def sample_gap(parts: Parts, y: Tensor, a: Tensor, light: Tensor, M: Tensor, own: Values) -> None:
    """The gap is added to the mixture, so under Gaussian noise this is its exact posterior."""
    if not parts.gap.on:
        return
    residual, posterior = y - light * conditioned(own, parts.mixing, a, M), parts.gap_posterior(own)
    standard = dist.Normal(residual.new_zeros(len(posterior.sd)), 1.0).to_event(1)
    noise = pyro.sample("gap_noise", standard, infer={"is_auxiliary": True})
    values = posterior.unstandardise(residual, noise)
    share = (posterior.log_stretch() / len(values)).expand(noise.shape[:-1])
    for name, value in values.items():
        pyro.sample(name, Mapped(value, log_density=share, event_dim=1))


@dataclass
class Conditional:
    n_endmembers: int  # P
    light_loc: Tensor | float  # of the prior, in the log
    light_sd: Tensor | None
    mean: Tensor  # f
    slopes: Tensor  # W, as (P, H, L)
    guess: Tensor  # ŝ, the light that the model is linearised at
    factor: Tensor  # Cholesky factor of the precision of u
    pull: Tensor  # factor⁻¹ × the slopes' overlap with the residual y − ŝ·f
    overlap: Tensor  # ... and with f
    light_pull: Tensor  # the same two for the light, once u is integrated out
    light_precision: Tensor

    def log_light(self) -> tuple[Tensor, Tensor]:
        """Mean and sd of log s, by Laplace's method."""
        assert self.light_sd is not None
        log_light = self.guess.log()
        for _ in range(3):
            light = log_light.exp()
            precision = self.light_precision * light**2 + self.light_sd**-2
            slope = light * (self.light_pull - self.light_precision * (light - self.guess))
            slope = slope - (log_light - self.light_loc) / self.light_sd**2
            log_light = log_light + (slope / precision).clamp(-1, 1)
        return log_light, precision.rsqrt()

    def light(self) -> Tensor:
        return self.guess if self.light_sd is None else self.log_light()[0].exp()

    def whitened(self, light: Tensor) -> Tensor:
        """The mean of u × factor, given the light."""
        return self.pull - (light - self.guess) * self.overlap

    def codes(self, light: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """Z given the light: its mean, or a draw if `noise` is standard normal."""
        u = solve_triangular(self.factor, self.whitened(light) + noise, upper=False, left=False)
        return (u / light).reshape(
            *u.shape[:-2], self.n_endmembers, u.shape[-1] // self.n_endmembers
        )

    def log_stretch(self, light: Tensor) -> Tensor:
        """log |∂ noise / ∂ Z|."""
        return (self.factor.diagonal(0, -2, -1) * light[..., 0]).log().sum(-1)


def condition(
    parts: Parts, y: Tensor, a: Tensor, error: Tensor | float, own: Values, correct: bool = True
) -> Conditional:
    whiten = parts.gap_posterior(own).whiten
    spectra, slopes, lit = parts.spectra(own) + error, parts.slopes(own), parts.illumination
    light_loc, light_sd = (lit.loc(), lit.sd()) if lit.on else (0.0, None)
    mean = conditioned(own, parts.mixing, a, spectra)
    f, W = whiten(mean), whiten(slopes.flatten(-3, -2))
    shares = a.repeat_interleave(slopes.shape[-2], -1)
    power, overlap = _dot(f, f), shares * (f @ W.mT)

    target = whiten(y)
    guess = torch.ones_like(power)
    if light_sd is not None:  # least squares, shrunk by how much variability could mimic light
        ratio_variance = (_dot(overlap, overlap) / power + 1) / power
        ratio = (_dot(f, target) / power).clamp(min=0.01)
        weight = light_sd**2 / (light_sd**2 + ratio_variance)
        guess = ratio**weight * (light_loc * (1 - weight)).exp()
    identity = torch.eye(W.shape[-2], dtype=y.dtype, device=y.device)
    precision = torch.addcmul(shares.mT * (W @ W.mT) * shares, identity, guess**-2)
    factor = torch.linalg.cholesky_ex(precision).L
    overlap = solve_triangular(factor.mT, overlap, upper=True, left=False)
    light_precision = (power - _dot(overlap, overlap)).clamp(min=1e-6 * power)

    def explain(target: Tensor) -> Conditional:
        residual = target - guess * f
        pull = solve_triangular(factor.mT, shares * (residual @ W.mT), upper=True, left=False)
        light_pull = _dot(f, residual) - _dot(overlap, pull)
        return Conditional(
            parts.n_endmembers,
            light_loc,
            light_sd,
            mean,
            slopes,
            guess,
            factor,
            pull,
            overlap,
            light_pull,
            light_precision,
        )

    posterior = explain(target)
    if correct and slopes.shape[-2] and not isinstance(parts.mixing, LinearMixing):
        # One Gauss-Newton step, for what the linearisation misses.
        light = posterior.light()
        change = torch.einsum("...ph,...phl->...pl", posterior.codes(light), slopes)
        missed = conditioned(own, parts.mixing, a, spectra + change) - mean - a @ change
        posterior = explain(target - light * whiten(missed))
    return posterior


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
