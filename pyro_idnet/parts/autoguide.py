"""An automatic guide for the latents that a user's parts add."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn

from ..endmembers import Start
from ..errors import InputError
from .base import mlp
from .sites import ENDMEMBERS, PIXELS, Values, in_pixels
from .unknown import Unknown, moved, scale_of


class AutoGuide(nn.Module):
    """A pixel's latent gets an amortized Normal. The scene's join the shipped parts' unknowns."""

    def __init__(self) -> None:
        super().__init__()
        self.scene: Any = nn.ModuleDict()
        self.pixel: Any = nn.ModuleDict()

    def add(self, site: dict[str, Any], start: Start) -> None:
        plates = {frame.name for frame in site["cond_indep_stack"]}
        if PIXELS in plates:
            self.pixel[site["name"]] = _PixelLatent(site, start, ENDMEMBERS in plates)
            return
        if site["fn"].batch_shape:
            raise InputError(
                f"The scene-wide latent {site['name']!r} has a batch shape. Call .to_event() on "
                "its distribution."
            )
        prior = moved(site["fn"], Tensor.detach)
        self.scene[site["name"]] = Unknown(site["name"], prior, *first_value(site))

    def sample_pixels(self, y: Tensor, a: Tensor, endmembers: pyro.plate) -> Values:
        values = {}
        for name, guide in self.pixel.items():
            with endmembers if guide.by_endmember else ExitStack():
                values[name] = pyro.sample(name, guide(y, a))
        return values

    def medians(self, y: Tensor | None = None, a: Tensor | None = None) -> Values:
        """Posterior medians; without `y` and `a`, the prior's for the pixels' latents."""
        values = {name: guide.transform(guide.middle) for name, guide in self.pixel.items()}
        if y is not None:
            guides = {name: guide(y, a) for name, guide in self.pixel.items()}
            values = {name: q.transforms[0](q.base_dist.mean) for name, q in guides.items()}
        return values | {name: unknown() for name, unknown in self.scene.items()}


def prior_scale(site: dict[str, Any]) -> tuple[Any, Tensor, Tensor]:
    """The map from the real line onto a latent's support, and its prior's median and sd there."""
    if site["fn"].support.is_discrete or not site["name"].isidentifier():
        raise InputError(
            f"The latent {site['name']!r} can't get an automatic guide. Give it a plain name "
            "and a continuous distribution. Only a prior may have discrete latents, one for each "
            "pixel: elsewhere, sum them out with MixtureSameFamily."
        )
    return torch.distributions.biject_to(site["fn"].support), *scale_of(site["fn"])


def first_value(site: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Where a scene-wide latent begins, and its prior's sd on the real line."""
    transform, middle, width = prior_scale(site)
    # A median that only chance parts from 0 would start a vague prior far from its centre.
    first = transform(middle.where(middle.abs() > width / 4, 0))
    if (given := site["infer"].get("first")) is None:
        return first, width
    try:
        first = torch.as_tensor(given).detach().to(first).expand_as(first)
        if site["fn"].support.check(first).all() and transform.inv(first).isfinite().all():
            return first, width
    except (RuntimeError, TypeError, ValueError):
        pass
    raise InputError(
        f"The first value of {site['name']!r} is none that its prior can take. Give numbers of "
        f"the shape {tuple(first.shape)}, inside the prior's support."
    )


class AtFirstValues(Messenger):
    """Scene-wide latents take their first values, so that chance scales no prior under them."""

    def _pyro_sample(self, msg: Any) -> None:
        is_free = msg["value"] is None and not site_is_subsample(msg)
        if is_free and not in_pixels(msg) and not msg["fn"].batch_shape:
            msg["value"] = first_value(msg)[0]


class _PixelLatent(nn.Module):
    middle: Tensor  # of the prior, on the real line
    width: Tensor
    centre: Tensor
    projection: Tensor

    def __init__(self, site: dict[str, Any], start: Start, by_endmember: bool) -> None:
        super().__init__()
        self.transform, middle, width = prior_scale(site)
        self.shape = middle.shape
        self.register_buffer("middle", middle)
        self.register_buffer("width", width)
        n_endmembers, self.by_endmember = len(start.spectra), by_endmember
        self.rows = n_endmembers if by_endmember else 1
        self.register_buffer("centre", start.centre.clone())
        self.register_buffer("projection", start.projection.clone())
        outputs = 2 * self.rows * self.middle.numel()
        self.network = mlp(len(start.axes) + n_endmembers, 64, 64, outputs, activation=nn.SiLU)

    def forward(self, y: Tensor, a: Tensor) -> dist.TorchDistribution:
        place = ((y - self.centre) @ self.projection).expand(*a.shape[:-1], -1)
        outputs = self.network(torch.cat([place, 3 * a], -1))
        loc, log_sd = (
            half.reshape(*a.shape[:-2], self.rows, *self.shape) for half in outputs.chunk(2, -1)
        )
        sd = self.width * (log_sd - 1).clamp(max=2).exp()
        free = dist.Normal(self.middle + self.width * loc, sd).to_event(len(self.shape))
        return dist.TransformedDistribution(free, [self.transform])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """`to` calls this. A transform is no module, so its bounds would stay behind."""
        self.transform = moved(self.transform, fn)
        return super()._apply(fn, recurse)
