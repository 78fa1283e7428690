"""The posterior under the spatial prior, and that prior's weight.

Each pixel's own posterior is taken for a Gaussian, and the prior's precision is held at its mean.
The product is then a Gaussian Markov random field. A factor of a user's own is climbed as it
stands, and its curvature sets that precision.
"""

from itertools import product

import torch
from torch import Tensor

from ..parts.spatial import CORNER, SIDE, SpatialPrior, neighbour_sum, on_grid
from .intervals import LEAST_SHARE

HALO = 6  # pixels; those that are further off move a mean by under a thousandth or so
ITERATIONS, TOLERANCE = 60, 1e-5
WEIGHTS = 2 ** torch.arange(-2.0, 10)


class Field:
    """From the (N, P) moments of the pixels that are `valid` in a (rows, columns) grid."""

    def __init__(self, prior: SpatialPrior, mean: Tensor, variance: Tensor, valid: Tensor) -> None:
        self.valid, self.mean, self.variance, self.shared = valid, mean, variance, prior.shared
        # Only the error that neighbours don't share can be averaged away.
        own = (1 - prior.shared) * variance.sum(-1, keepdim=True).clamp(min=1e-10)
        self.own, self.inside = on_grid(own, valid), valid[..., None].to(mean)
        self.count, self.prior = neighbour_sum(self.inside).clamp(min=CORNER), prior
        if type(prior).forward is SpatialPrior.forward:
            self.precision = prior.pull(on_grid(mean, valid), valid)[1]
            self.mode = self._solve(on_grid(mean, valid))
        else:
            self.mode = self._climb()
            self.precision = self._curvature()

    def moments(self) -> tuple[Tensor, Tensor]:
        return _on_simplex(self.mode), self.variance * self.kept()

    def kept(self) -> Tensor:
        """(N, 1) the share of each pixel's variance that is left."""
        return self.shared + (1 - self.shared) * self._own_kept()

    def draws(self, a: Tensor) -> Tensor:
        """From (draws, N, P) of the pixels' own posteriors, by perturbing and solving."""
        # The factor's own noise has the shape of the pixel's, which a random sign decorrelates.
        noise = (a.roll(1, 0) - self.mean) * torch.randn_like(a[..., :1]).sign()
        noise = on_grid(noise / self.variance.sum(-1, keepdim=True).sqrt(), self.valid)
        nudge = self.own * self._spread(self.precision.sqrt() * noise)
        return _on_simplex(self.mode + self._solve(on_grid(a - self.mean, self.valid) + nudge))

    def score(self) -> Tensor:
        """The summed log density of each pixel's own mean, as all the others predict it."""
        rest = (1 - self._own_kept()).clamp(min=1e-6)
        miss = (self.mean - self.mode) / rest
        variance = self.own[self.valid] / rest
        log_density = -0.5 * (miss.square().sum(-1, keepdim=True) / variance + variance.log())
        return log_density[self.precision[self.valid] > 0].sum()

    @torch.enable_grad()
    def _climb(self) -> Tensor:
        """The (N, P) mode of the pixels' Gaussians times `forward`."""
        free = torch.zeros_like(self.mean, requires_grad=True)
        sd = (self.own[self.valid] / (self.mean.shape[1] - 1)).sqrt()
        optimizer = torch.optim.LBFGS([free], max_iter=ITERATIONS, line_search_fn="strong_wolfe")

        def moved() -> Tensor:
            return self.mean + sd * (free - free.mean(-1, keepdim=True))

        def loss() -> Tensor:
            a = on_grid(_on_simplex(moved()), self.valid)
            value = (
                free.double().square().sum() / 2
                - self.prior(a, self.valid)[self.valid].double().sum()
            )
            free.grad = torch.autograd.grad(value, free)[0]
            return value.detach()

        optimizer.step(loss)
        return moved().detach()

    @torch.enable_grad()
    def _curvature(self) -> Tensor:
        """The precision of the stated factor that is as curved as `forward`, over one sd."""
        P, mode = self.mean.shape[1], _on_simplex(self.mode)
        towards = torch.nn.functional.normalize(
            1 / P - mode + LEAST_SHARE * torch.eye(P).to(mode)[0], dim=1
        )
        step = on_grid(towards, self.valid) * (self.own / (P - 1)).sqrt().clamp(min=1e-3)

        def slope(change: Tensor) -> Tensor:
            a = (on_grid(mode, self.valid) + change).requires_grad_()
            total = self.prior(a, self.valid)[self.valid].sum() + 0 * a.sum()
            return torch.autograd.grad(total, a)[0]

        first, bend = slope(0 * step), torch.zeros_like(self.own)
        for row, column in product(range(3), repeat=2):  # pixels three apart share no neighbour
            some = slice(row, None, 3), slice(column, None, 3)
            change = torch.zeros_like(step)
            change[some] = step[some]
            bend += ((first - slope(change)) * change).sum(-1, keepdim=True)
        stated = (P - 1) * (1 + (SIDE**2 + CORNER**2) / (2 * (SIDE + CORNER)) ** 2)
        return (bend / step.square().sum(-1, keepdim=True) / stated).nan_to_num(0, 0, 0).relu()

    def _own_kept(self) -> Tensor:
        """As if the whole field were like the pixel, which makes it a mean over frequencies."""
        cos = ((torch.arange(6).to(self.mean) + 0.5) * torch.pi / 6).cos()
        passed = (SIDE * (cos[:, None] + cos) / 2 + CORNER * cos[:, None] * cos) / (SIDE + CORNER)
        stiffness = (self.own * self.precision)[self.valid]
        return (1 / (1 + stiffness * (1 - passed.flatten()) ** 2)).mean(-1, keepdim=True)

    def _spread(self, pull: Tensor) -> Tensor:
        """The transpose of a ↦ a − ā."""
        return (pull - neighbour_sum(pull / self.count)) * self.inside

    def _solve(self, target: Tensor) -> Tensor:
        """The (..., N, P) mode, by conjugate gradients on each material's map."""
        certainty = self.inside / self.own.clamp(min=1e-12)

        def apply(x: Tensor) -> Tensor:
            bend = x - neighbour_sum(x) / self.count
            return certainty * x + self._spread(self.precision * bend)

        def dot(x: Tensor, y: Tensor) -> Tensor:
            return (x * y).sum((-3, -2), keepdim=True)

        scale = self.inside / (certainty + self.precision).clamp(min=1e-12)
        x, residual = target, certainty * target - apply(target)
        direction = scale * residual
        size = dot(residual, direction)
        for _ in range(ITERATIONS):
            applied = apply(direction)
            step = size / dot(direction, applied).clamp(min=1e-30)
            x, residual = x + step * direction, residual - step * applied
            if (towards := scale * residual).abs().max() < TOLERANCE:
                break
            last, size = size, dot(residual, towards)
            direction = towards + size / last.clamp(min=1e-30) * direction
        return x[..., self.valid, :]


def learn_weight(prior: SpatialPrior, windows: list[tuple[Tensor, Tensor, Tensor]]) -> None:
    """That under which the others predict a pixel best, in windows of (mean, variance, valid)."""
    scores = []
    for weight in WEIGHTS:
        prior.weight.fill_(weight)
        scores.append(sum(float(Field(prior, *window).score()) for window in windows))
    prior.weight.fill_(WEIGHTS[torch.tensor(scores).argmax()])


def _on_simplex(a: Tensor) -> Tensor:
    return torch.nn.functional.normalize(a.clamp(min=LEAST_SHARE), p=1, dim=-1)
