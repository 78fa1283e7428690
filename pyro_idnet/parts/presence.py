"""Abundances that can be exactly 0. They lie on a face of the simplex: the materials present."""

from collections.abc import Sequence
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import LIBRARY_PACE, MAX_STATES
from .distributions import LogitNormal, log_dirichlet, log_gamma, log_of, shares_of
from .priors import DirichletPrior
from .unknown import Unknown


class SparseDirichlet(dist.TorchDistribution):
    """A Dirichlet among the materials whose concentration is above 0. The others are exactly 0.

    A prior that returns one gets the map `p_present`. Its density is on the face of the simplex
    that the materials present span, and is 1 where only one is.

    Args:
        concentration: The (..., P) concentrations, each 0 or at least 0.1.

    Example:
        >>> import torch
        >>> idn.parts.SparseDirichlet(torch.tensor([0.0, 2.0, 0.0])).sample()
        tensor([0., 1., 0.])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.simplex

    def __init__(self, concentration: Tensor) -> None:
        self.concentration = concentration
        super().__init__(concentration.shape[:-1], concentration.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SparseDirichlet":
        """Give the same distribution with a larger batch shape, as Pyro's plates ask for.

        Args:
            batch_shape: That shape.
            _instance: Unused, and there because torch passes it.
        """
        return SparseDirichlet(self.concentration.expand(*batch_shape, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw abundances.

        Args:
            sample_shape: The shape of the draws, before the batch shape.
        """
        alpha = self.concentration.detach().expand(self._extended_shape(sample_shape))
        return shares_of(log_gamma(alpha.where(alpha > 0, 1)), alpha > 0)

    def log_prob(self, value: Tensor) -> Tensor:
        """Give the log density, which is −∞ off the distribution's own face.

        Args:
            value: The (..., P) abundances.
        """
        present = self.concentration > 0
        log_p = log_dirichlet(self.concentration, log_of(value), present).to(value.dtype)
        return log_p.where(((value > 0) == present).all(-1), -torch.inf)


class PresencePrior(DirichletPrior):
    """A prior under which each material is wholly absent from some pixels.

    The site `present` has a coin for each material, and at least one comes up. The abundances are
    Dirichlet among those present. `unmix` then adds the map `p_present`. The guide weighs all
    2ᴾ − 1 sets of materials for each pixel, so P may be at most 10.

    Args:
        probability: Each coin's chance, as one number or one for each material. With None it is the
            site `presence`, whose wide prior is centred on 0.5.
        concentration: That of the Dirichlet, as for `DirichletPrior`.

    Example:
        >>> net = idn.IDNet(3, prior=idn.parts.PresencePrior(probability=0.6, concentration=1.0))
    """

    chance: Tensor

    def __init__(
        self,
        probability: float | Sequence[float] | None = None,
        concentration: float | Sequence[float] | None = 1.0,
    ) -> None:
        super().__init__(concentration)
        self.probability = probability

    def check_count(self, n_endmembers: int) -> None:
        if 2**n_endmembers > MAX_STATES:
            raise InputError(
                f"PresencePrior weighs every set of materials, and {n_endmembers} materials make "
                f"{2**n_endmembers - 1:,}. Give at most {MAX_STATES.bit_length() - 1}, or use "
                "DirichletPrior, whose abundances can come near 0."
            )

    def setup(self, start: Start) -> None:
        super().setup(start)
        if self.probability is None:
            even = torch.full((self.n_endmembers,), 0.5)
            self.presence = Unknown("presence", LogitNormal(even, 2.0), even, LIBRARY_PACE)
            return
        chance = torch.as_tensor(self.probability, dtype=torch.float32).ravel()
        if len(chance) not in (1, self.n_endmembers) or not ((chance > 0) & (chance < 1)).all():
            raise InputError(
                f"The prior's probability is {self.probability}. Give 1 or {self.n_endmembers} "
                "numbers above 0 and below 1."
            )
        self.register_buffer("chance", chance.expand(self.n_endmembers).clone())

    def forward(self) -> dist.TorchDistribution:
        chance = self.presence() if self.probability is None else self.chance
        present = pyro.sample("present", AnyBernoulli(chance))
        alpha = self.concentration() if self.given is None else self.fixed
        return SparseDirichlet(present * alpha)


class AnyBernoulli(dist.TorchDistribution):
    """A coin for each of P chances, given that at least one comes up."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.independent(dist.constraints.boolean, 1)
    has_enumerate_support = True

    def __init__(self, probs: Tensor) -> None:
        self.probs = probs
        super().__init__(probs.shape[:-1], probs.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "AnyBernoulli":
        return AnyBernoulli(self.probs.expand(*batch_shape, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The first to come up is drawn first. Those after it are then free."""
        probs = self.probs.detach().expand(self._extended_shape(sample_shape))
        by_now = 1 - (1 - probs).cumprod(-1)
        before = by_now[..., :-1] < torch.rand_like(probs[..., :1]) * by_now[..., -1:]
        place = torch.arange(probs.shape[-1], device=probs.device) - before.sum(-1, keepdim=True)
        return ((place == 0) | ((place > 0) & (torch.rand_like(probs) < probs))).to(probs)

    def log_prob(self, value: Tensor) -> Tensor:
        log_none = (-self.probs).log1p()
        log_p = (value * self.probs.log() + (1 - value) * log_none).sum(-1)
        return (log_p - (-log_none.sum(-1).expm1()).log()).where(value.any(-1), -torch.inf)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        P, device = self.probs.shape[-1], self.probs.device
        bits = torch.arange(1, 2**P, device=device)[:, None] // 2 ** torch.arange(P, device=device)
        values = (bits % 2).to(self.probs).view(-1, *[1] * len(self.batch_shape), P)
        return values.expand(-1, *self.batch_shape, P) if expand else values


def face_of(a: Tensor, faces: Tensor) -> Tensor:
    """The row of the (F, P) faces that each of the (..., P) abundances lies on."""
    return (((a > 0).to(faces) - 0.5) @ (faces - 0.5).T).argmax(-1)
