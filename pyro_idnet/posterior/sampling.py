"""Each pixel's posterior at the scene's modes, from the encoder's guess.

The guide's draws are weighted by p / q until they are worth enough independent ones. Where the
guess is too far off for that, chains of Hamiltonian Monte Carlo set out from the best of them.
"""

from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import gelman_rubin
from torch import Tensor

from ..parts import Parts
from ..program import traces
from ..program.conditional import has_jumps
from ..thresholds import (
    FEW_PIXELS_EFFORT,
    FEW_REFINED_PIXELS,
    MAX_GUESS_ERROR,
    MAX_R_HAT,
    NEGLIGIBLE_ABUNDANCE,
    REFINING_DRAWS,
    WANTED_EFFECTIVE_DRAWS,
)
from .chart import Chart

CHAINS, LEAPS, FEW_PIXELS = 8, 5, 8
DRAWS = 6  # from the guide for each chain, which starts at one of the best
STAGES = 12, 12, 8, 24  # steps; only the last stage's are kept


class Solution(NamedTuple):
    mean: Tensor  # (N, P) of a
    variance: Tensor
    chained: Tensor  # (N,) whether it took chains
    reliable: Tensor  # (N,) whether the weights were even enough, or the chains agreed
    draws: Tensor  # (draws, N, P), picked with replacement from those that were made


@torch.no_grad()
def solve(parts: Parts, data: Tensor, draws: int = 1) -> Solution:
    size = traces.BATCH_VALUES // (min(REFINING_DRAWS) * parts.n_endmembers)
    batches = (_weigh(parts, y, draws) for y in data.split(size))
    *columns, picked = zip(*batches, strict=True)
    found = Solution(*map(torch.cat, columns), torch.cat(picked, 1))  # type: ignore[call-arg]
    if found.reliable.all() or has_jumps(parts):  # where a chain would stay in its first piece
        return found
    parts = deepcopy(parts).requires_grad_(False)  # a chain needs no slopes along the parameters
    found.chained.copy_(~found.reliable)
    for rows in found.chained.nonzero()[:, 0].split(2 * traces.batch_size(parts, CHAINS)):
        steps = _hamiltonian(parts, data[rows])
        a = steps.flatten(0, 1)
        found.variance[rows], found.mean[rows] = torch.var_mean(a, 0)
        found.draws[:, rows] = _picked(a, torch.ones_like(a[..., 0]), draws)
        agreed = gelman_rubin(steps, chain_dim=1, sample_dim=0) < MAX_R_HAT
        found.reliable[rows] = (agreed | (a.std(0) < NEGLIGIBLE_ABUNDANCE)).all(1)
    return found


def _picked(a: Tensor, weights: Tensor, draws: int) -> Tensor:
    picks = torch.multinomial(weights.T, draws, replacement=True).T
    return a.take_along_dim(picks[..., None], 0)


def _smoothed(log_weights: Tensor) -> Tensor:
    """(K, N) by ArviZ's Pareto smoothing, so that one heavy draw can't pass for the posterior."""
    import arviz

    columns = log_weights.T.double().cpu().numpy()
    columns = (columns - columns.max(1, keepdims=True)).clip(-500)
    with np.errstate(all="ignore"):
        if arviz.__version__.startswith("0."):
            smooth = arviz.psislw(columns)[0]
        else:
            from arviz_stats.base import array_stats

            smooth = array_stats.psislw(-columns)[0]
    return torch.as_tensor(np.where(np.isfinite(smooth).all(1)[:, None], smooth, columns)).T


def _weigh(parts: Parts, data: Tensor, draws: int) -> Solution:
    """Each round adds half as many draws again, for the pixels that still want some."""
    scene, (first, most) = traces.scene_medians(parts), REFINING_DRAWS
    effort = FEW_PIXELS_EFFORT if len(data) <= FEW_REFINED_PIXELS else 1
    rows, solved = torch.arange(len(data), device=data.device), []
    log_weights, a = data.new_zeros(0, len(data)), data.new_zeros(0, len(data), parts.n_endmembers)
    while len(rows):
        size, new_weights, new_a = len(a) // 2 or first, [], []
        for y in data[rows].split(2 * traces.batch_size(parts, size)):
            p, q = traces.run(parts, y, size, scene)
            new_weights.append(traces.log_weights(p, q).nan_to_num(-1e30, -1e30, -1e30))
            new_a.append(traces.values(p)["a"][:, :, 0])
        log_weights = torch.cat([log_weights, torch.cat(new_weights, 1)])
        a = torch.cat([a, torch.cat(new_a, 1)])
        done = _effective(log_weights) >= effort * WANTED_EFFECTIVE_DRAWS
        # Chains cost the same for a few pixels as for many, so the last few get more draws.
        done |= len(a) >= most and log_weights.numel() >= FEW_PIXELS * most
        if done.any():
            solved.append((rows[done], *_summary(log_weights[:, done], a[:, done], draws)))
        rows, log_weights, a = rows[~done], log_weights[:, ~done], a[:, ~done]
    places, *columns, picked = zip(*solved, strict=True)
    order = torch.cat(places).argsort()
    return Solution(*(torch.cat(x)[order] for x in columns), torch.cat(picked, 1)[:, order])  # type: ignore[call-arg]


