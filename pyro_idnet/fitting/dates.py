"""The calibration of a stack's dates, from a sample of its places."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import BLOCK_VALUES, blocks_of_all, has_data
from ..data.clouds import brightness, is_passing
from ..data.covariates import packed
from ..data.inputs import on_bands, positions_of
from ..data.stacks import Stack
from ..data.tiles import patches_of, sample_tiles
from ..inference.calibration import Evidence, calibrate
from ..inference.moments import batch_size
from ..parts import Calibration, Parts
from ..parts.survey import FRACTION_SITE
from ..program import traces
from ..program.simulation import simulate
from ..thresholds import TRIAL_PIXELS
from .beginning import begin
from .problem import Problem


@torch.no_grad()
def simulated(parts: Parts) -> tuple[Tensor, Tensor, Tensor]:
    """Rows of pixels from the model, their (N, P) fractions, and the (L, P) linear readout."""
    count, scene = max(8 * TRIAL_PIXELS, 4 * parts.bands), traces.scene_medians(parts)
    step, found = min(count, batch_size(parts)), []
    for _ in range(0, count, step):
        drawn = simulate(parts, 1, step, scene)
        a, truth = drawn["a"][0, :, 0], drawn.get(FRACTION_SITE, drawn["a"])[0, :, 0]
        weights = a * drawn["light"][0, :, 0] if "light" in drawn else a
        found.append((parts.covariates.joined(drawn)[0], truth, weights))
    rows, truth, weights = (torch.cat(column) for column in zip(*found, strict=True))
    y = (rows[:, : parts.bands] / parts.noise.sd()).cpu().double()
    readout = torch.linalg.solve(y.T @ y + torch.eye(parts.bands), y.T @ weights.cpu().double())
    return rows, truth.cpu(), readout.float() / parts.noise.sd().cpu().reshape(-1, 1)


@torch.no_grad()
def evidence_of(parts: Parts, tiles: np.ndarray, years: np.ndarray | None) -> Evidence:
    """All dates count alike in its typical date."""
    rows = tiles.reshape(len(tiles), -1, tiles.shape[-1])
    seen, passing = has_data(rows, parts.bands), is_passing(brightness(rows[..., : parts.bands]))
    seen &= ~passing & (2 * passing.sum(1) < seen.sum(1))[:, None]
    pixels = torch.zeros(*seen.shape, parts.bands)
    for filled, own, there in zip(pixels, rows, seen, strict=True):
        if there.any():
            filled[there] = parts.split(parts.rows(own[there]))[0].cpu()
    times = None if years is None else torch.tensor(years)
    typical = torch.tensor(seen.sum(1) + 1e-9)
    patches = torch.tensor(patches_of(tiles))
    return Evidence(pixels, torch.tensor(seen), patches, times, typical / typical.sum())


def on_typical_date(posed: Callable[[Any], Problem], stack: Stack) -> Problem:
    """The problem of the cubes without each date's gain and offset, and without passing clouds.

    A fit would take those for its own error. A start on a few dates as they are tells what a change
    of fractions could mimic.
    """
    if len(stack.cubes) < 2:
        return posed(stack.cubes)
    (clouds, seen), size = _passing(stack.cubes), stack.cubes[0].sizes["band"]
    terms = np.zeros((len(clouds), size), np.float32), np.ones((len(clouds), size), np.float32)
    dates = list(zip(stack.cubes, clouds, *terms, strict=True))
    spells = filter(len, np.array_split(np.flatnonzero(seen >= np.median(seen)), 6))
    problem = posed([_undone(*dates[spell[seen[spell].argmax()]]) for spell in spells])
    parts, positions = begin(problem).parts, positions_of(problem.bands)

    cubes = [
        on_bands(cube.assign_coords(place=("band", np.arange(size))), problem.bands)
        for cube in stack.cubes
    ]
    data = [packed(cube, problem.covariate_widths) for cube in cubes]
    evidence = evidence_of(parts, sample_tiles(data, parts.bands, problem.seed), stack.years)
    found = calibrate(Calibration(), parts, simulated(parts)[2], positions, evidence)
    for term, values in zip(
        terms, (found.calibrated.offset, (-found.calibrated.gain).exp()), strict=True
    ):
        term[:, cubes[0]["place"].values] = values.numpy()
    problem = posed([_undone(*date) for date in dates])
    problem.measured_noise = found.noise
    problem.notes.append(
        f"The {len(dates)} dates were fitted as they would be on the typical one. Follow them with "
        "`series`, which calibrates each."
    )
    return problem


def _passing(cubes: list[xr.DataArray]) -> tuple[np.ndarray, np.ndarray]:
    """(T, rows, columns / 8) bits for what no mask has caught, and each date's clear pixels."""
    bits, counts = [], np.zeros((2, len(cubes)), int)
    for dates in blocks_of_all(cubes):
        level = np.stack([brightness(block.values) for block in dates])
        bits.append(np.packbits(found := is_passing(level), -1))
        counts += np.stack([found, np.isfinite(level) & ~found]).sum((2, 3))
    clouds, is_overcast = np.concatenate(bits, 1), counts[0] > counts[1]
    clouds[is_overcast] = 255
    return clouds, counts[1] * ~is_overcast


def _undone(
    cube: xr.DataArray, clouds: np.ndarray, offset: np.ndarray, factor: np.ndarray
) -> xr.DataArray:
    """Lazy for a large stack, which would otherwise be held again."""

    def undo(block: np.ndarray, bits: np.ndarray) -> np.ndarray:
        is_clear = ~np.unpackbits(bits[..., 0], 1, block.shape[1]).view(bool) & has_data(block)
        return np.where(is_clear[..., None], (block - offset) * factor, np.nan).astype(np.float32)

    if not cube.chunks and cube.size < BLOCK_VALUES / 32:
        return cube.copy(deep=False, data=undo(cube.values, clouds[..., None]))
    values = cube.data if cube.chunks else da.from_array(cube.values, ("auto", -1, -1), name=False)
    values = values.rechunk({1: -1, 2: -1})
    bits = da.from_array(clouds[..., None], (values.chunks[0], -1, -1), name=False)
    options = {"chunks": values.chunks, "meta": np.empty((0, 0, 0), np.float32)}
    return cube.copy(deep=False, data=da.map_blocks(undo, values, bits, **options))
