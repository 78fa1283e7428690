"""How many materials an image holds."""

from dataclasses import dataclass

import numpy as np

from .search import MOST_BILINEAR, fixed_spectra, has_pure_corners, reaches_noise
from .subspace import outliers, principal_axes, signal_subspace

VARIABILITY = 0.0075  # the share of the signal's variance that is put down to variability
FEW, MOST_ENDMEMBERS = 8, 40


@dataclass(frozen=True)
class Count:
    count: int
    evidence: str


def count_endmembers(pixels: np.ndarray, seed: int = 0) -> Count:
    """Estimate the number of materials in (N, L) pixels, and say why."""
    rng = np.random.default_rng(seed)
    pixels = np.asarray(pixels, float).reshape(-1, pixels.shape[-1])
    pixels = pixels[rng.permutation(len(pixels))[:5000]]
    pixels = pixels[~outliers(pixels)]
    subspace = signal_subspace(pixels)
    rank = max(subspace.rank, 2)
    found = f"{subspace.rank} spectral components stand above the noise"

    if rank <= FEW:
        for count in range(2, min(rank, MOST_BILINEAR + 1)):
            simplex = fixed_spectra(pixels[:1500], subspace, count, 6, True, rng)
            if simplex is not None and reaches_noise(simplex, subspace):
                return Count(
                    count, f"{found}, and {count} materials with bilinear mixing explain them"
                )
        return Count(rank, f"{found}, and fewer materials can't explain them")

    if rank <= MOST_ENDMEMBERS and has_pure_corners(pixels, subspace, rng):
        return Count(rank, f"{found}, and mixtures of as many of its pixels explain the image")

    unit = subspace.noise.clip(3 * np.median(subspace.noise))
    variance = principal_axes((pixels - pixels.mean(0)) / unit)[0][:rank]
    left = 1 - variance.cumsum() / variance.sum()
    count = int((left > VARIABILITY).sum()) + 2
    shares = ", ".join(
        f"{n} leave {left[n - 2]:.1%}" for n in range(max(2, count - 1), count + 2) if n - 2 < rank
    )
    return Count(
        count, f"{found}, the weaker ones probably variability; of their variance, {shares}"
    )
