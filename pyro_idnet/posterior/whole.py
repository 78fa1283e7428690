"""The whole model's posterior by NUTS, with the scene-wide sites free.

The sites that are cut off from the pixels, or held, stand at their medians while the chains run.
They then take the fit's draws, and move the abundances as those do in every other posterior.
"""

from copy import deepcopy

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from tqdm import tqdm

from ..errors import InputError
from ..inference import no_u_turn
from ..inference.scores import unflatten
from ..parts import Parts, Unknown
from ..parts.sites import Values, scenes
from ..parts.unknown import centre, split
from ..program import traces
from ..program.conditional import has_jumps
from ..program.guides.scene import log_density
from ..program.model import model
from ..thresholds import SUMMARY_DRAWS, TRIAL_PIXELS
from .amortized import moved_by
from .base import Joint
from .chart import Chart


def check_for_nuts(parts: Parts, pixels: int) -> None:
    if pixels > TRIAL_PIXELS:
        raise InputError(f"NUTS on {pixels:,} pixels is too slow. Choose at most {TRIAL_PIXELS}.")
    if parts.has_zeros:
        raise InputError(
            "NUTS follows slopes, and so can't make a material vanish or appear. Under a prior "
            "with exact zeros, use refine=True."
        )


class SceneChart:
    """From coordinates that the fit's posterior makes about standard normal, to the free sites."""

    def __init__(self, sites: list[Unknown], like: Tensor) -> None:
        self.sites = sites
        self.loc = centre(sites) if sites else like.new_zeros(0)
        self.sd = torch.cat([self.loc[:0], *(u.sd.ravel() for u in sites)])  # type: ignore[union-attr]
        rows = [u.loadings.flatten(1) for u in sites]  # type: ignore[union-attr]
        loadings = torch.cat(rows, 1) / self.sd if sites else like.new_zeros(1, 0)
        _, lengths, self.axes = torch.linalg.svd(loadings, full_matrices=False)
        self.extra = (1 + lengths**2).sqrt() - 1

    def __call__(self, x: Tensor) -> tuple[Values, Tensor]:
        """From (chains, D): the sites as draws of the scene are laid out, and the log Jacobian."""
        log_jacobian = x.new_zeros(len(x), 1, 1)
        if not self.sites:
            return {}, log_jacobian[:, 0, 0]
        flat = (self.loc + self.sd * (x + x @ self.axes.T * self.extra @ self.axes))[:, None, None]
        values = unflatten(self.sites, flat)[0]
        for u, free in zip(self.sites, split(self.sites, flat).values(), strict=True):
            log_jacobian = log_jacobian + u.transform.log_abs_det_jacobian(free, values[u.site])
        return values, log_jacobian[:, 0, 0]


class Whole:
    """The pixels count for their share of the fitted ones, and the fit stands for the rest."""

    @torch.no_grad()
    def __init__(self, parts: Parts, data: Tensor) -> None:
        self.parts, self.data = deepcopy(parts).requires_grad_(False), data
        self.share = min(len(data) / parts.effective_pixels, 1)
        self.medians = traces.scene_medians(self.parts)
        free = [u for u in self.parts.sites.values() if not u.held and u.sd is not None]
        self.scene = SceneChart(free, data)
        guessed = traces.run(self.parts, data, SUMMARY_DRAWS, self.medians)[0]
        self.chart = Chart(self.parts, data, guessed)
        self.sizes = [len(self.scene.loc), self.chart.origin.numel()]

    def latents(self, x: Tensor) -> tuple[Values, Tensor]:
        shared, own = x.split(self.sizes, -1)
        scene, of_scene = self.scene(shared)
        own = own.unflatten(-1, self.chart.origin.shape)
        latents, of_pixels = self.chart.latents(own, self.medians | scene)
        return latents, of_scene + of_pixels.double().sum(-1)

    @torch.enable_grad()
    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = torch.tensor(points, dtype=torch.float32).to(self.data).requires_grad_()
        try:
            latents, log_p = self.latents(x)
            with poutine.block(), scenes(len(x), x):
                trace = poutine.trace(poutine.condition(model, latents)).get_trace(
                    self.parts, self.data
                )
        except torch.linalg.LinAlgError:  # a wild leap, in a part of the user's
            return np.full(len(x), -np.inf), np.zeros_like(points)
        for site in traces.sites(trace):
            weight = 1 if traces.in_pixels(site) else self.share
            log_p = log_p + weight * traces.log_prob(site).double().sum((-2, -1))
        if self.share < 1 and self.scene.sites:
            log_p = log_p + (1 - self.share) * log_density(self.parts, latents).flatten()
        slope = torch.autograd.grad(log_p.sum(), x)[0]
        return log_p.detach().cpu().numpy(), slope.double().cpu().numpy()


@torch.no_grad()
def by_nuts(parts: Parts, data: Tensor, draws: int, chains: int, warmup: int) -> Joint:
    if has_jumps(parts):
        raise InputError(
            "This fit takes each of the library's classes as blends of its members, and no chain "
            "moves between those. Fit with endmembers=LinearEndmembers(), or use refine=True."
        )
    whole, rng = Whole(parts, data), np.random.default_rng(int(torch.randint(2**62, ())))
    first = rng.standard_normal((chains, sum(whole.sizes)))
    with tqdm(desc="NUTS", total=chains * (warmup + draws), leave=False, disable=None) as bar:
        points, statistics = no_u_turn.sample(whole.density, first, draws, warmup, rng, bar.update)
    x = torch.tensor(points, dtype=torch.float32).to(data).flatten(0, 1)
    step = max(1, traces.batch_size(parts, 1) // len(data))
    batches = [whole.latents(some)[0] for some in x.split(step)]
    names = batches[0].keys() - {*whole.medians, *parts.states.names}
    drawn = {name: torch.cat([batch[name] for batch in batches]) for name in names}
    free, scene = whole.scene(x[:, : whole.sizes[0]])[0], traces.draw_scene(parts, len(x))
    drawn["a"] = moved_by(
        parts, data, drawn["a"][:, :, 0], scene | {name: whole.medians[name] for name in free}
    )[:, :, None]
    return Joint(scene | free, drawn, statistics)
