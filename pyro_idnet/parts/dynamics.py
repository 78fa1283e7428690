"""How a place's fractions move from one date to the next."""

from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..errors import InputError
from .base import Part


class Motion(NamedTuple):
    """K paces, each a linear Gaussian model of a state of D numbers. The first is the fraction.

    Attributes:
        first: The (K, D, D) covariance of the state on the first date, and after each break.
        transition: The (T − 1, K, D, D) matrices that take it from each date to the next.
        disturbance: The (T − 1, K, D, D) covariance that each of those steps adds.
        noise: A (K,) factor on the variance of the readings, for places that are noisier.

    Example:
        >>> import torch
        >>> idn.parts.Dynamics()(torch.arange(12) / 12).transition.shape
        torch.Size([11, 5, 2, 2])
    """

    first: Tensor
    transition: Tensor
    disturbance: Tensor
    noise: Tensor


class Dynamics(Part):
    """The prior of a place's course through time: it keeps one pace, until a break starts afresh.

    At each pace the state is a level and its slope. Two paces stand still, of which one has twice
    the noise. One follows a straight line. In the last two the slope wanders, and forgets itself
    within about three dates, or within a time between that and the whole series. How common each
    pace is, and how common breaks are on each date, is learned from the stack.

    Give it to `IDNet.series`. To change the paces override `forward`, and for breaks `break_rate`.

    Args:
        change: The sd of a fraction's slow change, over the time that its slope lasts.
        jump: The sd of a fraction after a break, about the place's mean.
        breaks: The number of breaks that a place is expected to have in the whole series.

    Example:
        >>> import torch
        >>> class Lines(idn.parts.Dynamics):
        ...     def forward(self, years):
        ...         return idn.parts.Motion(*(x[2:3] if x.dim() < 4 else x[:, 2:3]
        ...                                   for x in super().forward(years)))
        >>> Lines()(torch.arange(12) / 12).first.shape
        torch.Size([1, 2, 2])
    """

    def __init__(self, change: float = 0.2, jump: float = 0.3, breaks: float = 0.1) -> None:
        super().__init__()
        if not (change >= 0 and jump > 0 and breaks >= 0):
            raise InputError("Give a jump above 0, and a change and breaks of at least 0.")
        self.change, self.jump, self.breaks = change, jump, breaks

    def forward(self, years: Tensor) -> Motion:
        """Give the paces.

        Args:
            years: The (T,) dates in years, in rising order. Whole numbers are New Year's Days.
        """
        steps, span = years.diff()[:, None], years[-1] - years[0]
        short = (3 * steps.median()).minimum(span)
        lasts = torch.stack([span, span, span, (span * short).sqrt(), short])
        moves, forgets = years.new_tensor([[0, 0, 1, 1, 1], [0, 0, 0, 1, 1]])
        # The slope is the change within `lasts`, and an Ornstein-Uhlenbeck process if it forgets.
        variance, x = moves * self.change**2, steps / lasts
        lost = -forgets * (-x).expm1()
        carried, one = lost.where(forgets > 0, x), torch.ones_like(x)
        wandered = forgets * (2 * (x - lost) - lost**2).relu()
        first = torch.stack([torch.full_like(variance, self.jump**2), variance], -1).diag_embed()
        added = _matrix(wandered, lost**2, lost**2, lost * (2 - lost)) * variance[:, None, None]
        noise = years.new_tensor([1, 4, 1, 1, 1])
        return Motion(first, _matrix(one, carried, 0 * one, 1 - lost), added, noise)

    def break_rate(self, years: Tensor) -> dist.Beta:
        """Give the prior of the share of places that break in each of the T − 1 steps.

        Args:
            years: The dates, as for `forward`.
        """
        rate = -(-self.breaks * years.diff() / (years[-1] - years[0])).expm1()
        rate = rate.clamp(1e-30, 1 - 1e-6)
        return dist.Beta(20 * rate, 20 * (1 - rate))  # as firm as 20 places


def _matrix(*entries: Tensor) -> Tensor:
    return torch.stack(entries, -1).unflatten(-1, (2, 2))
