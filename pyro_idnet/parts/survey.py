"""The discrepancy as labels have left it: the prior of the surveyed fractions of any pixel."""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..thresholds import DISCREPANCY_COMPONENTS
from .discrepancy import Clues, Discrepancy
from .sites import Values, scene_wide

WEIGHTS_SITE, SCATTER_SITE, FRACTION_SITE = "survey_weights", "survey_scatter", "surveyed"
DOUBT_SITE = "survey_doubt"


class Held(nn.Module):
    """Tensors whose shapes only the labels decide. They move and are saved with the parts."""

    def hold(self, values: Values) -> None:
        for name, value in values.items():
            owner, _, leaf = name.rpartition(".")
            self.get_submodule(owner).register_buffer(leaf, value)

    def values(self) -> Values:
        return dict(self.named_buffers(remove_duplicate=False))


class Describer(Held):
    """Turns pixels into clues, on scales that the fitted scene sets."""

    centre: Tensor
    projection: Tensor
    typical: Tensor
    spread: Tensor
    middle: Tensor
    directions: Tensor
    strength: Tensor

    def fit(self, y: Tensor, mean: Tensor) -> None:
        """From a sample of (N, L) pixels, with their (N, P) mean abundances."""
        signature, mean, (shapes, signals) = (
            _signature(y.double()),
            mean.double(),
            DISCREPANCY_COMPONENTS,
        )
        centred = signature - signature.mean(0)
        variance, axes = torch.linalg.eigh(centred[:, :-1].T @ centred[:, :-1] / len(y))
        variance, rest = variance.flip(0).clamp(min=1e-10).tensor_split([shapes])
        # A component that is no stronger than the first one left out is noise, and counts little.
        sd, signal = variance.sqrt(), 1 - rest[:1].sum() / variance
        whitening = axes.flip(1)[:, : len(sd)] * signal.sqrt() / sd
        brightness = 1 / centred[:, -1:].square().mean(0, keepdim=True).sqrt().clamp(min=1e-3)
        power, directions = (x.flip(-1) for x in torch.linalg.eigh(y.double().T.cov(correction=0)))
        power = power[:signals][power[:signals] > 1e-8 * power[0].clamp(min=1e-20)]
        found = {
            "middle": y.double().mean(0),
            "directions": directions[:, : len(power)] / power.sqrt(),
            "strength": power.log() / 2,
            "centre": signature.mean(0),
            "projection": torch.block_diag(whitening, brightness) / (signal.sum() + 1).sqrt(),
            "typical": mean.mean(0),
            "spread": mean.var(0, correction=0).sum().sqrt().clamp(min=1e-3),
        }
        self.hold(found)

    def forward(
        self, y: Tensor, mean: Tensor, variance: Tensor, dtype: torch.dtype = torch.float64
    ) -> Clues:
        y = y[:, : len(self.centre) - 1].to(dtype)  # without any covariates
        mean, typical = mean.to(dtype), self.typical.to(dtype)
        # As the projection of `_signature`, but with one pass over the spectra for all components.
        shapes, is_current = self.projection.shape[1], hasattr(self, "strength")  # not in format 3
        axes = torch.cat([self.projection[:-1], *([self.directions] if is_current else [])], 1)
        components, signal = (y @ axes.to(dtype)).tensor_split([shapes], 1)
        length, strength = y.norm(dim=-1, keepdim=True).clamp(min=1e-30), signal
        components = components / length + length.log() * self.projection[-1].to(dtype)
        components -= (self.centre @ self.projection).to(dtype)
        if is_current:
            signal = signal - (self.middle @ self.directions).to(dtype)
            strength = self.strength.to(dtype).expand_as(signal)
        place = (components * getattr(self, "stretch", 1)).to(dtype)  # of format 3
        shift, sd = (mean - typical) / self.spread, variance.to(dtype).sqrt()
        return Clues(mean, sd, typical.expand_as(mean), shift, components, place, signal, strength)


class Forecast(NamedTuple):
    """u = mean + κ (a − m) + basis · w + scatter × ε, for standard normal w and ε."""

    mean: Tensor  # (N, P)
    variance: Tensor  # (N, P)
    basis: Tensor  # (P, N, U) what the labels left open of f; pixels share its weights w
    scatter: Tensor  # (N, P) σ(x), with the little of f that the basis can't hold

    def fractions(self) -> Tensor:
        return nearest_fractions(self.mean, self.variance)


