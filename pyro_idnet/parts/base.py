"""What a part is. Subclass one of these, and pass it to `IDNet`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..thresholds import (
    LIBRARY_PACE,
    MAX_LIBRARY_CONCENTRATION,
    MIN_CLASS_CONCENTRATION,
    MIN_CONCENTRATION,
    MIN_GIVEN_CONCENTRATION,
)


class Part(nn.Module):
    """One assumption of the model. Its `nn.Parameter`s are learned and saved with the fit."""

    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        # A saved model builds its parts again from these.
        object.__setattr__(part, "arguments", (args, kwargs))
        return part

    def setup(self, start: Start) -> None:
        """Make the parameters whose size or first value depends on the image."""

    def penalty(self) -> Tensor | float:
        """The norm of the part's nonlinear network, if it has one."""
        return 0.0


class Prior(Part):
    """p(a), for `self.n_endmembers` materials."""

    def setup(self, start: Start) -> None:
        self.n_endmembers = len(start.spectra)
        self.count = self.n_endmembers  # its earlier name, which users' priors read

    def forward(self) -> dist.TorchDistribution:
        """A distribution on the simplex."""
        raise NotImplementedError


class Endmembers(Part):
    """p(M | Z)."""

    origin: Tensor

    def setup(self, start: Start) -> None:
        self.set_dimensions(start.variability.shape[1])

    def forward(self, z: Tensor) -> dist.TorchDistribution | Tensor:
        """From (..., P, H) codes to (..., P, L) spectra, or their distribution."""
        raise NotImplementedError

    def set_dimensions(self, dimensions: int) -> None:
        """Choose H."""
        self.register_buffer("origin", torch.zeros(dimensions), persistent=False)

    def codes(self) -> dist.TorchDistribution | Tensor:
        """p(z), a standard normal."""
        return dist.Normal(self.origin, 1.0).to_event(1) if len(self.origin) else self.origin


class Mixing(Part):
    """The pixel without noise."""

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        """From (..., 1, P) abundances and (..., P, L) spectra to (..., 1, L)."""
        raise NotImplementedError


class Noise(Part):
    """p(y | mean)."""

    first_sd: Tensor

    def setup(self, start: Start) -> None:
        self.register_buffer("first_sd", start.noise.clone())

    def forward(self, mean: Tensor) -> dist.TorchDistribution:
        """A distribution whose event is the L bands."""
        raise NotImplementedError

    def sd(self) -> Tensor:
        """About how large the noise of each band is."""
        return self.first_sd

    def whiten(self, x: Tensor) -> Tensor:
        """The linear map that makes the noise about standard normal. The guide works after it."""
        return x / self.sd()


class Examples(NamedTuple):
    """Pixels simulated from the model as it starts, with their truth."""

    y: Tensor  # (N, L)
    clean: Tensor  # (N, L) the same without noise
    weights: Tensor  # (N, P) light × abundance
    spectra: Tensor  # (P, L) at z = 0
    whitening: Tensor  # (L, L) makes the noise about standard normal


class Encoder(Part):
    """q(a | y, M).

    M is the scene's mean spectra. If `codes_first` is set, it is a draw for each pixel, made
    from `codes(y)`, which is q(Z | y).
    """

    codes_first = False

    def forward(self, y: Tensor, M: Tensor) -> dist.TorchDistribution:
        """A distribution on the simplex."""
        raise NotImplementedError

    def warm_start(self, simulate: Callable[[int], Examples]) -> None:
        """Set first values before training, from as many simulated pixels as it asks for."""

    def codes(self, y: Tensor) -> dist.TorchDistribution:
        raise NotImplementedError

    def moments(self, y: Tensor, M: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance of each abundance, and η_d, the share of the nonlinear stream."""
        posterior = self(y, M)
        return posterior.mean, posterior.variance, torch.zeros_like(posterior.mean[..., 0])


def pace(start: Start) -> int:
    """A factor on the log of a learned size, which makes each step move it as much farther."""
    return LIBRARY_PACE if start.has_library else 1


def concentration_range(start: Start) -> tuple[float, float]:
    """Of a learned Dirichlet.

    Above 1 its density vanishes on the faces, and a larger simplex would fit as well, unless a
    library pins it. Far below, gradients through its draws overflow, but blends need none.
    """
    if not start.has_library:
        return MIN_CONCENTRATION, 1
    low = MIN_CLASS_CONCENTRATION if start.blended else MIN_GIVEN_CONCENTRATION
    return low, MAX_LIBRARY_CONCENTRATION


def mlp(*sizes: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


class StackedMLP(nn.Module):
    """One ReLU network for each material, all run at once: (..., P, in) to (..., P, out)."""

    def __init__(self, n_endmembers: int, *sizes: int) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for inputs, outputs in pairwise(sizes):  # started as nn.Linear is
            self.weights.append((2 * torch.rand(n_endmembers, inputs, outputs) - 1) / inputs**0.5)
            self.biases.append((2 * torch.rand(n_endmembers, 1, outputs) - 1) / inputs**0.5)

    def forward(self, x: Tensor) -> Tensor:
        hidden = x.reshape(-1, *x.shape[-2:]).transpose(0, 1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, hidden.relu() if layer else hidden, weight)
        return hidden.transpose(0, 1).reshape(*x.shape[:-1], -1)


def network_norm(network: nn.Module) -> Tensor:
    """‖f‖_FNN: the sum of the norms of the weights and biases."""
    return torch.stack([torch.linalg.vector_norm(tensor) for tensor in network.parameters()]).sum()


def nonlinear_share(linear: Tensor, nonlinear: Tensor) -> Tensor:
    """η_d."""
    size = nonlinear.norm(dim=-1)
    return size / (linear.norm(dim=-1) + size).clamp(min=1e-12)