def _effective(log_weights: Tensor) -> Tensor:
    return 1 / log_weights.softmax(0).square().sum(0)


def _summary(log_weights: Tensor, a: Tensor, draws: int) -> Solution:
    weights, few = log_weights.softmax(0), _effective(log_weights) < WANTED_EFFECTIVE_DRAWS
    if few.any():
        weights[:, few] = _smoothed(log_weights[:, few]).softmax(0).to(weights)
    mean = torch.einsum("kn,knp->np", weights, a)
    # Weights that pile up in the guide's tail look even, and miss the posterior beyond it.
    guess_sd, guess = torch.std_mean(a, 0)
    beyond = ((mean - guess).abs() > MAX_GUESS_ERROR * guess_sd + NEGLIGIBLE_ABUNDANCE).any(1)
    # As 1 / (n − 1) does for even weights, this makes up for the mean's being fitted.
    unbiased = weights / (1 - weights.square().sum(0)).clamp(min=0.5)
    variance, reliable = torch.einsum("kn,knp->np", unbiased, (a - mean) ** 2), ~(few | beyond)
    return Solution(mean, variance, torch.zeros_like(few), reliable, _picked(a, weights, draws))


def _hamiltonian(parts: Parts, data: Tensor) -> Tensor:
    """(steps, chains, N, P) abundances. Each chain has its own length of step."""
    # With few pixels a step's cost is all overhead, so more chains stand in for longer ones.
    crowd = min(max(4 * FEW_PIXELS // len(data), 1), 4)
    chains, stages = crowd * CHAINS, [length // crowd for length in STAGES]
    scene = traces.scene_medians(parts)
    p, q = traces.run(parts, data, DRAWS * chains, scene)
    chart = Chart(parts, data, p)
    best = traces.log_weights(p, q).nan_to_num(-torch.inf).topk(chains, 0).indices
    points = chart.first_points.take_along_dim(best[..., None], 0)
    free, step = (
        torch.randn_like(chart.origin.expand(chains, -1, -1)),
        torch.full_like(best, 0.3, dtype=data.dtype),
    )

    def slope(free: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            log_p = chart.log_density(free.requires_grad_(), scene)
            gradient = torch.autograd.grad(log_p.sum(), free)[0]
        return log_p.detach(), gradient.nan_to_num(0, 0, 0)

    for stage, length in enumerate(stages):
        free, visited = chart.locate(points, free), []
        log_p, gradient = slope(free.clone())
        for _ in range(length):
            size = (step * (0.5 + torch.rand_like(step)))[..., None]
            momentum, moved, pull = torch.randn_like(free), free, gradient
            energy = momentum.square().sum(-1) / 2 - log_p
            for _ in range(LEAPS):
                momentum = momentum + size / 2 * pull
                moved = moved + size * momentum
                reached, pull = slope(moved.clone())
                momentum = momentum + size / 2 * pull
            gain = (energy + reached - momentum.square().sum(-1) / 2).nan_to_num(-torch.inf)
            taken = torch.rand_like(gain).log() < gain
            free, gradient = (
                torch.where(taken[..., None], *pair) for pair in ((moved, free), (pull, gradient))
            )
            log_p = reached.where(taken, log_p)
            if stage < len(stages) - 1:  # towards accepting 4 in 5
                step = step * (0.8 * (gain.clamp(max=0).exp() - 0.8)).exp()
            visited.append(chart.unwhiten(free))
        points = visited[-1]
        if stage < len(stages) - 2:
            chart.whiten(torch.cat(visited[length // 2 :]))
    return chart.abundances(torch.stack(visited))
