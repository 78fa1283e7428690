"""The supervised data set: tuples (y, a, M)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..thresholds import MIN_WHOLE_SHARE


class Tuples(NamedTuple):
    y: Tensor  # (N, L)
    a: Tensor  # (N, P)
    M: Tensor | None  # (N, P, L); a survey has none


class BundleTuples:
    """Self-supervision: M takes one spectrum from each bundle, and y is one of them, with noise."""

    def __init__(self, bundles: list[np.ndarray], snr: float, device: torch.device) -> None:
        self.spectra = torch.tensor(np.concatenate(bundles), dtype=torch.float32, device=device)
        self.sizes = torch.tensor([len(bundle) for bundle in bundles], device=device)
        self.noise = self.spectra.square().mean().sqrt() * 10 ** (-snr / 20)

    def draw(self, size: int) -> Tuples:
        n_endmembers, device = len(self.sizes), self.sizes.device
        member = torch.randint(2**31, (size, n_endmembers), device=device) % self.sizes
        M = self.spectra[self.sizes.cumsum(0) - self.sizes + member]
        rows = torch.arange(size, device=device)
        material = (rows + torch.randint(n_endmembers, (), device=device)) % n_endmembers
        y = M[rows, material]
        return Tuples(
            y + self.noise * torch.randn_like(y),
            torch.eye(n_endmembers, device=device)[material],
            M,
        )


class GivenTuples:
    """The user's own. One (P, L) matrix M may serve them all."""

    def __init__(self, tuples: Any, bands: int, device: torch.device) -> None:
        try:
            y, a, M = (
                torch.as_tensor(np.asarray(x).astype(np.float32), device=device) for x in tuples
            )
            self.y, self.a, self.M = y, a, M.expand(len(y), a.shape[1], bands)
            usable = a.dim() == 2 and y.shape == (len(a), bands) and len(a) > 0
        except (TypeError, ValueError, IndexError, RuntimeError):
            usable = False
        if not usable or not all(part.isfinite().all() for part in (y, a, M)):
            raise InputError(
                f"Give the tuples as finite arrays (y, a, M) of shapes (N, {bands}), (N, P) and "
                f"(N, P, {bands})."
            )
        if (a < 0).any() or ((a.sum(1) - 1).abs() > 1 - MIN_WHOLE_SHARE).any():
            raise InputError("Each tuple's abundances must be non-negative and sum to 1.")

    @property
    def n_endmembers(self) -> int:
        return self.a.shape[1]

    def bundles(self) -> list[np.ndarray]:
        spectra = self.M[:5000].transpose(0, 1).cpu().double().numpy()
        return [np.unique(bundle, axis=0) for bundle in spectra]

    def draw(self, size: int) -> Tuples:
        rows = torch.randint(len(self.y), (size,), device=self.y.device)
        return Tuples(self.y[rows], self.a[rows], self.M[rows])


class SurveyTuples:
    """Labelled pixels that give every material. Each draw has the labels' own error anew."""

    def __init__(self, y: Tensor, a: np.ndarray, sd: float) -> None:
        fractions = torch.as_tensor(a).to(y)
        whole = fractions.isfinite().all(1)
        self.y, self.a = y[whole], fractions[whole]
        self.sd = sd

    def __len__(self) -> int:
        return len(self.y)

    def draw(self, size: int) -> Tuples:
        rows = torch.randperm(len(self), device=self.y.device)[:size]
        a = self.a[rows]
        return Tuples(self.y[rows], (a + self.sd * torch.randn_like(a)).abs(), None)


TupleSource = BundleTuples | GivenTuples
