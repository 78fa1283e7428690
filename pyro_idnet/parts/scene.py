"""The two latents that the default adds to the paper's: illumination, and shared error."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..endmembers.systematic_error import towards_each_other
from .base import as_spectra, spectra_unknown
from .distributions import LogitNormal
from .sites import scene_wide
from .unknown import Unknown


class Illumination(nn.Module):
    """A factor on each pixel's brightness: log-normal, or 1 if the start's sd is 0.

    The sd of its log is the scene's site `light_sd`. Spectra from the image are normally lit by
    definition. A library's need not be, so with one the mean of the log is the site `light_level`.
    """

    unit: Tensor

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.on, self.has_level = bool(start.light > 0), start.has_library
        self.register_buffer("unit", torch.ones(1, 1, 1), persistent=False)
        if not self.on:
            return
        # A cut: light and a bundle's variability can hardly be told apart, so the start's stands.
        held = not start.has_library and start.variability.numel() > 0
        sd = start.light[None].clamp(max=0.9)
        self.spread = Unknown("light_sd", LogitNormal(sd, 1.0), sd, 3, held)
        if self.has_level:
            level = start.level[None]
            self.level = Unknown("light_level", dist.Normal(level, 0.25).to_event(1), level, 3)

    def loc(self) -> Tensor | float:
        return self.level() if self.has_level else 0.0

    def sd(self) -> Tensor:
        return self.spread()  # type: ignore[no-any-return]

    def forward(self) -> dist.TorchDistribution | Tensor:
        return dist.LogNormal(self.loc(), self.sd()).to_event(1) if self.on else self.unit


class SharedError(nn.Module):
    """The spectra's error that more pixels would not cure: Σᵣ εᵣ Eᵣ for standard normal ε.

    The start gives the directions Eᵣ. They stand for what the model has wrong, so the site ε is cut
    off from the pixels, and its posterior is its prior.

    Spectra that are a part's own parameters have no site. Their sampling error is then the site
    `spectra_offset`, which is held on 0.
    """

    directions: Tensor

    def __init__(self, start: Start, needs_offset: bool) -> None:
        super().__init__()
        zeros = torch.zeros_like(start.spectra)
        self.register_buffer("directions", zeros[None][:0].clone())
        self.offset = None
        if needs_offset and start.learned.any():
            self.offset = spectra_unknown("spectra_offset", zeros, start, held=True)

    def follow(self, start: Start, sd: float) -> None:
        """Take the start's directions, and let each spectrum be off towards the others by `sd`."""
        corners = sd * torch.tensor(towards_each_other(start.spectra.numpy())).float()
        errors = [start.systematic_error, corners] if sd else [start.systematic_error]
        self.directions = torch.cat(errors).to(self.directions)

    def standard(self) -> Tensor | None:
        """ε, or None while there are no directions."""
        if not (rank := len(self.directions)):
            return None
        prior = dist.Normal(self.directions.new_zeros(rank), 1.0).to_event(1)
        with scene_wide():
            return pyro.sample("spectra_error", prior)

    def forward(self) -> Tensor:
        shape = self.directions.shape[1:]
        error = self.directions.new_zeros(shape) if self.offset is None else self.offset()
        if (standard := self.standard()) is not None:
            error = error + (standard @ self.directions.flatten(1)).unflatten(-1, shape)
        return as_spectra(error)