class Survey(Held):
    """f is held by its values at U anchor pixels, and θ by its posterior mean.

    This is what the labels have said, and so both the prior and the posterior for other pixels.
    """

    whitening: Tensor  # (P, U, U) takes k(x, anchors) to features with standard normal weights
    loc: Tensor  # (P, U) the posterior mean of those weights
    root: Tensor  # (P, U, U) of their posterior covariance

    def __init__(self, discrepancy: Discrepancy) -> None:
        super().__init__()
        self.discrepancy = discrepancy
        self.describe, self.theta, self.anchors = Describer(), Held(), Held()

    @property
    def on(self) -> bool:
        return hasattr(self, "loc")

    def features(self, x: Clues) -> tuple[Tensor, Tensor]:
        """(P, N, U) features, and the (N, P) prior variance of f that they leave out."""
        theta = self.theta.values()
        features = (
            self.discrepancy.kernel(theta, x, Clues(**self.anchors.values())) @ self.whitening
        )
        prior = self.discrepancy.prior_variance(theta, x)
        return features, (prior - features.square().sum(-1).T).clamp(min=0)

    def forecast(self, x: Clues) -> Forecast:
        theta, discrepancy = self.theta.values(), self.discrepancy
        features, left_out = self.features(x)
        mean = discrepancy.mean(theta, x) + (features @ self.loc[..., None])[..., 0].T
        scatter = discrepancy.scatter(theta, x) ** 2 + left_out
        own = scatter + (discrepancy.carried(theta) * x.sd) ** 2
        basis = features @ self.root
        variance = own + basis.square().sum(-1).T
        return Forecast(summing_to_one(mean, variance), variance, basis, scatter.sqrt())

    def weights(self) -> Tensor:
        """w, of which one draw serves the scene."""
        with scene_wide():
            return pyro.sample(WEIGHTS_SITE, _standard(self.loc.shape, self.loc))

    def latents(self) -> tuple[Tensor, Tensor, Tensor]:
        """w, each pixel's ε, and its doubt. A pixel says nothing of them, so the guide is alike."""
        scatter = pyro.sample(SCATTER_SITE, _standard(self.loc.shape[:1], self.loc))
        return self.weights(), scatter, pyro.sample(DOUBT_SITE, _standard((1,), self.loc))

    def forward(
        self, x: Clues, shape: tuple[int, ...], a: Tensor, w: Tensor, epsilon: Tensor
    ) -> Tensor:
        """The point of the simplex that is nearest to u, for pixels of this (..., N, 1) shape."""
        forecast = self.forecast(x)
        m, mean, scatter = (
            v.reshape(*shape, -1) for v in (x.mean, forecast.mean, forecast.scatter)
        )
        basis = forecast.basis.transpose(0, 1).reshape(*shape, *self.loc.shape)
        u = (
            mean
            + self.discrepancy.carried(self.theta.values()) * (a - m)
            + torch.einsum("...pu,...pu->...p", basis, opposed(w.double(), -2))
            + scatter * opposed(epsilon, -1)
        )
        return nearest_fractions(u, forecast.variance.reshape(*shape, -1)).to(a.dtype)


def summing_to_one(mean: Tensor, variance: Tensor) -> Tensor:
    """The sum is known, so materials with few labels take what the others leave."""
    return mean + (1 - mean.sum(-1, keepdim=True)) * variance / variance.sum(-1, keepdim=True)


def nearest_fractions(u: Tensor, variance: Tensor) -> Tensor:
    """The likeliest point of the simplex: the least certain materials give way the most.

    It is max(0, u − τ variance), for the τ that makes the sum 1, and so can have exact zeros.
    """
    u, variance = torch.broadcast_tensors(u, variance.clamp(min=1e-12))
    order = (u / variance).argsort(-1, descending=True)
    taus = (u.gather(-1, order).cumsum(-1) - 1) / variance.gather(-1, order).cumsum(-1)
    return (u - taus.amax(-1, keepdim=True) * variance).clamp(min=0)


def _signature(y: Tensor) -> Tensor:
    """The spectrum at unit length, and the log of its length."""
    length = y.norm(dim=-1, keepdim=True).clamp(min=1e-30)
    return torch.cat([y / length, length.log()], -1)


def _standard(shape: tuple[int, ...], like: Tensor) -> dist.TorchDistribution:
    return dist.Normal(torch.zeros(shape, device=like.device), 1.0).to_event(len(shape))


def opposed(standard: Tensor, materials: int) -> Tensor:
    """Still standard normal, but summing to 0: what one material gains, the others lose."""
    size = standard.shape[materials]
    return (standard - standard.mean(materials, keepdim=True)) * (size / (size - 1)) ** 0.5
