"""Latents that a group of pixels shares, such as a date, a flight line or a batch."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..errors import InputError
from ..thresholds import MAX_STATES
from .sites import scene_wide


@contextmanager
def group_wide(group: Tensor, n_groups: int) -> Iterator[None]:
    """Make `pyro.sample` draw one value for each group, within a `with` block in a part.

    The call gives each pixel its own group's value, as (..., N, 1, event). The site holds those of
    all the groups, and is fitted with the scene-wide ones. Its prior may depend on those, but not
    on a pixel. A group without pixels keeps its prior.

    Args:
        group: A covariate with each pixel's group, as whole numbers from 0.
        n_groups: How many groups there are. A site may hold 1,024 numbers in all.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> class Lines(idn.parts.Mixing):
        ...     def forward(self, a, M, line):
        ...         with idn.group_wide(line, 4):
        ...             gain = pyro.sample("gain", dist.LogNormal(a.new_zeros(1), 0.1).to_event(1))
        ...         return gain * (a @ M)
        >>> given = {"line": 0 * cube[..., 0] + cube.x // 6}
        >>> drawn = idn.IDNet(3, mixing=Lines()).prior_predictive(cube, 5, covariates=given)
        >>> drawn.prior["gain"].shape  # chain, draw, group
        (1, 5, 4)
    """
    if not group.is_cuda:  # looking would make a GPU wait
        wrong = group[(group < 0) | (group >= n_groups) | (group % 1 != 0)]
        if len(wrong):
            raise InputError(
                f"A pixel is in the group {wrong[0].item():g}, and the part has {n_groups}. Number "
                f"the groups from 0 to {n_groups - 1}, or give the part more."
            )
    with scene_wide(), _ByGroup(group.long().clamp(0, n_groups - 1), n_groups):
        yield


class _ByGroup(Messenger):
    def __init__(self, group: Tensor, size: int) -> None:
        super().__init__()
        self.group, self.size = group, size

    def _pyro_sample(self, msg: Any) -> None:
        prior = msg["fn"]
        if (
            msg["is_observed"]
            or prior.event_dim != 1
            or self.size * prior.event_shape[0] > MAX_STATES
        ):
            raise InputError(
                f"The site {msg['name']!r} can't be one for each group. It must be a latent with "
                f"one event axis, and at most {MAX_STATES:,} numbers in all the groups."
            )
        msg["fn"] = ForEachGroup(prior, self.size)

    def _pyro_post_sample(self, msg: Any) -> None:
        """Every outer handler has seen the whole site by now."""
        value, index = msg["value"], self.group[..., None]
        axes = max(value.dim(), index.dim())
        value, index = (x[(None,) * (axes - x.dim())] for x in (value, index))
        msg["value"] = value.take_along_dim(index, -2)[..., 0, :]


class ForEachGroup(dist.TorchDistribution):
    """Independent draws of a vector, as the rows of one event."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, each: dist.TorchDistribution, size: int) -> None:
        self.each, self.size = each, size
        super().__init__(each.batch_shape, torch.Size((size, *each.event_shape)), False)

    @property
    def support(self) -> Any:
        return dist.constraints.independent(self.each.support, 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ForEachGroup":
        return ForEachGroup(self.each.expand(batch_shape), self.size)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.each.sample((self.size, *sample_shape)).movedim(0, -2)  # type: ignore[no-any-return]

    def log_prob(self, value: Tensor) -> Tensor:
        value = value[(None,) * (len(self.shape()) - value.dim())]
        return self.each.log_prob(value.movedim(-2, 0)).sum(0)  # type: ignore[no-any-return]
