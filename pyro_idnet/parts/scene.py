"""The two latents that the default adds to the paper's: illumination, and shared error."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from .sites import scene_wide


class Illumination(nn.Module):
    """A factor on each pixel's brightness: log-normal with a learned sd, or 1 if that sd is 0.

    Spectra from the image are normally lit by definition. A library's need not be, so with one
    the mean of the log is learned too.
    """

    unit: Tensor

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.on, self.has_level = bool(start.light > 0), start.has_library
        self.register_buffer("unit", torch.ones(1, 1, 1), persistent=False)
        if self.on:
            # Light and a bundle's variability can hardly be told apart: the start's split stands.
            learned = start.has_library or not start.variability.numel()
            self.log_sd = nn.Parameter(start.light.log() / 3, requires_grad=learned)
            if self.has_level:
                self.level = nn.Parameter(start.level / 3)

    def loc(self) -> Tensor | float:
        return 3 * self.level if self.has_level else 0.0

    def sd(self) -> Tensor:
        return (3 * self.log_sd).exp()

    def forward(self) -> dist.TorchDistribution | Tensor:
        return dist.LogNormal(self.loc(), self.sd()[None]).to_event(1) if self.on else self.unit


class SharedError(nn.Module):
    """How far the fitted spectra may be from the scene's own: Σᵣ εᵣ Eᵣ for standard normal ε.

    There are no directions Eᵣ until the spectra are fitted. From then on this is what the whole
    scene has said of them, and so both the prior and the posterior for any of its pixels.
    """

    directions: Tensor
    outside: Tensor | None  # (P, P) in sds of the noise; see `outside_span`

    def __init__(self, n_endmembers: int, bands: int) -> None:
        super().__init__()
        self.register_buffer("directions", torch.zeros(0, n_endmembers, bands))
        self.register_buffer("outside", None)

    def outside_span(self, spectra: Tensor, noise: Tensor, standard: Tensor) -> Tensor:
        """The rest of the error, from (..., P, L) standard normals. It moves no abundance."""
        if self.outside is None:
            return torch.zeros_like(standard)
        span = torch.linalg.qr((spectra / noise).T).Q
        return self.outside @ (standard - standard @ span @ span.T) * noise

    def sd(self, spectra: Tensor, noise: Tensor) -> Tensor:
        """(P, L) of the whole error."""
        variance = self.directions.square().sum(0)
        if self.outside is not None:
            free = 1 - torch.linalg.qr((spectra / noise).T).Q.square().sum(1)
            variance = (
                variance + self.outside.square().sum(1, keepdim=True) * free.relu() * noise**2
            )
        return variance.sqrt()

    def forward(self) -> Tensor:
        rank, *shape = self.directions.shape
        if not rank:
            return self.directions.new_zeros(shape)
        standard = dist.Normal(self.directions.new_zeros(rank), 1.0).to_event(1)
        with scene_wide():
            error = pyro.sample("spectra_error", standard) @ self.directions.flatten(1)
        return error.reshape(*error.shape[:-2], *shape)
