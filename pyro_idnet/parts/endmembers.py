"""Endmember models: how a material's spectrum depends on its code z."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from .base import Endmembers, StackedMLP

# How fast the spectra learn. A simplex starts nearly right; bundles are only near.
STEP_FIXED, STEP_VARYING = 0.02, 0.04


class LinearEndmembers(Endmembers):
    """mₖ = μₖ + zₖ Wₖ. Where the image shows no variability, z has no dimensions."""

    first: Tensor
    axes: Tensor

    def setup(self, start: Start) -> None:
        super().setup(start)
        self.register_buffer("first", torch.cat([start.spectra[:, None], start.variability], 1))
        # Changes are learned along the image's own components, in proportion to their spread.
        step = 0.0 if start.known else STEP_VARYING if len(self.origin) else STEP_FIXED
        self.register_buffer("axes", step * start.axes)
        self.change = nn.Parameter(torch.zeros(*self.first.shape[:2], len(start.axes)))

    def forward(self, z: Tensor) -> Tensor:
        rows = self.first + self.change @ self.axes
        if not len(self.origin):
            return rows[:, 0]
        return rows[:, 0] + torch.einsum("...ph,phl->...pl", z, rows[:, 1:])


class NeuralEndmembers(Endmembers):
    """The paper's: mₖ ~ N(μₖ(zₖ), σₖ²), with one network μₖ for each material."""

    peak: Tensor

    def __init__(self, dimensions: int = 2) -> None:
        super().__init__()
        self.set_dimensions(dimensions)

    def setup(self, start: Start) -> None:
        (n_endmembers, bands), latent = start.spectra.shape, len(self.origin)
        sizes = (
            latent,
            max(math.ceil(bands / 10), latent + 1),
            max(math.ceil(bands / 4), latent + 2) + 3,
            math.ceil(1.2 * bands) + 5,
            bands,
        )
        self.network = StackedMLP(n_endmembers, *sizes)
        self.register_buffer("peak", 1.1 * start.peak)
        self.network.biases[-1].data = (start.spectra / self.peak).logit(1e-3)[:, None]
        self.log_sd = nn.Parameter(torch.full((n_endmembers, 1), math.log(0.1)))

    def forward(self, z: Tensor) -> dist.TorchDistribution:
        mean = self.network(z).sigmoid()
        return dist.Normal(self.peak * mean, self.peak * self.log_sd.exp()).to_event(1)
