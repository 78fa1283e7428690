"""The default encoder: least squares, and a network that corrects it."""

from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from ...endmembers import Start
from ...thresholds import MIN_GIVEN_CONCENTRATION
from ..base import Encoder, Examples, concentration_range, mlp, network_norm, nonlinear_share
from ..covariates import n_features
from ..distributions import WarpedDirichlet
from .regression import LeastSquares

# A Gaussian likelihood gives a share the tail exp(−a²), where a Dirichlet's is exp(−a).
POWER = 2


class ResidualEncoder(Encoder):
    """The default encoder, which is least squares and a network that corrects it.

    These are the paper's two streams, with a linear stream that is about right from the first step.
    The network works in units of that stream's own error, whatever the scene.

    Args:
        width: The number of units in each of the network's three hidden layers.
        layers: The number of unrolled steps that hold the least-squares estimate non-negative.
        sparsest: The least concentration α that a Dirichlet prior may have. Under a log-concave
            likelihood, no share's sd is then more than 1 / √α times its mean, and the moments are
            held to that. 0 sets no such limit.
    """

    def __init__(self, width: int = 128, layers: int = 11, sparsest: float = 0.0) -> None:
        super().__init__()
        self.width, self.layers, self.sparsest = width, layers, sparsest

    def setup(self, start: Start) -> None:
        n_endmembers, width = len(start.spectra), self.width
        # Its density near 0 must be as steep as that of the sparsest prior that the fit may learn.
        self.least = min(concentration_range(start)[0], MIN_GIVEN_CONCENTRATION) / POWER
        self.linear = LeastSquares(start, self.layers)
        sizes = (
            4 * n_endmembers + self.linear.components + 1 + n_features(start),
            width,
            width,
            width,
        )
        self.network = nn.Sequential(mlp(*sizes, activation=nn.SiLU), nn.SiLU())
        self.joint_head = nn.Linear(width, (3 + n_endmembers) * n_endmembers)
        self.moment_head = nn.Linear(width, 3 * n_endmembers)
        for parameter in (*self.joint_head.parameters(), *self.moment_head.parameters()):
            parameter.data *= 0.1

    def warm_start(self, simulate: Callable[[int], Examples]) -> None:
        self.linear.fit(*simulate(4096))

    def streams(
        self, y: Tensor, M: Tensor, covariates: Tensor | None = None, unit: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Give the linear stream's abundances in its own sds, and the last hidden layer.

        Args:
            y: The pixels, as (..., N, 1, L).
            M: The scene's mean spectra, as (..., P, L).
            covariates: The pixels' covariates, scaled for a network, or None without any.
            unit: Those sds, or None for a pixel with every band.
        """
        unit = self.linear.error_sd if unit is None else unit
        place, free, held = self.linear(y, M, unit)
        weights = held.relu() * unit
        light = weights.sum(-1, keepdim=True).clamp(min=0.02)
        held = held / light
        features = [*map(squashed, (free, held, 2 * place)), (held / 2).tanh()]
        if covariates is not None:
            features.append(covariates.expand(*held.shape[:-1], -1))
        features += [3 * weights / light, 3 * light.log()]
        return held, self.network(torch.cat([x.movedim(-1, 0) for x in features]).movedim(0, -1))

    def forward(
        self,
        y: Tensor,
        M: Tensor,
        covariate_features: Tensor | None = None,
        missing_variance: Tensor | None = None,
    ) -> dist.TorchDistribution:
        """Give the approximate posterior of the abundances, which is a warped Dirichlet.

        Args:
            y: The pixels, as (..., N, 1, L).
            M: The scene's mean spectra, as (..., P, L).
            covariate_features: The pixels' covariates, scaled for a network, or None without any.
            missing_variance: What the bands that they lack add to the linear stream's variance.
        """
        held, hidden, unit = self._streams(y, M, covariate_features, missing_variance)
        return self._warped(held, hidden, unit)

    def moments(
        self,
        y: Tensor,
        M: Tensor,
        covariate_features: Tensor | None = None,
        missing_variance: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Give the moments from a head of their own, so that a whole scene needs no draws.

        Args:
            y: The pixels, as (..., N, 1, L).
            M: The scene's mean spectra, as (..., P, L).
            covariate_features: The pixels' covariates, scaled for a network, or None without any.
            missing_variance: What the bands that they lack add to the linear stream's variance.
        """
        held, hidden, unit = self._streams(y, M, covariate_features, missing_variance)
        mean, sd = self._correct(held, _by_column(self.moment_head, hidden), unit)
        if self.sparsest:
            most = sd.minimum(mean / self.sparsest**0.5)
            # A share varies as the sum of the others, whose rare large values come one at a time.
            joint = most.minimum(mean)
            most = most.minimum((_others(joint) ** 2 + _others(most**2 - joint**2) + 1e-12).sqrt())
            # An sd past its limit keeps a slope, or it could never come back.
            sd = most * (sd / sd.detach()).where(most < sd, 1)
        linear = _shares(held.relu() * unit)
        return mean, sd**2, nonlinear_share(linear, mean - linear)

    def abundance_slopes(self, M: Tensor) -> Tensor:
        return self.linear.readout()

    def _streams(
        self, y: Tensor, M: Tensor, covariates: Tensor | None, missing_variance: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The streams and their unit, in which a pixel that lacks bands is like any other."""
        if missing_variance is None:
            return *self.streams(y, M, covariates), self.linear.error_sd
        unit = (self.linear.error_sd**2 + missing_variance).sqrt()
        return *self.streams(y, M, covariates, unit), unit

    def _warped(
        self, held: Tensor, hidden: Tensor, unit: Tensor, present: Tensor | None = None
    ) -> WarpedDirichlet:
        n_endmembers = held.shape[-1]
        outputs, trades = self.joint_head(hidden).split(
            [3 * n_endmembers, n_endmembers * n_endmembers], -1
        )
        centre, sd = self._correct(held.contiguous(), outputs, unit, present)
        gamma = (self.least + (centre / sd / POWER) ** 2).clamp(max=1e5)
        # The network gives the trades in units of each material's spread.
        spread = ((gamma + 1).sqrt() / gamma).double()[..., None]
        identity = torch.eye(n_endmembers, dtype=held.dtype, device=held.device)
        trades = (
            trades.unflatten(-1, (n_endmembers, n_endmembers)) * (1 - identity) / n_endmembers**0.5
        )
        trades = trades * spread / spread.mT
        takers = spread.mT**-2
        if present is not None:
            trades, takers = (
                trades * present[..., None] * present[..., None, :],
                takers * present[..., None, :],
            )
        trades = trades - trades.sum(-1, keepdim=True) * normalize(takers, p=1, dim=-1)
        return WarpedDirichlet(gamma, centre.log(), POWER * (identity + trades), present)

    def _correct(
        self, held: Tensor, outputs: Tensor, unit: Tensor, present: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Abundances and their sds. A shift serves the large shares, and a factor those near 0."""
        shift, stretch, spread = outputs.clamp(-9, 9).chunk(3, -1)
        shares = softplus(held + 2 * shift, beta=1.5) * (stretch * (2 - held).sigmoid() / 2).exp()
        sd = (0.3 + 0.7 * held.sigmoid()) * spread.exp() + 0.01
        weights = (shares + 0.02) * unit
        if present is not None:  # the others take no share, and need only be finite
            return _shares(weights * present).where(present, 1), sd * unit
        return _shares(weights), sd * unit

    def penalty(self) -> Tensor:
        return network_norm(self.network)


def _by_column(layer: nn.Linear, x: Tensor) -> Tensor:
    """`layer(x)`, laid out in memory as the linear stream's abundances are."""
    outputs = torch.addmm(layer.bias[:, None], layer.weight, x.flatten(0, -2).T)
    return outputs.T.unflatten(0, x.shape[:-1])


def squashed(x: Tensor) -> Tensor:
    return x.abs().log1p() * x.sign() / 2


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)


def _others(x: Tensor) -> Tensor:
    return (x.sum(-1, keepdim=True) - x).relu()
