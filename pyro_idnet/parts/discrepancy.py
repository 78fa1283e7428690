"""What the mixing model misses, which only labels can show (Kennedy and O'Hagan 2001).

For each material, the fraction that a survey would find in a pixel is

    u = ā + ρ (m − ā) + κ (a − m) + f(x) + σ(x) ε,     f ~ GP(0, k),  ε ~ N(0, 1),

where m is the pixel's posterior mean of the abundance a, and ā the scene's mean of that.
"""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..endmembers import Start
from .base import Part
from .sites import Values


class Clues(NamedTuple):
    """x: what is known of N pixels without their labels."""

    mean: Tensor  # (N, P) m
    sd: Tensor  # (N, P) of a
    typical: Tensor  # (N, P) ā, the same in each row
    shift: Tensor  # (N, P) m − ā, scaled to a mean square length of 1
    components: Tensor  # (N, D) of the spectrum's shape, and its brightness, scaled likewise
    place: Tensor  # (N, D) the same, with the strong components a little longer

    def rows(self, which: Tensor | tuple[slice, None]) -> "Clues":
        return Clues(*(values[which] for values in self))


class Discrepancy(Part):
    """The prior of u. Each method is given θ, the hyperparameters that `forward` draws."""

    def setup(self, start: Start) -> None:
        self.has_library = start.has_library

    def forward(self) -> Values:
        """p(θ). Materials found in the image may be far from those that the labels name."""
        size, weight = (0.03, (1.0, 0.25)) if self.has_library else (0.1, (0.5, 0.5))
        priors = {
            "rho": dist.Normal(*weight),
            "kappa": _about(0.7, 0.5),
            "sigma": _about(0.03, 1.0),
            "bias": _about(size, 1.0),
            "exchange": _about(size, 1.0),
            "curve": _about(0.03, 1.0),
            "linear": _about(size, 1.0),
            "smooth": _about(size, 1.0),
            "shared": _about(0.7, 0.5),
            "length": _about(1.0, 0.7),
        }
        return {name: pyro.sample(name, prior) for name, prior in priors.items()}

    def mean(self, theta: Values, x: Clues) -> Tensor:
        """(N, P) ā + ρ (m − ā)."""
        return x.typical + theta["rho"] * (x.mean - x.typical)

    def carried(self, theta: Values) -> Tensor:
        """κ: how much of the doubt about a is doubt about u in this pixel alone."""
        return theta["kappa"]

    def scatter(self, theta: Values, x: Clues) -> Tensor:
        """(N, P) σ(x), which is largest for even mixtures."""
        mean = self.mean(theta, x).clamp(0, 1)
        return theta["sigma"] * ((mean * (1 - mean) + 0.04) / 0.19).sqrt()

    def kernel(self, theta: Values, x: Clues, other: Clues) -> Tensor:
        """k, as (..., P, N, U), between the clues of (..., N) and of (..., U) pixels."""
        common = (
            theta["bias"] ** 2  # a material is over- or underestimated everywhere
            + theta["exchange"] ** 2 * x.shift @ other.shift.mT  # ... or taken for another
            + theta["curve"] ** 2 * _matern(x.shift, other.shift, 1.5)  # ... as by weight for area
            + theta["linear"] ** 2 * x.components @ other.components.mT
        )
        alike = _matern(x.place, other.place, theta["length"])
        # Where the mixing model is in doubt, it errs alike on pixels that look alike.
        doubt = x.sd.mT[..., :, None] * other.sd.mT[..., None, :]
        size = theta["smooth"] ** 2 + theta["shared"] ** 2 * doubt
        return common[..., None, :, :] + size * alike[..., None, :, :]


def _matern(x: Tensor, other: Tensor, length: Tensor | float) -> Tensor:
    """Matérn's correlation of order 3/2."""
    distance = 3**0.5 * torch.cdist(x, other) / length
    return (1 + distance) * (-distance).exp()


def _about(median: float, log_sd: float) -> dist.LogNormal:
    return dist.LogNormal(torch.tensor(median).log(), log_sd)
