"""Each pixel's posterior under the model itself, from the encoder's guess.

The guide's draws are weighted by p / q until they are worth enough independent ones. Where the
guess is too far off for that, chains of Hamiltonian Monte Carlo set out from the best of them.
"""

from copy import deepcopy
from itertools import pairwise

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.distributions import NormalMixture
from ..parts.sites import scenes
from ..program import traces
from ..thresholds import (
    AMPLE_DRAWS,
    FEW_REFINED_PIXELS,
    MAX_GUESS_ERROR,
    MIN_EFFECTIVE_DRAWS,
    NEGLIGIBLE_ABUNDANCE,
    REFINING_DRAWS,
    WANTED_EFFECTIVE_DRAWS,
)
from .chart import Chart

PIXELS, BATCH_VALUES = 512, 2**21
CHAINS, LEAPS, FEW_PIXELS = 8, 5, 8
DRAWS = 6  # from the guide for each chain, which starts at one of the best
STAGES, SHORT_STAGES = (12, 12, 8, 24), (8, 8, 4, 6)  # steps; only the last stage's are kept


@torch.no_grad()
def refined_moments(parts: Parts, data: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, P) mean and variance of a, with the scene-wide latents integrated out."""
    parts = parts.unlabelled()
    batches = (_importance_sampling(parts, batch) for batch in data.split(PIXELS))
    mean, variance, reliable = (torch.cat(column) for column in zip(*batches, strict=True))
    # A chain would stay with the one blend of a class that it began at.
    if reliable.all() or isinstance(parts.endmembers.codes(), NormalMixture):
        return mean, variance
    parts = deepcopy(parts).requires_grad_(False)  # a chain needs no slopes along the parameters
    for rows in (~reliable).nonzero()[:, 0].split(_batch_size(parts, CHAINS)):
        variance[rows], mean[rows] = torch.var_mean(_hamiltonian(parts, data[rows]), 0)
    return mean, variance


def _batch_size(parts: Parts, draws: int) -> int:
    varying = parts.n_endmembers if len(parts.endmembers.origin) else 1
    return max(1, BATCH_VALUES // (draws * varying * parts.bands))


def _importance_sampling(parts: Parts, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the variance, and whether the weights can be relied on."""
    log_weights = data.new_full((REFINING_DRAWS[-1], len(data)), -torch.inf)
    a = data.new_zeros(*log_weights.shape, parts.n_endmembers)
    wanting = torch.arange(len(data), device=data.device)
    effort = 6 if len(data) <= FEW_REFINED_PIXELS else 1
    for first, last in pairwise((0, *REFINING_DRAWS)):
        size = last - first
        for rows in wanting.split(_batch_size(parts, size)):
            p, q = traces.run(parts, data[rows], size, traces.draw_scene(parts, size), scenes)
            log_weights[first:last, rows] = traces.log_weights(p, q).nan_to_num(-1e30, -1e30, -1e30)
            a[first:last, rows] = traces.values(p)["a"][:, :, 0]
        weights = log_weights.softmax(0)
        effective = 1 / weights.square().sum(0)
        wanted = WANTED_EFFECTIVE_DRAWS if last < effort * AMPLE_DRAWS else MIN_EFFECTIVE_DRAWS
        if not len(wanting := (effective < effort * wanted).nonzero()[:, 0]):
            break
    # Truncated (Ionides 2008), so that one heavy draw can't pass for a posterior without width.
    few = effective < MIN_EFFECTIVE_DRAWS
    cap = weights.topk(MIN_EFFECTIVE_DRAWS, 0).values[-1].clamp(min=1e-30).where(few, 1)
    weights = torch.nn.functional.normalize(weights.minimum(cap).double(), 1, 0, 1e-300).to(a)
    mean = torch.einsum("kn,knp->np", weights, a)
    # Weights that pile up in the guide's tail look even, and miss the posterior beyond it.
    guess_sd, guess = torch.std_mean(a[: REFINING_DRAWS[0]], 0)
    beyond = ((mean - guess).abs() > MAX_GUESS_ERROR * guess_sd + NEGLIGIBLE_ABUNDANCE).any(1)
    return mean, torch.einsum("kn,knp->np", weights, (a - mean) ** 2), ~(few | beyond)


def _hamiltonian(parts: Parts, data: Tensor) -> Tensor:
    """(draws, N, P) abundances. Each chain has its own draw of the scene, and its own step."""
    # With few pixels a step's cost is all overhead, so more chains stand in for longer ones.
    chains, stages = (4 * CHAINS, SHORT_STAGES) if len(data) <= FEW_PIXELS else (CHAINS, STAGES)
    p, q = traces.run(parts, data, DRAWS * chains, traces.scene_medians(parts))
    chart, scene = Chart(parts, data, p), traces.draw_scene(parts, chains)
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
    return chart.abundances(torch.cat(visited))
