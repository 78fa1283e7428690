"""How many materials an image holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..data.inputs import as_cubes
from ..data.sampling import Sample, draw_sample
from ..data.subspace import Subspace
from ..settings import Settings
from ..thresholds import (
    MAX_BILINEAR_ENDMEMBERS,
    MAX_BILINEAR_RANK,
    MAX_ENDMEMBERS,
    MAX_SHARED_VARIABILITY,
    MAX_VARIABILITY,
    SEARCHED_BANDS,
)
from .aliases import formerly
from .bundles import spatial_autocorrelation
from .search import fixed_spectra, has_pure_corners, reaches_noise
from .subspace import band_units, outliers


@formerly(count="n_endmembers")
@dataclass(frozen=True)
class Count:
    n_endmembers: int
    evidence: str
    gap: float = np.inf  # the last material's component over the next, if a rule of thumb decided


def count_endmembers(cube: Any, seed: int = 0) -> Count:
    """Estimate the number of materials in an image, and say why.

    On a real scene the number is a rule of thumb.

    Args:
        cube: A cube, (N, L) pixels, or a list of cubes. At most 4,096 pixels are looked at.
        seed: Seeds the choice of those pixels, and the searches among them.

    Returns:
        An object with the number as `n_endmembers`, and the reason for it as the text `evidence`.
        Its `gap` says how many times the last material's component outweighs the next.

    Example:
        >>> idn.endmembers.count_endmembers(cube).n_endmembers
        3
    """
    sample = draw_sample(as_cubes(cube), Settings.sample_size, seed).sample
    sample = _coarsened(sample)
    return count_in(sample.rows(~outliers(sample.pixels.astype(float))), seed)


def _coarsened(sample: Sample) -> Sample:
    """Finely sampled spectra, with each run of neighbouring bands averaged.

    Finer bands show no more materials. They share their noise, and outnumber the pixels that
    it is estimated from.
    """
    n_pixels, bands = sample.pixels.shape
    if bands <= max(SEARCHED_BANDS):
        return sample
    runs = np.array_split(np.arange(bands), np.clip(n_pixels // 8, *SEARCHED_BANDS))
    pixels, around = (
        np.stack([rows[:, run].mean(1) for run in runs], 1)
        for rows in (sample.pixels, sample.around)
    )
    return replace(sample, pixels=pixels, around=around)


def count_in(sample: Sample, seed: int) -> Count:
    sample = _coarsened(sample)
    rng, pixels = np.random.default_rng(seed), sample.pixels.astype(float)
    subspace = sample.subspace
    rank = max(subspace.rank, 2)
    found = f"{subspace.rank} spectral components stand above the noise"

    if n := bilinear_count(pixels, subspace, rng):
        return Count(n, f"{found}, and bilinear mixtures of {n} explain them")

    unit = band_units(subspace.noise)
    own, nearby = ((rows - pixels.mean(0)) / unit for rows in (pixels, sample.around))
    # In smooth maps, what neighbours share holds the materials and little of their variability.
    smooth = spatial_autocorrelation(torch.tensor(own), torch.tensor(nearby)) == 1
    shared = own.T @ (nearby if smooth else own)
    limit = MAX_SHARED_VARIABILITY if smooth else MAX_VARIABILITY
    variance = np.linalg.eigvalsh(shared + shared.T)[::-1][:rank].clip(0)
    left = dict(enumerate(1 - variance.cumsum() / variance.sum(), start=2))  # by count
    n_endmembers = min(n for n, share in left.items() if share <= limit)
    if rank <= n_endmembers + 1:
        return Count(rank, f"{found}, and fewer materials can't explain them")
    if rank <= MAX_ENDMEMBERS and has_pure_corners(pixels, subspace, rng):
        return Count(rank, f"{found}, and mixtures of as many of its pixels explain the image")
    shares = ", ".join(f"{n} leave {left[n]:.1%}" for n in left if abs(n - n_endmembers) <= 1)
    evidence = f"{found}, the weaker ones probably variability; of their variance, {shares}"
    last, following = variance[n_endmembers - 2 : n_endmembers]
    return Count(n_endmembers, evidence, float(last / following) if following else np.inf)


def bilinear_count(pixels: np.ndarray, subspace: Subspace, rng: np.random.Generator) -> int | None:
    """The fewest materials whose products account for the other components, if any do."""
    if subspace.rank > MAX_BILINEAR_RANK:
        return None
    for n in range(2, min(subspace.rank, MAX_BILINEAR_ENDMEMBERS + 1)):
        simplex = fixed_spectra(pixels[:1500], subspace, n, 6, True, rng)
        if simplex is not None and reaches_noise(simplex, subspace):
            return n
    return None
