"""A posterior gives joint draws, which define every answer, and two fast paths to their moments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..fitting.isolation import reseed
from ..inference.intervals import interval
from ..parts import Parts
from ..parts.sites import Values
from ..program import traces
from .scene import SceneErrors


class Estimate(NamedTuple):
    """The moments of N pixels' fractions, each (N, P), and how they came about."""

    mean: Tensor  # with labels, before it is moved to the simplex
    variance: Tensor
    carried: Tensor  # the variance that comes from the pixel's own abundances, taken alone
    averaged: Tensor  # what the neighbours took off that
    alone: Tensor  # the mean abundances, without neighbours or labels
    guess: Tensor  # the encoder's mean
    guess_variance: Tensor
    nonlinearity: Tensor  # (N,) the encoder's η_d
    chained: Tensor  # (N,) whether chains refined the pixel
    reliable: Tensor  # (N,) False where refining failed
    faces: Tensor  # (N, F) the chance of each set of materials, if the prior has exact zeros

    def rows(self, which: Tensor | slice) -> "Estimate":
        return Estimate(*(values[which] for values in self))


class Joint(NamedTuple):
    """Draws of the scene's sites and of some of the pixels', laid out as in the model's trace."""

    scene: Values
    pixels: Values
    statistics: Mapping[str, np.ndarray] = MappingProxyType({})  # a sampler's, as (chain, draw)


class Posterior(ABC):
    """The posterior of N pixels, given as to the model. `valid` places them in an image's grid."""

    pixelwise = True  # whether `estimate` may as well be given a few pixels at a time
    spatial = refined = surveyed = False

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.columns, self.shown = parts.n_endmembers, slice(None)  # of an estimate; its answers

    @abstractmethod
    def sample(self, data: Tensor, valid: Tensor, scene: Values, draws: int) -> Tensor:
        """(draws, N, P) abundances, one for each draw of the scene. The other latents follow."""

    @abstractmethod
    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        """The moments of the draws' fractions."""

    @abstractmethod
    def covariance(self, data: Tensor, estimate: Estimate) -> Tensor:
        """(N, P, P) of the fractions, with the estimate's variances. It takes random numbers."""

    def joint(self, data: Tensor, valid: Tensor, draws: int) -> Joint:
        """One seed gives the same scene-wide draws for any pixels, and other draws for others."""
        scene = traces.draw_scene(self.parts, draws)
        reseed(data)
        return Joint(scene, {"a": self.sample(data, valid, scene, draws)[:, :, None]})

    def others(self, data: Tensor, known: Values) -> Values:
        """Further latents, given some draws' scene and abundances. The guide draws the rest."""
        return {}

    def loadings(self, data: Tensor, estimate: Estimate, errors: SceneErrors) -> Tensor:
        """(R, N, P) of the fractions, on independent standard normals that all pixels share."""
        return errors.loadings(data, estimate.guess)

    def joint_loadings(self, data: Tensor, estimate: Estimate, errors: SceneErrors) -> Tensor:
        """The same, where a normal must also be one and the same for all materials."""
        return self.loadings(data, estimate, errors)

    def shared(self, columns: int) -> float:
        """The share of a pixel's error that its neighbours have too. A list of pixels has none."""
        return float(self.parts.spatial_prior.shared) if columns > 1 else 0.0

    def fractions(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The point of the simplex for an estimate's mean, or for a region's mean of those."""
        return mean

    def interval(self, mean: Tensor, variance: Tensor, level: float) -> tuple[Tensor, Tensor]:
        return interval(mean, variance, level, self.surveyed)


class Wrapper(Posterior):
    """A posterior that adds one module to another."""

    def __init__(self, inner: Posterior) -> None:
        super().__init__(inner.parts)
        self.inner = inner
        self.pixelwise &= inner.pixelwise
        self.spatial |= inner.spatial
        self.refined |= inner.refined
        self.surveyed |= inner.surveyed

    def covariance(self, data: Tensor, estimate: Estimate) -> Tensor:
        return self.inner.covariance(data, estimate)

    def others(self, data: Tensor, known: Values) -> Values:
        return self.inner.others(data, known)


def closed(covariance: Tensor, variance: Tensor, rounds: int = 12) -> Tensor:
    """An (N, P, P) covariance like this one, with these variances, of fractions whose sum is 1."""
    covariance, sd = covariance.double(), variance.double().sqrt()
    # The least certain materials take up most of what the sum is off by.
    closing = torch.eye(sd.shape[1]).to(sd) - normalize(sd**2, 1, -1, 1e-30)[..., None]
    for _ in range(rounds):
        covariance = closing @ covariance @ closing.mT
        scale = sd / covariance.diagonal(0, -2, -1).clamp(min=1e-30).sqrt()
        covariance = covariance * scale[..., None] * scale[..., None, :]
    return covariance.to(variance)
