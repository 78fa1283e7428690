"""A posterior mean is drawn towards its prior, most of all near 0 and 1. This undoes that.

In one pixel the pull is right. But it would be the same on every date and in every place of a
region, so it would shrink each change and each trend, however many readings showed them.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Response(NamedTuple):
    """d(m), such that m + d(m) is on average the fractions whose posterior mean m is."""

    reach: Tensor  # (P, 1) how far from 0 and 1 the pull is felt
    weights: Tensor  # (3, C, P) of a line, and of a decay from each end
    intercept: Tensor  # (C, 1)

    def __call__(self, mean: Tensor) -> Tensor:
        """(..., C, N) from means of the same shape, whose first P rows are the materials."""
        features = _features(mean[..., : len(self.reach), :], self.reach)
        return sum((w @ x for w, x in zip(self.weights, features, strict=True)), self.intercept)

    def slopes(self, mean: Tensor) -> Tensor:
        """(..., P, N) of each material's d in its own mean."""
        _, low, high = _features(mean[..., : len(self.reach), :], self.reach)
        line, of_low, of_high = self.weights.diagonal(0, 1, 2)[..., None]
        return line + (of_high * high - of_low * low) / self.reach


def learn_response(truth: Tensor, means: Tensor, sums: Tensor) -> Response:
    """From (N, P) simulated pixels, by two-stage least squares with their truth as the instrument.

    No material's changes are more than doubled on average. `sums` (C, P) makes the columns.
    """
    a, m = truth.T.double(), means.T.double()
    reach = 2 * (m - a).std(1, keepdim=True).clamp(1e-4, 0.25)
    given, found = (torch.cat(_features(x, reach)) for x in (a, m))
    given, found = (x - x.mean(1, keepdim=True) for x in (given, found))
    found = found @ given.T @ torch.linalg.pinv(given @ given.T, 1e-10, True) @ given
    ridge = (5e-4 * a.shape[1] * reach[:, 0] ** 2).repeat(3).diag()
    weights = torch.linalg.solve(found @ found.T + ridge, found @ (a - m).T)
    weights = (weights - weights.mean(1, keepdim=True)).view(3, len(a), -1).mT
    none = torch.zeros(1, 1)
    weights = weights / Response(reach, weights, none).slopes(m).mean(1).clamp(min=1)
    uncentred = Response(reach.float(), sums @ weights.float(), none)
    return uncentred._replace(intercept=-uncentred(m.float()).mean(1, keepdim=True))


def _features(mean: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    inside = mean.clamp(0, 1)
    low, high = (reach * (x / reach).clamp(min=-20).exp() for x in (-inside, inside - 1))
    return mean, low, high
