"""The moments of a user's distribution, which may have only `rsample` and `log_prob`."""

from typing import Any

import torch
from torch import Tensor, distributions

from ..seeding import seeded
from .sites import HANDLERS


def moments_of(q: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    """A distribution's mean and variance, or those of fixed draws, so that maps can be repeated."""
    try:
        return q.mean, q.variance
    except NotImplementedError:
        variance, mean = torch.var_mean(_pushed(q) if _is_flow(q) else _drawn(q, device), 0)
        return mean, variance


def reparameterised(q: Any) -> Any:
    """Pyro looks for `has_rsample`, which a class that gives `rsample` may have left unset."""
    is_unset = type(q).has_rsample is False and "has_rsample" not in vars(q)
    if is_unset and type(q).rsample is not distributions.Distribution.rsample:
        q.has_rsample = True
    return q


def _base(q: Any) -> Any:
    base = q.base_dist
    return base.base_dist if isinstance(base, distributions.Independent) else base


def _is_flow(q: Any) -> bool:
    is_transformed = type(q).rsample is distributions.TransformedDistribution.rsample
    return is_transformed and isinstance(_base(q), distributions.Normal)


def _pushed(flow: Any, draws: int = 64) -> Tensor:
    """From evenly spread points, the same for each pixel whatever its place in a batch."""
    base = _base(flow)
    size = base.batch_shape[-1]
    levels = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(draws // 2)
    half = torch.special.ndtri(levels.clamp(1e-6, 1 - 1e-6))
    points = torch.cat([half, -half])
    points = (points / points.std(0)).view(draws, *[1] * (len(base.batch_shape) - 1), size)
    x = base.loc + base.scale * points.to(base.loc)
    for transform in flow.transforms:
        x = transform(x)
    return x  # type: ignore[no-any-return]


def _drawn(q: Any, device: torch.device, draws: int = 256) -> Tensor:
    with HANDLERS, seeded(0, device):
        return q.rsample((draws,))  # type: ignore[no-any-return]
