"""Running the model and the guide out of sight of other handlers, and reading their traces."""

from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..parts import Parts
from ..parts.gap import BRIGHTNESS_SITE
from ..parts.sites import Values, draws, in_pixels, scenes
from .guides import guide_for
from .guides.scene import sample_scene
from .guides.scene import scene_medians as scene_medians
from .model import model

Site = dict[str, Any]
BATCH_VALUES = 2**20  # numbers in the largest tensor of a batch, which a cache then holds


def run(
    parts: Parts,
    y: Tensor,
    n_draws: int,
    labels: Values,
    plate: Callable[..., pyro.plate] = draws,
    model: Callable[..., Tensor] = model,
) -> tuple[Trace, Trace]:
    """The model's and the guide's traces of many draws, with the sites in `labels` observed."""
    with poutine.block(), plate(n_draws, y):
        guide: Any = guide_for(parts)
        if set(scene_names(parts)) <= set(labels):
            guide = partial(guide.sample_pixels, scene={n: labels[n] for n in scene_names(parts)})
        q = poutine.trace(poutine.condition(guide, labels)).get_trace(y)
        p = poutine.trace(poutine.replay(poutine.condition(model, labels), q)).get_trace(parts, y)
    return p, q


@torch.no_grad()
def draw_scene(parts: Parts, n_draws: int) -> Values:
    """Draws of the scene-wide latents, from the guide."""
    with poutine.block(), poutine.trace() as tracer, scenes(n_draws, parts.illumination.unit):
        sample_scene(parts, n_draws)
        if parts.survey.on:
            parts.survey.weights()
    return values(tracer.trace)


def scene_names(parts: Parts) -> list[str]:
    cut = {
        "spectra_error": len(parts.shared_error.directions),
        BRIGHTNESS_SITE: parts.brightness.on,
    }
    return [*parts.sites, *(name for name, on in cut.items() if on)]


def batch_size(parts: Parts, n_draws: int, codes: bool = True) -> int:
    """How many pixels to trace at once, with so many draws each, of their `codes` too or not."""
    varying = parts.n_endmembers if codes and len(parts.endmembers.origin) else 1
    weighed = max(parts.states.summed * parts.n_endmembers, len(parts.states.faces))
    return max(1, BATCH_VALUES // (n_draws * max(varying * parts.bands, weighed)))


def sites(trace: Trace) -> Iterator[Site]:
    for site in trace.nodes.values():
        if site["type"] == "sample" and not site_is_subsample(site):
            yield site  # type: ignore[misc]


def values(trace: Trace) -> Values:
    return {site["name"]: site["value"] for site in sites(trace)}


def mean_pixels(trace: Trace) -> Tensor:
    """The pixels without their noise."""
    return trace.nodes["y"]["fn"].mean  # type: ignore[attr-defined]


def log_prob(site: Site) -> Tensor:
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])


def log_probs(trace: Trace, only: Container[str] | None = None) -> Values:
    """The log density of each site in the plate of pixels, as (..., N)."""
    return {
        site["name"]: log_prob(site).sum(-1)
        for site in sites(trace)
        if in_pixels(site) and (only is None or site["name"] in only)
    }


def total(log_densities: Values) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*log_densities.values())).sum(0)


def log_weights(p: Trace, q: Trace) -> Tensor:
    """log p(y, latents) − log q(latents | y) for each draw and pixel."""
    return total(log_probs(p)) - total(log_probs(q))
