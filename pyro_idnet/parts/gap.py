"""How an image differs from the library that it is unmixed with."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.linalg import solve_triangular

from ..endmembers import Start
from ..endmembers.gap import KINDS
from ..thresholds import BRIGHTNESS_PER_GAP, MAX_BRIGHTNESS_SD, MAX_GAP_GROWTH
from .base import Noise, pace
from .distributions import LogitNormal, Reweighting
from .missing import SeenWhitening
from .sites import Values, scene_wide
from .unknown import Unknown

GAP_SITES = tuple(f"library_{kind}" for kind in KINDS)
BRIGHTNESS_SITE = "library_brightness"


class Gap(nn.Module):
    """What a pixel holds beyond the library: Σ εᵣ Gᵣ, with a site ε ~ N(0, σ² I) for each kind.

    The start gives each kind's shapes G. The sizes σ are the scene's site `library_gap`, between 0
    and 1, and shrink where the library explains the image.
    """

    shapes: Tensor  # (R, L)
    signal: Tensor  # the length of the mean pixel

    def __init__(self, start: Start) -> None:
        super().__init__()
        kinds = [kind for kind in KINDS if len(start.gap.get(kind, ()))]
        self.sites = {f"library_{kind}": len(start.gap[kind]) for kind in kinds}
        self.on = bool(kinds)
        if self.on:
            shapes = torch.cat([start.gap[kind] for kind in kinds])
            self.register_buffer("shapes", shapes, persistent=False)
            self.register_buffer("signal", start.centre.norm(), persistent=False)
            first = torch.full((len(kinds),), 1 / MAX_GAP_GROWTH)
            self.size = Unknown("library_gap", LogitNormal(first, 2.0), first, pace(start))

    def forward(self) -> Tensor | float:
        if not self.on:
            return 0.0
        sites = zip(self.sites, self.split(self.sd()), strict=True)
        weights = [pyro.sample(name, dist.Normal(0.0, sd).to_event(1)) for name, sd in sites]
        return torch.cat(weights, -1) @ self.shapes

    def sd(self) -> Tensor:
        """(R,) the σ of each shape."""
        sds = zip(self.size().split(1, -1), self.sites.values(), strict=True)
        return torch.cat([sd.expand(*sd.shape[:-1], size) for sd, size in sds], -1)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split(list(self.sites.values()), -1)

    def sizes(self) -> Tensor:
        """The typical length of each kind, as a share of the mean pixel's."""
        lengths = self.sd() * self.shapes.norm(dim=1) / self.signal
        return torch.stack([kind.norm() for kind in self.split(lengths)])

    @torch.no_grad()
    def named_sizes(self) -> dict[str, float]:
        kinds = (site.removeprefix("library_") for site in self.sites)
        return dict(zip(kinds, self.sizes().tolist(), strict=True)) if self.on else {}


class GapPosterior:
    """The gap given a pixel's residual, which is a Bayesian linear regression on its shapes."""

    def __init__(self, gap: Gap, noise: Noise) -> None:
        self.gap, self.noise = gap, noise
        if gap.on:
            self.sd = gap.sd()
            self.design = noise.whiten(self.sd[:, None] * gap.shapes).double()
            self.identity = torch.eye(len(self.sd), device=self.sd.device)
            self.factor = torch.linalg.cholesky_ex(self.design @ self.design.T + self.identity).L
            self.pull = solve_triangular(self.factor, self.design, upper=False).to(self.sd.dtype)

    def whiten(self, x: Tensor) -> Tensor:
        """The linear map that makes gap + noise standard normal (Andrews 1968)."""
        x = self.noise.whiten(x)
        if not self.gap.on:
            return x
        push = solve_triangular(self.factor + self.identity, self.design, upper=False)
        return x - x @ self.pull.T @ push.to(x.dtype)

    def unstandardise(self, residual: Tensor, standard: Tensor) -> Values:
        """Each site's value, which is a posterior draw if `standard` is standard normal."""
        inverse = solve_triangular(self.factor, self.identity.double(), upper=False)
        whitened = self.noise.whiten(residual) @ self.pull.T + standard
        weights = whitened @ inverse.to(whitened.dtype) * self.sd
        return dict(zip(self.gap.sites, self.gap.split(weights), strict=True))

    def log_stretch(self) -> Tensor:
        """log |∂ standard / ∂ values|."""
        return (self.factor.diagonal().to(self.sd.dtype) / self.sd).log().sum()


class SeenGapPosterior(GapPosterior):
    """The gap's posterior from each pixel's own bands. It takes (..., N, ·, L) values."""

    def __init__(self, gap: Gap, noise: Noise, seen: Tensor) -> None:
        # The noise's own patterns come first, so that the factor's last rows are the gap's.
        self.gap, factors = gap, noise.shared_patterns()
        self.first = len(factors)
        if gap.on:
            self.sd = gap.sd()
            factors = torch.cat([factors, self.sd[:, None] * gap.shapes / noise.sd()])
        self.whitening = SeenWhitening(noise.sd(), factors, seen)

    def whiten(self, x: Tensor) -> Tensor:
        return self.whitening(x)

    def unstandardise(self, residual: Tensor, standard: Tensor) -> Values:
        own = slice(self.first, None)
        whitened = self.whitening.pull(residual)[..., own] + standard
        root = self.whitening.root[..., own, own]
        weights = solve_triangular(root, whitened, upper=False, left=False) * self.sd
        return dict(zip(self.gap.sites, self.gap.split(weights), strict=True))

    def log_stretch(self) -> Tensor:
        return self.whitening.log_stretch(self.first) - self.sd.log().sum()


class Brightness(nn.Module):
    """How much brighter each material is in the scene than in the library: bₖ ~ LogNormal(0, σ).

    Twice as bright looks like twice as much, so no image tells b. It is cut off from the pixels,
    which could inform it only through the prior of the abundances, so its posterior is its prior.
    σ is 0 until the gap is fitted. It then grows with the gap that the image does show.
    """

    sd: Tensor

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.n_endmembers, self.on = len(start.spectra), False
        self.register_buffer("sd", torch.zeros(()), persistent=bool(start.gap))
        self.register_load_state_dict_post_hook(_note_sd)

    @torch.no_grad()
    def follow(self, gap: Gap) -> None:
        if gap.on:
            # A baseline lies under the materials, and says nothing of their brightness.
            sizes = [size for kind, size in gap.named_sizes().items() if kind != "baseline"]
            growth = BRIGHTNESS_PER_GAP * self.sd.new_tensor(sizes).norm() / MAX_BRIGHTNESS_SD
            self.sd, self.on = MAX_BRIGHTNESS_SD * growth.tanh(), True

    def forward(self) -> Tensor | None:
        if not self.on:
            return None
        prior = dist.LogNormal(0.0, self.sd.expand(self.n_endmembers)).to_event(1)
        with scene_wide():
            return pyro.sample(BRIGHTNESS_SITE, prior)


def _note_sd(brightness: Brightness, _keys: object) -> None:
    brightness.on = bool(brightness.sd > 0)


def apparent(a: Tensor, brightness: Tensor | None) -> Tensor:
    """The abundances that the library's spectra would need, to look the same."""
    return a if brightness is None else Reweighting(brightness)(a)


def actual(q: dist.TorchDistribution, brightness: Tensor | None) -> dist.TorchDistribution:
    """From a distribution of the apparent abundances to one of the abundances."""
    if brightness is None:
        return q
    return dist.TransformedDistribution(q, Reweighting(1 / brightness), validate_args=False)
