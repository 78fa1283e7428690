"""A posterior with the spatial prior's factor."""

import torch
from torch import Tensor

from ..inference.spatial import Field
from ..parts.sites import Values
from ..program.traces import BATCH_VALUES
from .base import Estimate, Wrapper


class Smoothed(Wrapper):
    pixelwise, spatial = False, True

    def sample(self, data: Tensor, valid: Tensor, scene: Values, draws: int) -> Tensor:
        alone, a = self.inner.estimate(data), self.inner.sample(data, valid, scene, draws)
        field = Field(self.parts.spatial_prior, alone.mean, alone.variance, valid)
        step = max(2, BATCH_VALUES // (valid.numel() * a.shape[-1]))
        return torch.cat([field.draws(some) for some in a.split(step)])

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        assert valid is not None
        alone = self.inner.estimate(data)
        mean, variance = Field(
            self.parts.spatial_prior, alone.mean, alone.variance, valid
        ).moments()
        return alone._replace(mean=mean, variance=variance, averaged=alone.variance - variance)
