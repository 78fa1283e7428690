"""The default encoder: least squares, and a network that corrects it."""

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from ..distributions import ScaledDirichlet
from ..endmembers import Start
from .base import Encoder, mlp, network_norm, nonlinear_share
from .mixing import mix


class ResidualEncoder(Encoder):
    """The paper's two streams, with a linear stream that is right from the first step.

    It regresses light × abundance on the pixel, and unrolls ADMM to keep that non-negative.
    The network then works in units of the regression's own error.
    """

    centre: Tensor
    projection: Tensor
    reference: Tensor  # (P, D) the spectra that the regression was made for
    regression: Tensor  # (D + 1, P)
    error_sd: Tensor  # (P,)
    admm: Tensor  # (P, P)

    def __init__(self, width: int = 128, layers: int = 11) -> None:
        super().__init__()
        self.width, self.layers = width, layers

    def setup(self, start: Start) -> None:
        count, components = len(start.spectra), len(start.axes)
        self.register_buffer("centre", start.centre.clone())
        self.register_buffer("projection", start.projection.clone())
        self.register_buffer("reference", start.spectra @ start.projection)
        self.register_buffer("regression", torch.zeros(components + 1, count))
        self.register_buffer("error_sd", torch.ones(count))
        self.register_buffer("admm", torch.eye(count) / 2)
        sizes = 4 * count + components + 1, self.width, self.width, self.width, 6 * count
        self.network = mlp(*sizes, activation=nn.SiLU)
        self.network[-1].weight.data *= 0.1

    def regress(self, y: Tensor, weights: Tensor, M: Tensor) -> None:
        """Fit the linear stream to simulated (N, L) pixels and their (N, P) light × abundance."""
        inputs = nn.functional.pad((y - self.centre) @ self.projection, (0, 1), value=1).double()
        gram = inputs.T @ inputs + 1e-7 * len(y) * torch.eye(inputs.shape[1], device=y.device)
        regression = torch.linalg.solve(gram, inputs.T @ weights.double())
        errors = weights - inputs @ regression
        sd = errors.std(0).clamp(min=1e-4)
        identity = torch.eye(len(sd), device=y.device)
        correlation = (errors / sd).T @ (errors / sd) / len(y)
        self.regression, self.error_sd = regression.float().contiguous(), sd.float()
        self.admm = (identity - torch.linalg.inv(identity + 3 * correlation)).float().contiguous()
        self.reference = M @ self.projection

    def streams(self, y: Tensor, M: Tensor) -> tuple[Tensor, Tensor]:
        """The linear stream, in its own sds and negative for absent materials, and the network."""
        slope, intercept = self.regression[:-1], self.regression[-1]
        place = (y - self.centre) @ self.projection
        # Where the spectra have moved since the regression, move the pixel back by as much.
        moved = M @ self.projection - self.reference
        weights = place @ slope + intercept
        place = place - mix(weights - mix(weights, moved @ slope), moved)
        batch, place = place.shape[:-1], place.flatten(0, -2)

        free = held = torch.addmm(intercept, place, slope) / self.error_sd
        target = free - free @ self.admm
        for _ in range(self.layers):
            held = torch.addmm(target + held.clamp(max=0), held.abs(), self.admm)
        total = (held.relu() @ self.error_sd[:, None]).clamp(min=0.02)
        held = held / total
        wide = torch.cat([free, held, 2 * place], -1)
        features = [wide.abs().log1p() * wide.sign() / 2, (held / 2).tanh()]
        features += [3 * held.relu() * self.error_sd, 3 * total.log()]
        outputs = self.network(torch.cat(features, -1))
        return held.unflatten(0, batch), outputs.unflatten(0, batch)

    def forward(self, y: Tensor, M: Tensor) -> dist.Distribution:
        held, outputs = self.streams(y, M)
        shift, stretch, spread = outputs.chunk(6, -1)[:3]
        centre = self._shares(held, shift, stretch)
        sd = self._sd(held, spread)
        concentration = (0.12 + (centre / sd) ** 2).clamp(max=1e5)
        return ScaledDirichlet(concentration, centre / concentration)

    def moments(self, y: Tensor, M: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From outputs of their own, which learn from tuples whose spectra are a little off M."""
        held, outputs = self.streams(y, M)
        shift, stretch, spread = outputs.chunk(6, -1)[3:]
        mean = self._shares(held, shift, stretch)
        linear = normalize(held.relu() * self.error_sd, p=1, dim=-1)
        return mean, self._sd(held, spread) ** 2, nonlinear_share(linear, mean - linear)

    def _shares(self, held: Tensor, shift: Tensor, stretch: Tensor) -> Tensor:
        weights = softplus(held + 2 * shift, beta=1.5) * (0.3 * stretch.clamp(-9, 9)).exp()
        return normalize((weights + 0.02) * self.error_sd, p=1, dim=-1)

    def _sd(self, held: Tensor, spread: Tensor) -> Tensor:
        return self.error_sd * ((0.3 + 0.7 * held.sigmoid()) * spread.clamp(-9, 9).exp() + 0.01)

    def penalty(self) -> Tensor:
        return network_norm(self.network)
