"""First guesses at the bands that a pixel lacks, from a Gaussian of the whole image.

They serve the start and the guide, which need every band. The likelihood never sees them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..seeding import seeded
from ..thresholds import MAX_SIGNAL_COMPONENTS, MIN_RELATIVE_NOISE, TRIAL_PIXELS
from .subspace import noise_edge


class Gaussian(NamedTuple):
    """A pixel is centre + sd ⊙ (z F + ε), for standard normal z and ε."""

    centre: Tensor  # (L,)
    sd: Tensor
    factors: Tensor  # (R, L), F

    def given(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, R) mean of z and a Cholesky factor of its precision. `seen` is 1 or 0."""
        root = seen_factor(self.factors, seen)
        pull = ((y - self.centre) / self.sd).nan_to_num_(0, 0, 0) @ self.factors.T
        pull = solve_triangular(root, pull[..., None], upper=False)
        return solve_triangular(root.mT, pull, upper=True)[..., 0], root

    def expected(self, z: Tensor) -> Tensor:
        return torch.addmm(self.centre, z, self.factors * self.sd)

    def filled(self, pixels: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Each missing value as it is expected, or with `rng` as a draw, with its noise."""
        pixels = np.array(pixels, np.float32)
        gappy = np.flatnonzero(~np.isfinite(pixels).all(1))
        for first in range(0, len(gappy), TRIAL_PIXELS):
            y = torch.tensor(pixels[rows := gappy[first : first + TRIAL_PIXELS]]).to(self.sd)
            (z, root), noise = self.given(y, y.isfinite().to(y)), torch.zeros(())
            if rng is not None:
                z, noise = _drawn(z, root, rng), self.sd * torch.tensor(rng.normal(size=y.shape))
            pixels[rows] = y.where(y.isfinite(), self.expected(z) + noise).numpy()
        return pixels


def seen_factor(factors: Tensor, seen: Tensor) -> Tensor:
    """(..., R, R) the Cholesky factor of I + F Fᵀ, summed over the (..., L) bands that are seen."""
    R = len(factors)
    identity = torch.eye(R, dtype=factors.dtype, device=factors.device)
    products = (
        factors[:, None] * factors * (1 + 8 * torch.finfo(seen.dtype).eps * identity)[..., None]
    )
    precision = (seen @ products.flatten(0, 1).T).unflatten(-1, (R, R))
    return torch.linalg.cholesky_ex(precision + identity).L  # type: ignore[no-any-return]


def of_complete(pixels: Tensor, noise: Tensor) -> Gaussian:
    """By probabilistic PCA. What the main components leave counts as noise."""
    centre, (size, bands) = pixels.mean(0), pixels.shape
    white = (pixels - centre) / noise / size**0.5
    most = min(MAX_SIGNAL_COMPONENTS, bands - 1, size)
    _, lengths, axes = torch.svd_lowrank(white, min(most + 4, bands, size))
    rank = max(int((lengths[:most] ** 2 > noise_edge(size, bands)).sum()), 1)
    lengths, axes = lengths[:rank], axes[:, :rank].T
    left = (white - white @ axes.T @ axes).square().sum(0) + axes.square().sum(0)
    return Gaussian(
        centre, noise * left.sqrt(), axes * (lengths[:, None] ** 2 - 1).relu().sqrt() / left.sqrt()
    )


def of_incomplete(pixels: np.ndarray, rounds: int = 24) -> Gaussian:
    """Factor analysis by EM, with a factor for each pattern that stands above the noise."""
    y, rng = torch.tensor(pixels, dtype=torch.float64), np.random.default_rng(0)
    (size, bands), seen, values = y.shape, y.isfinite().double(), y.nan_to_num(0, 0, 0)
    counts = seen.sum(0).clamp(min=1)
    floor = MIN_RELATIVE_NOISE * (values.square().sum() / counts.sum()).sqrt()
    most, edge = min(MAX_SIGNAL_COMPONENTS, bands // 2, size // 4), noise_edge(size, bands)
    centre = values.sum(0) / counts
    sd = (((values - centre) ** 2 * seen).sum(0) / counts).sqrt().clamp(min=floor)
    found = Gaussian(centre, sd, y[:0])
    for remaining in reversed(range(rounds)):
        z, root = found.given(y, seen)
        if remaining > rounds // 4 and (room := min(most - len(found.factors), 3)) > 0:
            left = (values - found.expected(_drawn(z, root, rng))) * seen
            left = left / left.norm(dim=0).clamp(min=1e-30)
            with seeded(0, y.device):
                _, lengths, axes = torch.svd_lowrank(left, min(room + 4, bands, size))
            new = (axes * lengths).T[:room][lengths[:room] ** 2 > edge]
            found = found._replace(factors=torch.cat([found.factors, new]))
            z, root = found.given(y, seen)
        centre, sd, loadings = _regressed(values, seen, z, torch.cholesky_inverse(root))
        _, lengths, axes = torch.linalg.svd(loadings / (sd := sd.clamp(min=floor)), False)
        found = Gaussian(centre, sd, (lengths[:, None] * axes)[lengths**2 > edge - 1])
    known = np.flatnonzero(seen.sum(0) > len(found.factors) + 1)
    if 0 < len(known) < bands:  # a band that hardly any pixel has is like those beside it
        rows = torch.vstack(list(found))[:, known].numpy()
        whole = torch.tensor(np.stack([np.interp(range(bands), known, row) for row in rows]))
        return Gaussian(whole[0], whole[1], whole[2:])
    return found


def _regressed(values: Tensor, seen: Tensor, z: Tensor, covariance: Tensor) -> list[Tensor]:
    """Each band on the factors, which are first made standard again, since that speeds EM up."""
    z, identity = z - z.mean(0), torch.eye(z.shape[1]).to(z)
    whiten = torch.linalg.inv(torch.linalg.cholesky(z.T @ z / len(z) + covariance.mean(0)))
    terms = torch.nn.functional.pad(z @ whiten.T, (0, 1), value=1)
    squares = terms[:, None] * terms[..., None]
    squares[:, :-1, :-1] += whiten @ covariance @ whiten.T
    gram, pull = torch.tensordot(seen.T, squares, 1), values.T @ terms
    weights = torch.linalg.solve(gram + 1e-9 * torch.eye(len(identity) + 1), pull)
    spare = (seen.sum(0) - terms.shape[1]).clamp(min=1)
    variance = (values.square().sum(0) - (weights * pull).sum(1)).relu() / spare
    return [weights[:, -1], variance.sqrt(), weights[:, :-1].T]


def _drawn(z: Tensor, root: Tensor, rng: np.random.Generator) -> Tensor:
    standard = torch.tensor(rng.normal(size=(*z.shape, 1))).to(z)
    return z + solve_triangular(root.mT, standard, upper=True)[..., 0]
