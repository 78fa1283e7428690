"""Bands that a pixel lacks. They are left out of its likelihood."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor, distributions, nn
from torch.linalg import solve_triangular

from ..data.missing import Gaussian, seen_factor
from ..thresholds import TRIAL_PIXELS
from .noise import BandNormal

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
NORMALS = distributions.MultivariateNormal, distributions.LowRankMultivariateNormal


class Seen(dist.TorchDistribution):
    """The noise's distribution, with the bands that were not seen integrated out of its density."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.real_vector

    def __init__(self, whole: dist.TorchDistribution, seen: Tensor, batch: Any = None) -> None:
        self.whole, self.seen = whole, seen
        super().__init__(batch or whole.batch_shape, whole.event_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.whole.mean.expand(self.shape())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Seen":
        return Seen(self.whole, self.seen, torch.Size(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.whole.expand(self.batch_shape).sample(sample_shape)  # type: ignore[no-any-return]

    def log_prob(self, value: Tensor) -> Tensor:
        log_p = _marginal(self.whole, value, self.seen > 0)
        return log_p + log_p.new_zeros(self.batch_shape)


def of_seen(noise: dist.TorchDistribution, seen: Tensor | None) -> dist.TorchDistribution:
    return noise if seen is None else Seen(noise, seen)


def without(data: Tensor, missing: Tensor) -> Tensor:
    """Rows of data with NaN at the (n, L or 0) missing bands, which repeat if they are too few."""
    if not missing.numel():
        return data
    rows = torch.arange(len(data), device=data.device) % len(missing)
    marks = nn.functional.pad(missing[rows], (0, data.shape[1] - missing.shape[1]))
    return data.masked_fill(marks, torch.nan)


def has_marginals(noise: Any) -> bool:
    """Whether `Seen` can integrate bands out of this distribution."""
    if isinstance(noise, dist.MaskedDistribution):
        return has_marginals(noise.base_dist)
    if isinstance(noise, distributions.MixtureSameFamily):
        return has_marginals(noise.component_distribution)
    return isinstance(noise, (distributions.Independent, BandNormal, *NORMALS))


def mask_of(noise: Any) -> Tensor | None:
    """(..., L or 1) which bands count, if Pyro's `.mask()` was called on the distribution."""
    if isinstance(noise, distributions.Independent):
        return mask_of(noise.base_dist)
    if not isinstance(noise, dist.MaskedDistribution):
        return None
    own, inner = torch.as_tensor(noise._mask), mask_of(noise.base_dist)
    own = own[..., None] if noise.event_dim else own
    return own if inner is None else own & inner


def _marginal(noise: Any, y: Tensor, seen: Tensor) -> Tensor:
    if isinstance(noise, dist.MaskedDistribution):  # whose mask `seen` has taken in
        return _marginal(noise.base_dist, y, seen)
    if isinstance(noise, distributions.MixtureSameFamily):
        each = _marginal(noise.component_distribution, y[..., None, :], seen[..., None, :])
        return (each + noise.mixture_distribution.logits).logsumexp(-1)
    if isinstance(noise, distributions.Independent):
        # A guess may lie outside the support, and one of the pixel's own values doesn't.
        inside = y.where(seen, y.where(seen, -torch.inf).amax(-1, keepdim=True))
        return noise.base_dist.log_prob(inside).where(seen, 0).sum(-1)  # type: ignore[no-any-return]
    if isinstance(noise, BandNormal):
        white = SeenWhitening(noise.sd, noise.factors, seen.to(y))
        volume = ((noise.sd.log() + LOG_ROOT_TWO_PI) * seen).sum(-1) + white.log_stretch()
        return -white(y - noise.loc).square().sum(-1) / 2 - volume
    # A band that was not seen gets a standard normal of its own, at whose centre it lies.
    identity = torch.eye(y.shape[-1], device=y.device)
    covariance = noise.covariance_matrix.where(seen[..., None] & seen[..., None, :], identity)
    log_p = dist.MultivariateNormal(noise.loc * seen, covariance).log_prob(y * seen)
    return log_p + (~seen).sum(-1) * LOG_ROOT_TWO_PI  # type: ignore[no-any-return]


class SeenWhitening:
    """Makes sd ⊙ (z F + ε) standard normal in each pixel's own bands (Andrews 1968).

    `seen` is (N, 1, L), and it takes (..., N, ·, L) values.
    """

    def __init__(self, sd: Tensor, factors: Tensor, seen: Tensor) -> None:
        self.scale, self.factors, self.seen = seen / sd, factors, seen
        self.root = seen_factor(factors.double(), seen[..., 0, :].double()).to(factors)

    def pull(self, x: Tensor) -> Tensor:
        """The posterior mean of z, times the Cholesky factor of its precision."""
        overlap = (x * self.scale) @ self.factors.T
        return solve_triangular(self.root.mT, overlap, upper=True, left=False)  # type: ignore[no-any-return]

    def __call__(self, x: Tensor) -> Tensor:
        if not len(self.factors):
            return x * self.scale
        shifted = self.root + torch.eye(len(self.factors), device=x.device)
        push = solve_triangular(shifted, self.pull(x), upper=False, left=False)
        return x * self.scale - push @ self.factors * self.seen

    def log_stretch(self, first: int = 0) -> Tensor:
        """(N, 1) the log determinant of that factor, from its row `first` on."""
        return self.root.diagonal(0, -2, -1)[..., first:].log().sum(-1, keepdim=True)


class Guesses(nn.Module):
    """What the guide is told of the bands that pixels lack. It has no part in the model."""

    gaussian: Tensor  # the centre, the sds and the factors, as rows

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("gaussian", torch.zeros(0))

    def follow(self, gaussian: Gaussian) -> None:
        self.gaussian = torch.vstack(list(gaussian)).to(self.gaussian)

    @torch.no_grad()
    def forward(self, y: Tensor, readout: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(N, L) pixels filled in, 1 at each band that was seen, and the guesses' variance.

        That is of the (N, P) values y × `readout`.
        """
        gaussian = Gaussian(self.gaussian[0], self.gaussian[1], self.gaussian[2:])
        readout, found = readout * gaussian.sd[:, None], []
        links = (gaussian.factors.T[..., None] * readout[:, None]).flatten(1)
        for some in y.split(len(y) if y.is_cuda else 4 * TRIAL_PIXELS):
            seen = (finite := some.isfinite()).to(some)
            (z, root), unseen = gaussian.given(some, seen), 1 - seen
            shared = (unseen @ links).unflatten(1, (z.shape[1], readout.shape[1]))
            shared = solve_triangular(root, shared, upper=False).square().sum(1)
            found.append(
                (some.where(finite, gaussian.expected(z)), seen, shared + unseen @ readout**2)
            )
        filled, seen, variance = map(torch.cat, zip(*found, strict=True))
        return filled, seen, variance
