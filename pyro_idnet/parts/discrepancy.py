"""What the mixing model misses, which only labels can show (Kennedy and O'Hagan 2001).

For each material, the fraction that a survey would find in a pixel is

    u = ā + ρ (m − ā) + κ (a − m) + f(x) + σ(x) ε,     f ~ GP(0, k),  ε ~ N(0, 1),

where m is the pixel's posterior mean of the abundance a, and ā the scene's mean of that.
"""

import math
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
    place: Tensor  # (N, D) where the pixel lies, for distances between spectra
    signal: Tensor = torch.zeros(0)  # (N, C) components of the spectrum as it is, each of sd 1
    strength: Tensor = torch.zeros(0)  # (N, C) the logs of their own sds, the same in each row

    def rows(self, which: Tensor | slice | tuple[slice, None]) -> "Clues":
        return Clues(*(values[which] for values in self))


class Discrepancy(Part):
    """How the fractions that a survey would find differ from the model's abundances.

    It serves only in a fit with labels. For each material, a pixel's surveyed fraction is::

        u = ā + ρ (m − ā) + κ (a − m) + f(x) + σ(x) ε

    Here m is the pixel's posterior mean of the abundance a, and ā is the scene's mean of that. f is
    a Gaussian process with the kernel k, and ε is standard normal. To change a term, override its
    method.

    The methods are given x, which is what is known of N pixels without their labels. `x.mean` is m,
    `x.sd` is the sd of a, `x.typical` is ā, and `x.shift` is m − ā scaled to a mean square length
    of 1. Each of those is (N, P). `x.components` and `x.place` are (N, D) summaries of the
    spectrum's shape and brightness. `x.signal` has (N, C) principal components of the spectrum
    itself, each with an sd of 1, and `x.strength` the logs of the sds that they had.

    The methods from `pure_sample_errors` on say how labels can mislead.
    """

    def setup(self, start: Start) -> None:
        self.has_library = start.has_library

    def forward(self) -> Values:
        """Draw the hyperparameters θ from their prior, each with `pyro.sample`.

        Without a library the prior is wider, since materials found in the image may be far from
        those that the labels name.

        Returns:
            Each hyperparameter by its name.
        """
        size = 0.03 if self.has_library else 0.1
        priors = {
            "rho": dist.StudentT(3.0, 1.0, 0.25) if self.has_library else dist.Normal(0.5, 0.5),
            "kappa": _about(0.7, 0.5),
            "sigma": _about(0.03, 1.0),
            "bias": _about(size, 1.0),
            "exchange": _about(size, 1.0),
            "curve": _about(0.03, 1.0),
            "linear": _about(size, 1.0),
            "smooth": _about(size, 1.0),
            "shared": _about(0.7, 0.5),
            "length": _about(1.0, 0.7),
            "regression": _about(0.03, 1.0),
            "decay": _about(1.0, 0.7),
        }
        theta = {name: pyro.sample(name, prior) for name, prior in priors.items()}
        # As the mixing model counts less, so does its doubt, and the spectrum explains the rest.
        weight, rest = (theta["rho"] ** 2 + 0.01).sqrt(), 0.4 * (1 - theta["rho"])
        return theta | {
            "kappa": weight * theta["kappa"],
            "shared": weight * theta["shared"],
            "regression": (theta["regression"] ** 2 + rest**2).sqrt(),
            # The power of the plots' likelihood for f. A map's few gross errors weigh on a total,
            # and normal errors can't show them.
            "temper": torch.tensor(0.4),
        }

    def mean(self, theta: Values, x: Clues) -> Tensor:
        """Give the prior mean of u, ā + ρ (m − ā), as (N, P).

        Args:
            theta: The hyperparameters, as `forward` gives them.
            x: What is known of the N pixels.
        """
        return x.typical + theta["rho"] * (x.mean - x.typical)

    def carried(self, theta: Values) -> Tensor:
        """Give κ, which says how much of the doubt about a is doubt about u in that pixel alone.

        Args:
            theta: The hyperparameters, as `forward` gives them.
        """
        return theta["kappa"]

    def scatter(self, theta: Values, x: Clues) -> Tensor:
        """Give σ(x) as (N, P). It is the sd of a pixel's own error, largest for even mixtures.

        Args:
            theta: The hyperparameters, as `forward` gives them.
            x: What is known of the N pixels.
        """
        mean = self.mean(theta, x).clamp(0, 1)
        return theta["sigma"] * ((mean * (1 - mean) + 0.04) / 0.19).sqrt()

    def kernel(self, theta: Values, x: Clues, other: Clues) -> Tensor:
        """Give k, the covariance of f between two sets of pixels, as (..., P, N, U).

        Args:
            theta: The hyperparameters, as `forward` gives them.
            x: What is known of (..., N) pixels.
            other: What is known of (..., U) others.
        """
        common, alike = self._for_all_materials(theta, x, other)
        # Where the mixing model is in doubt, it errs alike on pixels that look alike.
        doubt = (theta["shared"] ** 2 * x.sd.mT)[..., :, None] * other.sd.mT[..., None, :]
        return common[..., None, :, :].addcmul(doubt, alike[..., None, :, :])

    def _for_all_materials(self, theta: Values, x: Clues, other: Clues) -> tuple[Tensor, Tensor]:
        """(..., N, U) the part of k that every material has, and how alike the spectra are."""
        common = self._terms(theta, x) @ self._terms(theta, other).mT
        # The fractions may be measured on another scale, as by weight for area.
        common = common.addcmul(theta["curve"] ** 2, _matern(x.shift, other.shift, 1.5))
        alike = _matern(x.place, other.place, theta["length"])
        return common.addcmul(theta["smooth"] ** 2, alike), alike

    def _terms(self, theta: Values, x: Clues) -> Tensor:
        """(..., N, F) what f is linear in, each times the prior sd of its weight."""
        terms = [
            theta["bias"] * torch.ones_like(x.sd[..., :1]),  # a material is off everywhere
            theta["exchange"] * x.shift,  # ... or taken for another
            theta["linear"] * x.components,  # the spectrum's shape shows what the model misreads
        ]
        if "regression" in theta:  # on the spectrum as it is, in which mixing is often linear
            shares = (theta["decay"] * x.strength[..., :1, :]).log_softmax(-1)
            terms.append(theta["regression"] * (shares / 2).exp() * x.signal)
        return torch.cat(terms, -1)

    def prior_variance(self, theta: Values, x: Clues) -> Tensor:
        """Give the variance of f at each pixel, as (N, P). It follows from `kernel`.

        Args:
            theta: The hyperparameters, as `forward` gives them.
            x: What is known of the N pixels.
        """
        if type(self).kernel is not Discrepancy.kernel:
            alone = x.rows((slice(None), None))
            return self.kernel(theta, alone, alone)[..., 0, 0]
        common = self._terms(theta, x).square().sum(-1, keepdim=True)
        return common + theta["curve"] ** 2 + theta["smooth"] ** 2 + (theta["shared"] * x.sd) ** 2

    def pure_sample_errors(self) -> Values:
        """Draw the hyperparameters of `pure_sample_kernel`, which join θ."""
        return {name: pyro.sample(name, _about(0.03, 1.5)) for name in ("picked", "foreign")}

    def pure_sample_kernel(self, theta: Values, x: Clues, labels: Tensor) -> Tensor:
        """Give the (N, N) covariance of errors that a library's spectra have, and no plot does.

        A class's spectra were `picked` for being purer than the pixels that look like them. They
        may also be `foreign` to the image, in ways that vary with the spectrum.

        Args:
            theta: The hyperparameters.
            x: What is known of the N spectra.
            labels: Their (N, P) fractions, each 0 or 1.
        """
        foreign = theta["foreign"] ** 2 * _matern(x.place, x.place, theta.get("length", 1.0))
        return theta["picked"] ** 2 * labels @ labels.T + foreign

    def wrong_rate(self) -> dist.TorchDistribution:
        """Give the prior of the share of labels that are wrong, as by a slip of the pen."""
        return dist.Beta(1.0, 99.0)

    def log_wrong(self, labels: Tensor) -> Tensor:
        """Give the (N,) log densities of wrong labels, which could be those of any pixel.

        Args:
            labels: (N, P) fractions, with NaN where one is not known.
        """
        each = dist.Normal(1 / labels.shape[1], 0.35).log_prob(labels.nan_to_num())
        return (each * _counted(labels)).sum(1)

    def log_right(self, error: Tensor, variance: Tensor) -> Tensor:
        """Give the (N,) log densities of right labels: Student's t, as a map may err grossly too.

        Args:
            error: Each (N, P) label less its forecast from the others, or NaN.
            variance: That forecast's variance.
        """
        counted, nu = _counted(error), 3
        size, square = counted.sum(1), (counted * error.nan_to_num() ** 2 / variance).sum(1)
        scale = (counted * (nu * math.pi * variance).log()).sum(1) / 2 + math.lgamma(nu / 2)
        return ((nu + size) / 2).lgamma() - scale - (nu + size) / 2 * (square / nu).log1p()

    def log_alike(self, angle: Tensor) -> Tensor:
        """Give the log density of a pure point's spectrum under a class, up to a constant.

        Args:
            angle: Its distance from that class's other spectra, in radians.
        """
        return -5 * angle.log()


def _counted(labels: Tensor) -> Tensor:
    """How much each fraction counts. Where all are given, the last follows from the rest."""
    known = labels.isfinite()
    return known * (1 - known.all(1, keepdim=True).to(labels) / labels.shape[1])


def _matern(x: Tensor, other: Tensor, length: Tensor | float) -> Tensor:
    """Matérn's correlation of order 3/2."""
    less = torch.cdist(x, other) * (-(3**0.5) / length)
    return (falling := less.exp()).addcmul(less, falling, value=-1)


def _about(median: float, log_sd: float) -> dist.LogNormal:
    return dist.LogNormal(torch.tensor(median).log(), log_sd)
