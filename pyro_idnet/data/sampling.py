"""The pixels that a fit sees: a uniform sample, and the rare spectra that it would miss."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..thresholds import (
    MAX_RARE_PIXELS,
    MAX_SIGNAL_COMPONENTS,
    MIN_OUTLIER_DISTANCE,
    TAIL_QUANTILE,
    TILE_SIDE,
    TRIAL_PIXELS,
    WINDOW_SIDE,
    WINDOWS,
)
from .blocks import Block, blocks, fewest_bands, has_data, missing_counts
from .missing import Gaussian, of_incomplete
from .subspace import Subspace, signal_subspace

_OFFSETS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]


@dataclass(frozen=True)
class Sample:
    pixels: np.ndarray  # (N, L), in random order
    around: np.ndarray  # (N, L), the mean of each pixel's neighbours
    tiles: np.ndarray  # (N,), a number for the square of the image that each lies in
    covariates: np.ndarray  # (N, D)
    # (N, L) True for each band that a pixel lacks, which `pixels` holds a guess at. (N, 0) if none.
    missing: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.missing is None:
            object.__setattr__(self, "missing", np.zeros((len(self.pixels), 0), bool))

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.pixels, self.around, self.tiles, self.covariates, self.missing))

    @cached_property
    def subspace(self) -> Subspace:
        return signal_subspace(self.pixels.astype(float))

    def rows(self, which: np.ndarray) -> "Sample":
        if which.dtype == bool and which.all():  # and so the subspace still holds
            return self
        return Sample(*(array[which] for array in self))

    def examples(self, widths: Mapping[str, int]) -> dict[str, Tensor]:
        """Some pixels' covariates, by name."""
        columns = torch.tensor(self.covariates[:TRIAL_PIXELS])
        pieces = columns.split(list(widths.values()), 1) if widths else ()
        return dict(zip(widths, pieces, strict=True))


def joined(*samples: Sample) -> Sample:
    return Sample(*map(np.concatenate, zip(*samples, strict=True)))


class Drawn(NamedTuple):
    sample: Sample
    gaussian: Gaussian | None  # that made the guesses, if any of its pixels lacks a band
    too_few: int  # pixels of the cubes that have some bands, and not enough


def draw_sample(
    cubes: Sequence[xr.DataArray], size: int, seed: int, bands: int | None = None
) -> Drawn:
    """Read the cubes block by block. The sample doesn't depend on how they are chunked.

    Any columns after the first `bands` are covariates.
    """
    bands, gaussian = bands or cubes[0].shape[-1], None

    def uniform() -> tuple[Sample, np.ndarray, int]:
        return _highest(cubes, bands, size, lambda pixels: rng.random(len(pixels)), gaussian)

    rng = np.random.default_rng(seed)
    sample, _, too_few = uniform()
    if sample.missing.any():  # the same pixels again, now that their neighbours can be filled in
        rng, gaussian = np.random.default_rng(seed), of_incomplete(sample.pixels)
        sample = uniform()[0]
    if len(sample.pixels) == size:
        novelty = _novelty(sample.pixels)
        rare, scores, _ = _highest(cubes, bands, MAX_RARE_PIXELS, novelty, gaussian)
        new = scores > MIN_OUTLIER_DISTANCE * np.quantile(novelty(sample.pixels), TAIL_QUANTILE)
        sample = joined(sample, rare.rows(new)).rows(rng.permutation(size + new.sum()))
    if gaussian is None:
        return Drawn(replace(sample, missing=sample.missing[:, :0]), None, too_few)
    # The start measures the noise, so the guesses must have theirs.
    pixels = gaussian.filled(np.where(sample.missing, np.nan, sample.pixels), rng)
    alone = (sample.around == sample.pixels).all(1, keepdims=True)
    sample = replace(sample, pixels=pixels, around=np.where(alone, pixels, sample.around))
    return Drawn(sample, gaussian, too_few)


