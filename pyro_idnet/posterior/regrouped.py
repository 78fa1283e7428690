"""A posterior whose answers are sums of its materials."""

import torch
from torch import Tensor

from ..fitting.groups import Groups
from ..fitting.isolation import isolated, reseed
from ..inference.moments import batch_size
from ..parts.sites import Values
from .base import Estimate, Posterior, Wrapper
from .scene import SceneErrors


class Regrouped(Wrapper):
    """A posterior with a column for each of the model's materials, and then for each group."""

    def __init__(self, inner: Posterior, groups: Groups, seed: int) -> None:
        super().__init__(inner)
        self.sums, self.seed, self.P = torch.as_tensor(groups.matrix), seed, inner.columns
        self.columns, self.shown = self.P + len(groups.names), slice(self.P, None)
        # A sum errs as the rest does, the other way. The side with fewer members tells it better.
        is_most = 2 * self.sums.sum(1, keepdim=True) > self.P
        self.errors = self.sums - is_most.float()

    def sample(self, data: Tensor, valid: Tensor, scene: Values, draws: int) -> Tensor:
        """The model needs its own materials, so these draws are added up last of all."""
        return self.inner.sample(data, valid, scene, draws)

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        found = self.inner.estimate(data, valid)
        batches = torch.arange(len(data), device=data.device).split(batch_size(self.parts))
        with isolated(self.seed, self.parts.device, one_thread=False), torch.no_grad():
            reseed(data)
            merged = torch.cat([self._variance(data[rows], found.rows(rows)) for rows in batches])
        sides = self.errors.abs()
        kept = merged / (found.variance @ sides.to(data).T).clamp(min=1e-30)
        scale = torch.cat([torch.ones_like(found.variance), kept], -1)
        spreads = ("variance", "carried", "averaged")
        scaled = {name: scale * _appended(getattr(found, name), sides) for name in spreads}
        return found._replace(mean=_appended(found.mean, self.sums), **scaled)

    def loadings(self, data: Tensor, estimate: Estimate, errors: SceneErrors) -> Tensor:
        own = Estimate(*(x[:, : self.P] if x.ndim > 1 else x for x in estimate))
        return _appended(self.inner.joint_loadings(data, own, errors), self.errors)

    def fractions(self, mean: Tensor, variance: Tensor) -> Tensor:
        own = self.inner.fractions(mean[..., : self.P], variance[..., : self.P])
        return _appended(own, self.sums)

    def _variance(self, data: Tensor, estimate: Estimate) -> Tensor:
        """(N, K) of each group."""
        errors = self.errors.to(data)
        return (errors @ self.inner.covariance(data, estimate) * errors).sum(-1).clamp(min=0)


def _appended(values: Tensor, matrix: Tensor) -> Tensor:
    return torch.cat([values, values @ matrix.to(values).T], -1)
