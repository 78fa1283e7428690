"""Noise models."""

from dataclasses import replace
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from ..endmembers import Start
from .base import Noise, pace
from .unknown import Unknown


class GaussianNoise(Noise):
    """Gaussian noise, with an sd for each band or with one for all as in the paper.

    The sds are the site `noise_sd`, whose log-normal prior is centred on the start's.

    Args:
        by_band: Whether each band has its own sd. Otherwise all share one.
        discrepancy: Whether to add a smooth error along the image's main components, where the
            start has one. No model of varying spectra is exact, and this keeps faint, ill-modelled
            detail from steering the abundances. The setting `discrepancy` is its size. While it or
            a library's gap is in use, the sds are held on their first values.
        initial: The first sd, as a share of the image's peak value. With None it is estimated from
            the image.
    """

    axes: Tensor  # (D, L) orthonormal, in units of the noise
    stretch: Tensor  # the sd along them
    first_level: Tensor  # the site's value that `first_sd` stands for

    def __init__(
        self, by_band: bool = True, discrepancy: bool = True, initial: float | None = None
    ) -> None:
        super().__init__()
        self.by_band, self.discrepancy, self.initial = by_band, discrepancy, initial

    def setup(self, start: Start) -> None:
        super().setup(start)
        if self.initial is not None:
            self.first_sd.fill_(self.initial * float(start.peak))
        elif not self.by_band:
            self.first_sd = start.noise.square().mean().sqrt().repeat(len(start.noise))
        components = len(start.axes) if self.discrepancy and start.discrepancy > 0 else 0
        # With no band to spare, the start can't tell noise from light, and may be far off.
        square = not start.variability.numel() and len(start.noise) == len(start.spectra)
        # A cut. Where the model's own error has a term, the sds would shrink far below that error.
        held = components > 0 or (bool(start.gap) and not square)
        self.level = self._level("noise_sd", self.first_sd, pace(start) if square else 1, held)
        self.register_buffer(
            "axes", torch.linalg.qr((start.axes / self.first_sd).T).Q.T[:components].contiguous()
        )
        length = (self.axes * self.first_sd).norm(dim=1)
        self.register_buffer("stretch", (1 + (start.discrepancy / length) ** 2).sqrt())

    def _level(self, site: str, sd: Tensor, step: float, held: bool) -> Unknown:
        first = sd if self.by_band else sd.mean(0, keepdim=True)
        self.register_buffer("first_level", first.clone(), persistent=False)
        return Unknown(site, dist.LogNormal(first.log(), 0.5).to_event(1), first, step, held)

    def sd(self) -> Tensor:
        return self.first_sd * self.level() / self.first_level

    def whiten(self, x: Tensor) -> Tensor:
        return _rescale(x / self.sd(), self.axes, 1 / self.stretch)

    def shared_patterns(self) -> Tensor:
        return _factors(self.axes, self.stretch)

    def forward(self, mean: Tensor) -> dist.TorchDistribution:
        return BandNormal(mean, self.sd(), self.axes, self.stretch)


class StatedNoise(GaussianNoise):
    """Gaussian noise with the sd that the covariate `noise_sd` states, and more in each band.

    A sensor's product knows its own noise, but not the model's error, so each band adds a variance
    of its own, whose root is the site `added_noise_sd`. The default preset uses this part if the
    cube has `noise_sd`.

    Args:
        by_band: Whether each band's added variance is fitted by itself, as for `GaussianNoise`.
        discrepancy: Whether to add the model's smooth error, as for `GaussianNoise`.
        initial: The first total sd, as a share of the image's peak value. With None it is estimated
            from the image.
    """

    stated: Tensor  # (L,) the mean stated variance

    def setup(self, start: Start) -> None:
        stated = start.covariates["noise_sd"].square().mean(0).expand_as(start.noise)
        super().setup(replace(start, noise=start.noise.square().maximum(1.05 * stated).sqrt()))
        self.register_buffer("stated", stated.clone())
        added = (self.first_sd**2 - stated).maximum(1e-6 * self.first_sd**2).sqrt()
        step = float(self.level.step[0])
        self.level = self._level("added_noise_sd", added, step, self.level.held)

    def added(self) -> Tensor:
        """Give the (L,) variance of each band beyond the stated one."""
        return (self.first_sd**2 - self.stated).relu() * (super().sd() / self.first_sd) ** 2

    def sd(self) -> Tensor:
        return (self.stated + self.added()).sqrt()

    def forward(self, mean: Tensor, noise_sd: Tensor) -> dist.TorchDistribution:  # type: ignore[override]
        """Give the distribution of the measured pixel.

        Args:
            mean: The pixels without noise, as (..., N, 1, L) in the cube's units.
            noise_sd: The stated sds in the same units, as (..., N, 1, L) or (..., N, 1, 1).
        """
        return BandNormal(mean, (noise_sd**2 + self.added()).sqrt(), self.axes, self.stretch)


class StudentTNoise(GaussianNoise):
    """Noise with heavy tails, so that a spike in one band moves the abundances little.

    The encoder seldom meets such spikes in training, so unmix them with `refine=True`.

    Args:
        degrees: The degrees of freedom, which are fixed. Fewer give heavier tails.
        by_band: Whether each band has its own learned scale. Otherwise all share one.
    """

    def __init__(self, degrees: float = 4.0, by_band: bool = True) -> None:
        super().__init__(by_band, discrepancy=False)
        self.degrees = degrees

    def setup(self, start: Start) -> None:
        scale = start.noise * (max(self.degrees - 2, 1) / self.degrees) ** 0.5
        super().setup(replace(start, noise=scale))

    def forward(self, mean: Tensor) -> dist.TorchDistribution:
        return dist.StudentT(self.degrees, mean, self.sd()).to_event(1)


class BandNormal(dist.TorchDistribution):
    """loc + sd ⊙ ε, for standard normal ε that is stretched along a few orthonormal axes.

    It is a `LowRankMultivariateNormal` that needs no Cholesky factor, since the axes are
    orthonormal. A fit of the benchmark's canopy takes 18.0 s of CPU with this, and 20.1 s with
    torch's (medians of 3, on one core).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, sd: Tensor, axes: Tensor, stretch: Tensor) -> None:
        self.loc, self.sd, self.axes, self.stretch = loc, sd, axes, stretch
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def factors(self) -> Tensor:
        return _factors(self.axes, self.stretch)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "BandNormal":
        return BandNormal(self.loc.expand(*batch_shape, -1), self.sd, self.axes, self.stretch)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        standard = self.loc.new_empty(self._extended_shape(sample_shape)).normal_()
        return torch.addcmul(self.loc, self.sd, _rescale(standard, self.axes, self.stretch))

    def log_prob(self, value: Tensor) -> Tensor:
        standard = _rescale((value - self.loc) / self.sd, self.axes, 1 / self.stretch)
        volume = (self.sd * (2 * torch.pi) ** 0.5).log().sum(-1) + self.stretch.log().sum()
        return -0.5 * (standard * standard).sum(-1) - volume


def _factors(axes: Tensor, stretch: Tensor) -> Tensor:
    return axes * (stretch[:, None] ** 2 - 1).sqrt()


def _rescale(x: Tensor, axes: Tensor, factors: Tensor) -> Tensor:
    return x + (x @ axes.T * (factors - 1)) @ axes if len(axes) else x
