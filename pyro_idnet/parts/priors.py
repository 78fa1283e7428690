"""Priors on the abundances."""

from collections.abc import Sequence

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import (
    LIBRARY_PACE,
    MIN_GIVEN_CONCENTRATION,
    SPARSE_CONCENTRATION,
)
from .base import Prior, concentration_range
from .distributions import Dirichlet, LogitNormal
from .unknown import Unknown


class DirichletPrior(Prior):
    """The prior a ~ Dirichlet(α). The default preset learns α, and the paper has α = 1.

    Args:
        concentration: α, as one number or one for each material, each at least 0.1. Below 1 it
            favours pure pixels, and above 1 even mixtures. With None it is the site
            `concentration`, whose wide prior is centred on the start's and ends at 4. It ends at
            1 where there is no library and the abundances are plainly no Dirichlet's.

    Example:
        >>> net = idn.IDNet(3, prior=idn.parts.DirichletPrior([0.5, 0.5, 2.0]))
    """

    fixed: Tensor

    def __init__(self, concentration: float | Sequence[float] | None = None) -> None:
        super().__init__()
        self.given = concentration

    def setup(self, start: Start) -> None:
        super().setup(start)
        if self.given is None:
            low, high = concentration_range(start)
            first = start.concentration.clamp(1.1 * low, 0.98 * high)
            prior = LogitNormal(first, 2.0, low, high)
            self.concentration = Unknown("concentration", prior, first, LIBRARY_PACE)
            return
        fixed = torch.as_tensor(self.given, dtype=torch.float32).ravel()
        if len(fixed) not in (1, self.n_endmembers) or not (fixed >= MIN_GIVEN_CONCENTRATION).all():
            raise InputError(
                f"The prior's concentration is {self.given}. Give 1 or {self.n_endmembers} "
                f"numbers of at least {MIN_GIVEN_CONCENTRATION}: below that, draws underflow."
            )
        self.register_buffer("fixed", fixed.expand(self.n_endmembers).clone())

    def forward(self) -> dist.TorchDistribution:
        return Dirichlet(self.concentration() if self.given is None else self.fixed)


class CooccurrencePrior(DirichletPrior):
    """A Dirichlet prior that learns which materials occur together.

    A Dirichlet is a mixture with a term for each material k: Σₖ αₖ/Σα · Dirichlet(α + eₖ). Here
    each term has its own α, moved in the logit by row k of the site `cooccurrence`. That site's
    prior is standard normal, and at 0 the whole is `DirichletPrior`. A positive entry (k, j) says
    that there is more of j where k prevails.

    The default preset takes this prior where a library has a dark material that could pass for
    shade, such as water. Elsewhere it can make intervals too narrow.

    Example:
        >>> net = idn.IDNet(3, prior=idn.parts.CooccurrencePrior())
    """

    def __init__(self) -> None:
        super().__init__()

    def setup(self, start: Start) -> None:
        super().setup(start)
        none = torch.zeros(self.n_endmembers, self.n_endmembers)
        prior = dist.Normal(none, 1.0).to_event(2)
        self.cooccurrence = Unknown("cooccurrence", prior, none, LIBRARY_PACE)
        self.onto = self.concentration.transform

    def forward(self) -> dist.TorchDistribution:
        alpha = self.concentration()
        beside = self.onto(self.onto.inv(alpha)[..., None, :] + self.cooccurrence())
        terms = Dirichlet(beside + torch.eye(self.n_endmembers, device=alpha.device))
        return dist.MixtureSameFamily(dist.Categorical(alpha), terms)


def corner_doubt(prior: Prior, start: Start) -> float:
    """The start's `corner_sd` if the abundances are well mixed, and 0 if they are sparse.

    Pixels on the faces of the simplex fix its corners. Without them, many simplices fit alike.
    """
    site = getattr(prior, "concentration", None)
    alpha = site() if isinstance(site, Unknown) else start.concentration
    excess = alpha.detach().quantile(0.5).item() / SPARSE_CONCENTRATION - 1
    return float(start.corner_sd) * min(max(2 * excess, 0), 1)


class LogisticNormalPrior(Prior):
    """The prior a = softmax(x, 0), for a Gaussian x of P − 1 numbers.

    The mean and the full covariance of x are learned, which lets materials go together or avoid
    each other.
    """

    def setup(self, start: Start) -> None:
        super().setup(start)
        # The moments of the log ratios under the start's Dirichlet.
        alpha = start.concentration.clamp(min=0.35)
        mean, variance = alpha.digamma(), alpha.polygamma(1)
        factor = torch.linalg.cholesky(variance[:-1].diag() + variance[-1])
        self.loc = nn.Parameter(mean[:-1] - mean[-1])
        self.log_scale = nn.Parameter(factor.diag().log())
        self.lower = nn.Parameter(factor.tril(-1))

    def forward(self) -> dist.TorchDistribution:
        factor = self.lower.tril(-1) + self.log_scale.exp().diag()
        ratios = dist.MultivariateNormal(self.loc, scale_tril=factor)
        return dist.TransformedDistribution(ratios, _SoftmaxWithZero())


class _SoftmaxWithZero(dist.transforms.Transform):
    domain, codomain = dist.constraints.real_vector, dist.constraints.simplex
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return nn.functional.pad(x, (0, 1)).softmax(-1)

    def _inverse(self, a: Tensor) -> Tensor:
        return a[..., :-1].log() - a[..., -1:].log()

    def log_abs_det_jacobian(self, x: Tensor, a: Tensor) -> Tensor:
        return a.log().sum(-1)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], shape[-1] + 1))

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], shape[-1] - 1))
