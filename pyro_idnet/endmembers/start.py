"""The warm start: first estimates of everything that the parts learn."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..thresholds import MAX_MODEL_COMPONENTS
from .aliases import formerly
from .subspace import Subspace


def _none() -> Tensor:
    return torch.zeros(0)


@formerly(doubt="systematic_error")
@dataclass(frozen=True)
class Start:
    """What each part's `setup` is given, in the units of the cube."""

    spectra: Tensor  # (P, L)
    variability: Tensor  # (P, H, L) change of each spectrum for one sd of z; H is 0 for none
    systematic_error: Tensor  # (R, P, L) one sd each, which more pixels would not cure
    known: Tensor  # whether the spectra are the user's, and so are not learned
    concentration: Tensor  # (P,) of a Dirichlet that fits the abundances
    light: Tensor  # sd of the log illumination; 0 for none
    gain: Tensor  # of the bilinear term; 0 for none
    noise: Tensor  # (L,) sd of each band
    discrepancy: Tensor  # sd of the model's own error along each of `axes`; 0 for none
    peak: Tensor  # about the largest value in the image
    centre: Tensor  # (L,) the mean pixel
    axes: Tensor  # (D, L) principal components, each one sd of the image long
    projection: Tensor  # (L, D) takes pixel − centre to its place along them
    # These are empty without a library.
    members: Tensor = field(default_factory=_none)  # (J, L) the library's spectra
    classes: Tensor = field(default_factory=_none)  # (J,) the material that each is of
    found: Tensor = field(default_factory=_none)  # (P,) 1 where a partial library has no spectrum
    level: Tensor = field(default_factory=_none)  # the mean log illumination
    gap: dict[str, Tensor] = field(default_factory=dict)  # (R, L) shapes of each kind, at most
    blended: bool = False  # whether the model takes each class as blends of its members
    covariates: dict[str, Tensor] = field(default_factory=dict)  # (n, 1 or L) of some pixels each

    @property
    def has_library(self) -> bool:
        return len(self.members) > 0

    @property
    def learned(self) -> Tensor:
        """(P,) 1 for each spectrum that comes from the image, and 0 for each that is known."""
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
    most = max(MAX_MODEL_COMPONENTS, n_endmembers + 10)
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
