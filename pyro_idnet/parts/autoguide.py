"""An automatic guide for the latents that a user's parts add."""

from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..errors import InputError
from .base import mlp
from .sites import ENDMEMBERS, PIXELS, Values, scene_wide


class AutoGuide(nn.Module):
    """A Normal for each, mapped onto its support: free for the scene, amortized for pixels."""

    root: Tensor | None  # of the joint covariance of the scene's latents, once that is fitted

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("root", None)
        self.scene: Any = nn.ModuleDict()
        self.pixel: Any = nn.ModuleDict()

    def add(self, site: dict[str, Any], start: Start) -> None:
        plates = {frame.name for frame in site["cond_indep_stack"]}
        if PIXELS in plates:
            self.pixel[site["name"]] = _PixelLatent(site, start, ENDMEMBERS in plates)
        else:
            self.add_scene(site)

    def add_scene(self, site: dict[str, Any]) -> None:
        self.scene[site["name"]] = _SceneLatent(site)

    def sample_scene(self) -> Values:
        """Draw the scene's latents. The pixels' stand at their prior medians until drawn."""
        values, drawn = self.medians(), list[Tensor]()  # the latter as standard normals
        for name, guide in self.scene.items():
            with scene_wide():
                if self.root is None:
                    values[name] = pyro.sample(name, guide())
                else:
                    values[name] = guide.sample_after(name, drawn, self.root)
        return values

    def flat_loc(self) -> Tensor:
        """The medians of the scene's latents, unconstrained and in units of their priors."""
        return torch.cat([guide.loc().detach().ravel() for guide in self.scene.values()])

    def set_flat_loc(self, loc: Tensor) -> None:
        for guide, piece in self._pieces(loc):
            guide.free.data[0] = piece / 3

    def unflatten(self, flat: Tensor) -> tuple[Values, Tensor]:
        """The scene's latents at such coordinates, and the summed log Jacobian."""
        values, log_jacobian = {}, flat.new_zeros(())
        for name, (guide, piece) in zip(self.scene, self._pieces(flat), strict=True):
            values[name] = guide.transform(free := guide.middle + guide.width * piece)
            log_det = guide.transform.log_abs_det_jacobian(free, values[name])
            log_jacobian = log_jacobian + log_det.sum()
        return values, log_jacobian

    def _pieces(self, flat: Tensor) -> list[tuple[Any, Tensor]]:
        guides = list(self.scene.values())
        pieces = zip(guides, flat.split([g.middle.numel() for g in guides], -1), strict=True)
        return [(guide, x.reshape((*x.shape[:-1], *guide.shape))) for guide, x in pieces]

    def sample_pixels(self, y: Tensor, a: Tensor, endmembers: pyro.plate) -> Values:
        values = {}
        for name, guide in self.pixel.items():
            with endmembers if guide.by_endmember else ExitStack():
                values[name] = pyro.sample(name, guide(y, a))
        return values

    def medians(self, y: Tensor | None = None, a: Tensor | None = None) -> Values:
        """Posterior medians; without `y` and `a`, the prior's for the pixels' latents."""
        values = {name: guide.transform(guide.middle) for name, guide in self.pixel.items()}
        guides = {name: guide() for name, guide in self.scene.items()}
        if y is not None:
            guides |= {name: guide(y, a) for name, guide in self.pixel.items()}
        return values | {name: q.transforms[0](q.base_dist.mean) for name, q in guides.items()}


class _Latent(nn.Module):
    middle: Tensor  # of the prior, in the unconstrained space
    width: Tensor

    def __init__(self, site: dict[str, Any]) -> None:
        super().__init__()
        prior = site["fn"]
        if prior.support.is_discrete or not site["name"].isidentifier():
            raise InputError(
                f"The latent {site['name']!r} can't get an automatic guide. Give it a plain name "
                "and a continuous distribution; sum a discrete one out with MixtureSameFamily."
            )
        self.transform = torch.distributions.biject_to(prior.support)
        self.shape = self.transform.inverse_shape(prior.event_shape)
        free = self.transform.inv(prior.sample((500,)).detach())
        quartiles = free.reshape(-1, *self.shape).quantile(
            free.new_tensor([0.25, 0.5, 0.75]), dim=0
        )
        self.register_buffer("middle", quartiles[1].clone())
        self.register_buffer("width", (quartiles[2] - quartiles[0]) / 1.35)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """`to` calls this. A transform is no module, so its bounds would stay behind."""
        self.transform = _moved(self.transform, fn)
        return super()._apply(fn, recurse)

    def normal(self, loc: Tensor, log_sd: Tensor) -> dist.TorchDistribution:
        """Given in units of the prior."""
        free = dist.Normal(self.middle + self.width * loc, self.width * log_sd.clamp(max=2).exp())
        return dist.TransformedDistribution(free.to_event(len(self.shape)), [self.transform])


class _SceneLatent(_Latent):
    def __init__(self, site: dict[str, Any]) -> None:
        super().__init__(site)
        if site["fn"].batch_shape:
            raise InputError(
                f"The scene-wide latent {site['name']!r} has a batch shape. Call .to_event() on "
                "its distribution."
            )
        self.free = nn.Parameter(torch.zeros(2, *self.shape))

    def loc(self) -> Tensor:
        return 3 * self.free[0]

    def forward(self) -> dist.TorchDistribution:
        return self.normal(self.loc(), 5 * self.free[1] - 3)

    def sample_after(self, name: str, drawn: list[Tensor], root: Tensor) -> Tensor:
        """From the joint Normal, given the latents before it. Its own noise joins `drawn`."""
        first, size = sum(x.shape[-1] for x in drawn), self.middle.numel()
        *earlier, own = root[first : first + size, : first + size].split(
            [*(x.shape[-1] for x in drawn), size], 1
        )
        loc = self.loc().ravel() + sum(x @ part.T for x, part in zip(drawn, earlier, strict=True))
        steps = [
            dist.transforms.ReshapeTransform(torch.Size([size]), self.shape),
            dist.transforms.AffineTransform(self.middle, self.width, len(self.shape)),
            self.transform,
        ]
        normal = dist.MultivariateNormal(loc, scale_tril=own)
        value = pyro.sample(name, dist.TransformedDistribution(normal, steps))
        offset = dist.transforms.ComposeTransform(steps).inv(value) - loc
        drawn.append(offset @ torch.linalg.inv_ex(own).inverse.T)
        return value


class _PixelLatent(_Latent):
    centre: Tensor
    projection: Tensor

    def __init__(self, site: dict[str, Any], start: Start, by_endmember: bool) -> None:
        super().__init__(site)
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
        return self.normal(loc, log_sd - 1)


def _moved(value: Any, move: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, list):
        return [_moved(item, move) for item in value]
    if isinstance(value, torch.distributions.Transform):
        value = copy(value)
        value._inv = None  # a cache, which points back at the original
        vars(value).update({name: _moved(item, move) for name, item in vars(value).items()})
    return move(value) if isinstance(value, Tensor) else value
