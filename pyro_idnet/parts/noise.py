"""Noise models."""

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from .base import Noise


class GaussianNoise(Noise):
    """Independent noise with a learned sd for each band, or one for all as in the paper."""

    def __init__(self, by_band: bool = True) -> None:
        super().__init__()
        self.by_band = by_band

    def setup(self, start: Start) -> None:
        super().setup(start)
        if not self.by_band:
            self.first_sd = self.first_sd.square().mean().sqrt().expand_as(start.noise).clone()
        self.log_ratio = nn.Parameter(torch.zeros(len(start.noise) if self.by_band else 1))

    def sd(self) -> Tensor:
        return self.first_sd * self.log_ratio.exp()

    def forward(self, mean: Tensor) -> dist.Distribution:
        return _NormalBands(mean, self.sd())


class StudentTNoise(GaussianNoise):
    """Heavy tails, so that a spike in one band moves the abundances little."""

    def __init__(self, degrees: float = 4.0, by_band: bool = True) -> None:
        super().__init__(by_band)
        self.degrees = degrees

    def setup(self, start: Start) -> None:
        super().setup(start)
        self.first_sd *= (max(self.degrees - 2, 1) / self.degrees) ** 0.5

    def forward(self, mean: Tensor) -> dist.Distribution:
        return dist.StudentT(self.degrees, mean, self.sd()).to_event(1)


class _NormalBands(dist.Independent):
    """Normal(mean, sd).to_event(1), but the log of sd is not taken again for each pixel."""

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        super().__init__(dist.Normal(mean, sd), 1)
        self.sd = sd

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "_NormalBands":
        return _NormalBands(self.mean.expand(*batch_shape, -1), self.sd)

    def log_prob(self, value: Tensor) -> Tensor:
        normaliser = (self.sd * (2 * torch.pi) ** 0.5).log().sum(-1)
        return -0.5 * (value - self.mean).square() @ self.sd**-2 - normaliser
