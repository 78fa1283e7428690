"""The numbers that the whole scene shares: each a site, with a prior and a posterior."""

from collections.abc import Callable
from copy import copy
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn


class Unknown(nn.Module):
    """A scene-wide site of the model. Make one in a part's `setup`, as an attribute of the part.

    Call it for its value. Within the model that is the site's draw, and elsewhere it is the
    posterior's mode. So assign a new one to give a shipped part another prior.

    Args:
        site: The site's name.
        prior: Its prior, a continuous distribution with no batch shape.
        first: The value that the fit starts from.
        step: How far one unit of SVI's learning rate moves it, once it is mapped to the real line.
        held: Whether the pixels are cut off from moving it. It then stays centred on `first`, and
            the pixels say only how wide it is.

    Example:
        >>> import pyro.distributions as dist, torch
        >>> class Sparse(idn.parts.DirichletPrior):
        ...     def setup(self, start):
        ...         super().setup(start)
        ...         prior = dist.LogNormal(torch.full((3,), -1.0), 0.2).to_event(1)
        ...         self.concentration = idn.parts.Unknown("concentration", prior, prior.mean)
        >>> net = idn.IDNet(3, prior=Sparse()).fit(cube)
    """

    step: Tensor
    width: Tensor  # about the prior's sd, on the real line
    # On the real line, its posterior is loc + ε · loadings + sd × ε′. All sites share ε.
    loadings: Tensor | None
    sd: Tensor | None
    ties_bands = True  # whether its prior may, which then needs a full matrix

    def __init__(
        self,
        site: str,
        prior: dist.TorchDistribution,
        first: Tensor,
        step: Tensor | float = 1.0,
        held: bool = False,
    ) -> None:
        super().__init__()
        self.site, self.prior, self.held = site, prior, held
        self.transform = torch.distributions.biject_to(prior.support)
        loc = self.transform.inv(first.detach())
        self.register_buffer("step", step * torch.ones_like(loc))
        with torch.random.fork_rng([]):
            self.register_buffer("width", scale_of(prior, 32)[1], persistent=False)
        self.free = nn.Parameter(loc / self.step, requires_grad=not held)
        self.register_buffer("loadings", None)
        self.register_buffer("sd", None)

    @property
    def loc(self) -> Tensor:
        """The posterior's centre, on the real line."""
        return self.step * self.free

    def forward(self) -> Tensor:
        """Give the posterior's mode."""
        return self.transform(self.loc)  # type: ignore[no-any-return]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """`to` calls this. A distribution is no module, so its tensors would stay behind."""
        self.prior, self.transform = moved([self.prior, self.transform], fn)
        return super()._apply(fn, recurse)


def scale_of(prior: dist.TorchDistribution, draws: int = 500) -> tuple[Tensor, Tensor]:
    """About the median and the sd of a distribution, once it is mapped to the real line."""
    transform = torch.distributions.biject_to(prior.support)
    free = transform.inv(prior.sample((draws,)).detach()).flatten(0, len(prior.batch_shape))
    low, middle, high = free.quantile(free.new_tensor([0.25, 0.5, 0.75]), dim=0)
    return middle, (high - low) / 1.35


def unknowns(part: nn.Module) -> dict[str, Unknown]:
    """The part's own, by their attributes."""
    return {name: child for name, child in part._modules.items() if isinstance(child, Unknown)}


def split(sites: list[Unknown], flat: Tensor) -> dict[str, Tensor]:
    """Each site's piece of (..., D) coordinates on the real line."""
    pieces = zip(sites, flat.split([u.free.numel() for u in sites], -1), strict=True)
    return {u.site: x.reshape((*x.shape[:-1], *u.free.shape)) for u, x in pieces}


def centre(sites: list[Unknown]) -> Tensor:
    """The sites' (D,) coordinates at the posterior's centre."""
    return torch.cat([u.loc.ravel() for u in sites])


def at(part: Any, values: dict[str, Tensor]) -> Any:
    """A view of the part in which its unknowns give these values of their sites."""
    own = unknowns(part) if isinstance(part, nn.Module) else {}
    if drawn := {name: values[u.site] for name, u in own.items() if u.site in values}:
        part = copy(part)
        for name, value in drawn.items():
            vars(part)[name] = lambda value=value: value
    return part


def moved(value: Any, move: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution, a transform or a list of them, with each of its tensors moved."""
    if isinstance(value, list):
        return [moved(item, move) for item in value]
    if isinstance(value, torch.distributions.Transform | torch.distributions.Distribution):
        value = copy(value)
        if isinstance(value, torch.distributions.Transform):
            value._inv = None  # a cache, which points back at the original
        vars(value).update({name: moved(item, move) for name, item in vars(value).items()})
    return move(value) if isinstance(value, Tensor) else value
