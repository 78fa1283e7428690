"""Simulation-based calibration (Talts et al. 2018): the truth's rank among posterior draws."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..fitting.fit import Fit
from ..inference.svi import Trainer
from ..parts import Parts
from ..parts.sites import Values
from ..posterior import Posterior
from ..posterior.base import Joint
from ..program import traces
from ..program.simulation import simulate, trace_prior
from ..settings import Settings
from .gathering import gathered, layout_of


def ranks(
    fit: Fit,
    posterior_of: Callable[[Parts], Posterior],
    shape: tuple[int, int, int],
    refit: Settings | None,
) -> xr.Dataset:
    """For a `shape` of scenes, pixels and draws. With settings, each scene is fitted anew."""
    (n_scenes, pixels, draws), parts = shape, fit.parts.unlabelled().mended()
    rng = np.random.default_rng(int(torch.randint(2**62, ())))
    free = [name for name, unknown in parts.sites.items() if refit and not unknown.held]
    with torch.no_grad():
        layout = layout_of(replace(fit, parts=parts), None, None)
        own = [name for (_, name), (dims, _) in layout.items() if "pixel" in dims]
        sites = list(dict.fromkeys([*own, *free]))
        layout = layout_of(replace(fit, parts=parts), sites, None)
    found: dict[str, list[np.ndarray]] = {name: [] for name in sites}
    for _ in range(n_scenes):
        scene = _from_prior(parts, free) if refit else traces.draw_scene(parts, 1)
        drawn = simulate(parts, 1, pixels, scene)
        data = parts.covariates.joined(drawn)[0]
        posterior = posterior_of(_refitted(fit, parts, refit, data) if refit else parts)
        with torch.no_grad():
            latents = {n: x for n, x in drawn.items() if n != "y" and x.shape[:2] == (1, pixels)}
            true = gathered(posterior_of(parts), data, Joint(scene, latents), sites, None, False)
            joint = posterior.joint(data, torch.ones_like(data[:, :1], dtype=torch.bool), draws)
            guesses = gathered(posterior, data, joint, sites, None, False)
        for name in sites:
            x, truth = guesses["posterior", name], true["posterior", name]
            # A tie, as at an exact zero, may fall on either side.
            found[name].append((x < truth).sum(0) + rng.integers((x == truth).sum(0) + 1))
    variables = {n: (("scene", *layout["posterior", n][0]), np.stack(x)) for n, x in found.items()}
    return xr.Dataset(variables, {"endmember": fit.names}, {"draws": draws})


@torch.no_grad()
def _from_prior(parts: Parts, free: list[str]) -> Values:
    """The free sites. Those that the pixels are cut off from have no posterior to check."""
    fixed = traces.scene_medians(parts)
    events = {
        name: parts.sites[name].prior.event_dim if name in parts.sites else 1 for name in fixed
    }
    fixed = {
        n: x.view(1, 1, 1, *x.shape[x.dim() - events[n] :])
        for n, x in fixed.items()
        if n not in free
    }
    drawn = traces.values(
        trace_prior(parts, parts.covariates.blank(1, 2, parts.illumination.unit), 1, fixed)
    )
    return fixed | {name: drawn[name] for name in free}


def _refitted(fit: Fit, parts: Parts, settings: Settings, data: Tensor) -> Parts:
    """Under the same priors, and with none of the errors that no simulated scene has."""
    anew = deepcopy(parts)
    anew.effective_pixels = len(data)
    anew.shared_error.directions = parts.shared_error.directions[:0]
    for unknown in anew.sites.values():
        unknown.loadings = unknown.sd = None
    none: dict[str, Any] = {
        "systematic_error": fit.start.systematic_error[:0],
        "corner_sd": torch.zeros(()),
    }
    apart = torch.arange(len(data), device=data.device)
    Trainer(anew, settings, data, None).train(replace(fit.start, **none), apart, False)
    return anew