def windows(cubes: Sequence[xr.DataArray], tiles: np.ndarray) -> Iterator[np.ndarray]:
    """Squares of the cubes about the first of these tiles, or whole cubes if they are as small."""
    if sum(cube[..., 0].size for cube in cubes) <= WINDOWS * WINDOW_SIDE**2:
        yield from (np.asarray(cube.values, np.float32) for cube in cubes)
        return
    tops = np.cumsum([0, *map(len, cubes)])
    for tile in tiles[:WINDOWS]:
        row, column = (TILE_SIDE * int(x) + TILE_SIDE // 2 for x in divmod(tile, 2**24))
        which = min(int(np.searchsorted(tops, row, "right")), len(cubes)) - 1
        cube = cubes[which]
        top, left = (
            max(0, min(centre - WINDOW_SIDE // 2, size - WINDOW_SIDE))
            for centre, size in zip((row - tops[which], column), cube.shape, strict=False)
        )
        yield np.asarray(cube[top : top + WINDOW_SIDE, left : left + WINDOW_SIDE].values, "f4")


def _highest(
    cubes: Sequence[xr.DataArray],
    bands: int,
    size: int,
    score: Callable[[np.ndarray], np.ndarray],
    gaussian: Gaussian | None,
) -> tuple[Sample, np.ndarray, int]:
    """The valid pixels with the highest scores, those scores, and how many had too few bands."""
    empty, more = np.split(np.empty((0, cubes[0].shape[-1]), np.float32), [bands], -1)
    sample = Sample(empty, empty, np.empty(0, np.int64), more, empty > 0)
    scores, too_few = np.empty(0), 0
    for data, inner, top in _blocks(cubes):
        valid, (raw, more) = has_data(data, bands), np.split(data, [bands], -1)
        lacking = missing_counts(raw[inner][~valid[inner]])
        too_few += int((lacking > max(bands - fewest_bands(bands), 0)).sum())
        block = raw
        if gaussian is not None:
            block = raw.copy()
            block[valid] = gaussian.filled(raw[valid])
        rows, columns = np.nonzero(valid[inner])
        rows += inner.start
        found = np.nan_to_num(score(block[rows, columns]))
        best = np.argsort(-found, kind="stable")[:size]
        if len(scores) == size:
            best = best[found[best] > scores[-1]]
        rows, columns = rows[best], columns[best]
        tiles = (top + rows) // TILE_SIDE * 2**24 + columns // TILE_SIDE
        around, missing = _neighbours(block, valid, rows, columns), ~np.isfinite(raw[rows, columns])
        new = Sample(block[rows, columns], around, tiles, more[rows, columns], missing)
        scores = np.concatenate([scores, found[best]])
        keep = np.argsort(-scores, kind="stable")[:size]
        sample, scores = joined(sample, new).rows(keep), scores[keep]
    return sample, scores, too_few


def _blocks(cubes: Sequence[xr.DataArray]) -> Iterator[Block]:
    """Blocks with every row's neighbours, numbered as if the cubes lay one below another."""
    above = 0
    for cube in cubes:
        for block in blocks(cube, halo=1):
            yield block._replace(top=above + block.top)
        above += len(cube)


def _neighbours(
    block: np.ndarray, valid: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The mean of the neighbours that have every band, or the pixel itself where it has none."""
    total = np.zeros((len(rows), block.shape[-1]), np.float32)
    n_valid = np.zeros((len(rows), 1), np.float32)
    bordered = np.pad(valid, 1)
    for down, right in _OFFSETS:
        there = bordered[rows + down + 1, columns + right + 1]
        values = block[rows[there] + down, columns[there] + right]
        there[there] = is_whole = np.isfinite(values).all(1)
        total[there] += values[is_whole]
        n_valid[there] += 1
    return np.where(n_valid > 0, total / n_valid.clip(1), block[rows, columns])


def _novelty(typical: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The squared Mahalanobis distance from the sample, under probabilistic PCA."""
    centre, spread = typical.mean(0), typical.std(0).mean() + np.finfo(np.float32).tiny
    standard = ((typical - centre) / spread).astype(float)
    variance, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    kept = min(MAX_SIGNAL_COMPONENTS, len(variance) - 1)
    floor = max(variance[:-kept].mean(), 1e-5)
    explained = (axes[:, -kept:] * np.sqrt(1 - floor / variance[-kept:].clip(floor))).astype("f4")

    @np.errstate(invalid="ignore")  # an infinite band gives NaN, as a missing one does
    def novelty(pixels: np.ndarray) -> np.ndarray:
        standard = (pixels - centre) / spread
        inside = standard @ explained
        return np.einsum("nl,nl->n", standard, standard) - np.einsum("nd,nd->n", inside, inside)

    return novelty
