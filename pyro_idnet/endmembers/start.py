"""The warm start: first estimates of everything that the parts learn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.subspace import Subspace
from ..thresholds import MAX_SIGNAL_COMPONENTS
from .aliases import formerly


def _none() -> Tensor:
    return torch.zeros(0)


@formerly(doubt="systematic_error")
@dataclass(frozen=True)
class Start:
    """The first estimates that each part's `setup` is given, as tensors in the cube's units.

    The fit makes it. A tensor with no shape given here is one number. The fields from `members` to
    `gap` are empty without a library.

    Args:
        spectra: (P, L) each material's mean spectrum.
        variability: (P, H, L) the change of each spectrum for one sd along each dimension of its
            code. H is 0 where the spectra are fixed.
        systematic_error: (R, P, L) R errors of the spectra that more pixels would not cure, each
            one sd long.
        known: 1 if the spectra are the user's, and so are not learned, and otherwise 0.
        concentration: (P,) the concentration of a Dirichlet that fits the abundances.
        light: The sd of the log illumination, or 0 for none.
        gain: The gain of the bilinear term, or 0 for none.
        noise: (L,) the sd of each band's noise.
        discrepancy: The sd of the model's own error along each of `axes`, or 0 for none.
        peak: About the largest value in the image.
        centre: (L,) the mean pixel.
        axes: (D, L) the image's D principal components, each one sd of the image long.
        projection: (L, D) the matrix that takes pixel − centre to its place along them.
        members: (J, L) the library's J spectra.
        classes: (J,) the index of the material that each of them is of.
        found: (P,) 1 for each material that a partial library lacks, and otherwise 0.
        level: The mean log illumination.
        gap: The ways in which the image may differ from the library, by kind. Each is (R, L)
            shapes, at their largest size.
        blended: Whether the model takes each class as blends of its members.
        covariates: Each covariate's values at some n pixels by name, as (n, 1) or (n, L).
        shift: How many bands the library was moved towards the last one, or empty if it wasn't.
        ordinary: The (1 + K, L) noise and main components that tell a spike, or empty for none.
        corner_sd: How far each spectrum from the image may be off if few pixels are pure, as a
            share of the way to any other.
        correction: (R, L) smooth gains by which a library's spectrum may be off, each one sd long.
            It is empty where the library visibly misses nothing.
        positions: (L,) each band's wavelength or the like, or else its number.
    """

    spectra: Tensor
    variability: Tensor
    systematic_error: Tensor
    known: Tensor
    concentration: Tensor
    light: Tensor
    gain: Tensor
    noise: Tensor
    discrepancy: Tensor
    peak: Tensor
    centre: Tensor
    axes: Tensor
    projection: Tensor
    members: Tensor = field(default_factory=_none)
    classes: Tensor = field(default_factory=_none)
    found: Tensor = field(default_factory=_none)
    level: Tensor = field(default_factory=_none)
    gap: dict[str, Tensor] = field(default_factory=dict)
    blended: bool = False
    covariates: dict[str, Tensor] = field(default_factory=dict)
    shift: Tensor = field(default_factory=_none)
    ordinary: Tensor = field(default_factory=_none)
    corner_sd: Tensor = field(default_factory=lambda: torch.zeros(()))
    correction: Tensor = field(default_factory=_none)
    positions: Tensor = field(default_factory=_none)

    @property
    def has_library(self) -> bool:
        """Whether the fit was given a library."""
        return len(self.members) > 0

    @property
    def learned(self) -> Tensor:
        """A (P,) tensor of 1 for each spectrum from the image, and 0 for each that is known."""
        return self.found if self.has_library else (1 - self.known).repeat(len(self.spectra))


def assemble(pixels: np.ndarray, subspace: Subspace, **estimates: Any) -> Start:
    """The start with these estimates, and with those that the image alone gives."""
    axes = main_axes(subspace, len(estimates["spectra"]))
    sd = (pixels / subspace.noise @ axes).std(0).clip(1)
    estimates |= {
        "peak": np.quantile(np.abs(pixels), 0.9999),
        "centre": pixels.mean(0),
        "axes": (axes * sd).T * subspace.noise,
        "projection": axes / sd / subspace.noise[:, None],
    }
    return Start(**_tensors(estimates))


def main_axes(subspace: Subspace, n_endmembers: int) -> np.ndarray:
    most = max(MAX_SIGNAL_COMPONENTS, n_endmembers + 10)
    return subspace.axes[:, : min(most, max(subspace.rank, n_endmembers) + 2)]


def dirichlet_moments(weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean and the total concentration of a Dirichlet, from (N, P) positive weights."""
    shares = weights / weights.sum(1, keepdims=True)
    mean = shares.mean(0)
    return mean, (mean * (1 - mean)).sum() / max(shares.var(0).sum(), 1e-6) - 1


def _tensors(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _tensors(member) for name, member in value.items()}
    return torch.tensor(np.array(value, np.float32, order="C"))
