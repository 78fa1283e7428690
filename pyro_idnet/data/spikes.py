"""Spikes: a few wild values in a pixel whose other bands are ordinary, as cosmic rays leave."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import pdtrik
from torch import Tensor

from ..thresholds import (
    BULK_QUANTILE,
    MAX_SIGNAL_COMPONENTS,
    MAX_SPIKES,
    MIN_OUTLIER_DISTANCE,
    MIN_WILD_SDS,
    TAIL_QUANTILE,
)
from .sampling import Sample
from .subspace import signal_subspace


def without_spikes(sample: Sample, known: np.ndarray) -> tuple[Sample, np.ndarray]:
    """The sample less its spikes, and the `ordinary` that finds them, or an empty one for none.

    The peaks of the `known` spectra are no spikes, however few pixels show them.
    """
    pixels, none = sample.pixels, np.zeros(0, np.float32)
    if not len(pixels) or not _most(pixels.shape[1]):
        return sample, none
    if not (suspect := _suspects(pixels)).any() or suspect.all():
        return sample, none
    if 0 < len(known) <= MAX_SIGNAL_COMPONENTS:
        known = known * np.abs(pixels).mean() / np.abs(known).mean()
    else:
        known = pixels[:0]
    subspace = signal_subspace(np.concatenate([pixels[~suspect], known]).astype(float))
    rank = min(subspace.rank, MAX_SIGNAL_COMPONENTS + len(known), pixels.shape[1] // 2)
    axes = subspace.axes[:, :rank] * np.sqrt(1 - 1 / subspace.power[:rank].clip(1))
    ordinary = torch.tensor(np.vstack([subspace.noise, axes.T])).float().contiguous()
    own, nearby = (spikes(torch.tensor(x), ordinary).numpy() for x in (pixels, sample.around))
    if not own.any():
        return sample, none
    return replace(sample, pixels=pixels - own, around=sample.around - nearby), ordinary.numpy()


def spikes(y: Tensor, ordinary: Tensor) -> Tensor:
    """How far each wild value of (N, L) pixels is from what its pixel's other bands predict.

    `ordinary` is the image's Gaussian: each band's noise, and then rows U, such that pixels / noise
    have the precision I − UᵀU.
    """
    noise, axes, found = ordinary[0], ordinary[1:], torch.zeros_like(y)
    unit = (1 - axes.square().sum(0)).clamp(min=1e-3).sqrt()
    pull = (y / noise).addmm(y @ (axes / noise).T, axes, alpha=-1)
    rows = torch.arange(len(y), device=y.device)
    if not y.is_cuda:  # picking the few suspects would make a GPU wait
        rows = rows[(pull / unit).abs().amax(1) > MIN_WILD_SDS]
        if not len(rows):
            return found
    pull = left = pull[rows]
    bands = rows.new_zeros(len(rows), 0)
    for _ in range(_most(y.shape[1])):  # the wildest band first, since it disturbs the others
        wildest = (left / unit).abs().scatter(1, bands, -1).argmax(1, keepdim=True)
        bands = torch.cat([bands, wildest], 1)
        heights = _heights(pull, axes, bands, torch.ones_like(bands, dtype=torch.bool))
        left = pull - heights + heights @ axes.T @ axes
    # A pixel of some other material stays strange without these bands, and so keeps them.
    rest = (left / unit).square()  # of which noise alone reaches 9
    scatter = rest.mean(1).maximum(rest.amax(1) / 9).sqrt().clamp(min=1)[:, None]
    wild = (heights * unit).gather(1, bands).abs() > MIN_WILD_SDS * scatter
    found[rows] = _heights(pull, axes, bands, wild) * noise
    return found


def _heights(pull: Tensor, axes: Tensor, bands: Tensor, chosen: Tensor) -> Tensor:
    """(N, L) what to take from the chosen bands, to leave them at their expected values."""
    links = axes.T[bands] * chosen[..., None]
    precision = (1 + 1e-5) * torch.eye(bands.shape[1], device=pull.device) - links @ links.mT
    heights = torch.linalg.solve_ex(precision, pull.gather(1, bands) * chosen).result
    return torch.zeros_like(pull).scatter(1, bands, heights.nan_to_num(0, 0, 0))


def _most(bands: int) -> int:
    """Among few bands, each may be the only one that shows a material."""
    return min(MAX_SPIKES, bands // 16)


def _suspects(pixels: np.ndarray) -> np.ndarray:
    """Which pixels have a sharp peak that the others lack. One that recurs is a rare material's."""
    sharpness = np.abs(np.diff(np.pad(pixels, [(0, 0), (1, 1)], "reflect"), 2))
    odd = sharpness > MIN_OUTLIER_DISTANCE * np.quantile(sharpness, BULK_QUANTILE, axis=0)
    counts, bands = odd.sum(0), pixels.shape[1]
    by_chance = np.ceil(pdtrik(1 - (1 - TAIL_QUANTILE) / bands, max(counts.mean(), 1e-9)))
    return odd[:, counts <= max(by_chance, 2)].any(1)
