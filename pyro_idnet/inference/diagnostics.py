"""Checks of a fit, made once and saved with it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from scipy.special import betainc
from torch import Tensor

from ..endmembers import Start
from ..parts import Parts
from ..parts.missing import without
from ..program import traces
from ..program.guides import guide_for
from ..program.simulation import simulate
from ..thresholds import (
    MAX_CHI_SQUARE_SDS,
    PARETO_PIXELS,
    SUMMARY_DRAWS,
)
from .confusion import held_out
from .intervals import beta_shapes
from .moments import batch_size, summarise
from .residuals import structure

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


class Diagnostics(NamedTuple):
    pareto_k: np.ndarray  # of some of the fit's pixels
    calibration: np.ndarray  # coverage at each of LEVELS, on simulated pixels
    simulated_chi_square: np.ndarray  # sorted; a pixel's place among them is its p-value
    chi_square_limit: np.ndarray  # above it, a pixel is unexplained
    codes: np.ndarray  # (draws, P, H) typical of each material in the scene
    confusion: np.ndarray = np.zeros(0)  # of a library's held-out members, as in `confusion.py`
    held_out_rmse: np.ndarray = np.zeros(0)
    structure: np.ndarray = np.zeros(0)  # of the residuals, as in `residuals.py`
    mixing_residuals: np.ndarray = np.zeros(0)  # of the fit's own mixing, then of each rival
    converged: np.ndarray = np.zeros(0)
    count_gap: np.ndarray = np.zeros(0)  # if a rule of thumb gave the number of materials


@torch.no_grad()
def diagnose(
    parts: Parts, start: Start, filled: Tensor, around: Tensor, missing: Tensor
) -> Diagnostics:
    """Simulated pixels lack the bands that the sample's do, which `filled` has guesses at."""
    drawn = simulate(parts, 32, 48)
    y, truth = parts.covariates.joined(drawn).flatten(0, 1), drawn["a"].flatten(0, 2)
    pixels = parts.rows(without(filled[: len(y)], missing))
    mean, variance, simulated = _summaries(parts, parts.rows(without(y, missing)))
    # A real scene has heavier tails than any model, so its own χ² must call it far out too.
    middle, high = np.quantile(np.log(_summaries(parts, pixels)[2] + 1e-12), [0.5, 0.84])
    limit = max(simulated.max(), np.exp(middle + MAX_CHI_SQUARE_SDS * (high - middle)))
    log_weights = importance_weights(parts, pixels[:PARETO_PIXELS], SUMMARY_DRAWS)
    return Diagnostics(
        np.array([pareto_k(column) for column in log_weights.T.cpu()]),
        coverage(truth.cpu().numpy(), mean, variance),
        np.sort(simulated),
        np.array([limit]),
        _typical_codes(parts, pixels[:1024]).cpu().numpy(),
        *held_out(parts, start),
        structure(parts, filled, around, y),
    )


@torch.no_grad()
def importance_weights(parts: Parts, pixels: Tensor, draws: int) -> Tensor:
    """(draws, N) log p(y, latents) / q(latents | y), with the scene's latents at their medians."""
    scene = traces.scene_medians(parts)
    batches = pixels.split(max(1, 2048 // draws))
    runs = (traces.run(parts, y, draws, scene) for y in batches)
    return torch.cat([traces.log_weights(p, q) for p, q in runs], 1)


def pareto_k(log_weights: Tensor) -> float:
    """The shape of the weights' tail (Vehtari et al. 2024). Above 0.7, the guide misses mass.

    Pyro fits the tail. ArviZ's `psislw` agrees to 1e-6, but importing and running it adds 1 s of
    CPU to each fit, where this takes 0.02 s.
    """
    n_tail = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    weights = (log_weights.double() - log_weights.max()).clamp(min=-700).exp().sort().values
    tail = weights[-n_tail:] - weights[-n_tail - 1]
    shape = fit_generalized_pareto(tail)[0] if (tail > 0).all() else math.nan
    return shape if math.isfinite(shape) else math.inf


def coverage(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Simulation-based calibration: how often each central interval holds the simulated truth.

    Estimates that are nearer to 0 or 1 than the mean one are left out, since next to those ends a
    miss may be a matter of 1e-6.
    """
    margin = np.minimum(mean, 1 - mean).astype(float)
    rank = betainc(*beta_shapes(mean, variance), truth)[margin >= margin.mean()]
    return (np.abs(rank - 0.5)[:, None] <= LEVELS / 2).mean(0)


def _summaries(parts: Parts, pixels: Tensor) -> list[np.ndarray]:
    batches = (summarise(parts, y) for y in pixels.split(batch_size(parts)))
    columns = zip(*((s.mean, s.variance, s.chi_square) for s in batches), strict=True)
    return [torch.cat(column).cpu().numpy() for column in columns]


def _typical_codes(parts: Parts, pixels: Tensor) -> Tensor:
    if not len(parts.endmembers.origin):
        return torch.zeros(1, parts.n_endmembers, 0)
    return guide_for(parts).typical_codes(pixels)
