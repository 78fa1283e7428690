"""A fitted model as users get it: with what its other pixels, and any labels, have said."""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import get_plates
from torch import Tensor

from ..parts import Parts
from ..parts.covariates import SEEN
from ..parts.gap import BRIGHTNESS_SITE
from ..parts.sites import SceneShare, Values, plates
from ..parts.survey import FRACTION_SITE, WEIGHTS_SITE
from . import traces
from .guides import guide_for
from .guides.scene import log_density, sample_scene
from .model import model

CUT_SITES = "spectra_error", BRIGHTNESS_SITE, WEIGHTS_SITE  # whose priors are their posteriors
FIELD_SITE = "neighbour_noise"  # is of these pixels alone, so that no batch has a share of it


class _AsFitted(Messenger):
    """A shipped scene-wide site that no guide or condition gives a value takes a posterior draw.

    Its wide prior would simulate some other scene, and mislead a guide of the pixels alone.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        sizes = {plate.dim: plate.size for plate in get_plates() if plate.dim is not None}
        batch = [sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0)]
        with poutine.block(), torch.no_grad():
            drawn = sample_scene(parts, math.prod(batch))
        self.values = {
            name: drawn[name].reshape((*batch, *unknown.prior.event_shape))
            for name, unknown in parts.declared_sites().items()
        }

    def _pyro_sample(self, msg: Any) -> None:
        msg["value"] = self.values.get(msg["name"], msg["value"])


def batch_model(parts: Parts, data: Tensor, grid: Tensor | None = None) -> Tensor:
    """p(θ)ˢ q(θ)¹⁻ˢ p(pixels | θ), for pixels that are a share s of those that the fit counted.

    The guide q stands in for the rest of the scene. So a few pixels keep θ near its posterior, and
    the ELBOs of batches add up to that of the whole.
    """
    share = len(data) / parts.effective_pixels
    with SceneShare(max(share, 1), [FIELD_SITE]):
        exempt = [*CUT_SITES, FIELD_SITE]
        with SceneShare(min(share, 1), exempt), poutine.trace() as tracer, _AsFitted(parts):
            y = whole_model(parts, data, grid)
        if share < 1 and parts.sites:
            pyro.factor(
                "other_pixels", (1 - share) * log_density(parts, traces.values(tracer.trace))
            )
    return y


def batch_guide(parts: Parts, data: Tensor, grid: Tensor | None = None) -> None:
    with SceneShare(max(len(data) / parts.effective_pixels, 1)):
        guide_for(parts)(data)
        if parts.survey.on:
            with _pixels(parts, data):
                parts.survey.latents()
    if grid is not None:
        _field(parts, grid)


def whole_model(parts: Parts, data: Tensor, grid: Tensor | None = None) -> Tensor:
    """The mixing model, and after it the modules for what that has wrong."""
    with poutine.trace() as mixing:
        y = model(parts, data, grid)
    drawn, covariates = traces.values(mixing.trace), parts.covariates.split(data)[1]
    if grid is not None:
        _shared_errors(parts, data, drawn["a"], grid)
    if parts.survey.on:
        with _pixels(parts, data):
            rows = parts.covariates.joined(covariates | {"y": y})
            _fractions(parts, data if SEEN in covariates else rows, drawn)
    return y


def _field(parts: Parts, grid: Tensor) -> Tensor:
    """(..., N, 1, P) of the error that neighbours share."""
    zeros = torch.zeros(*grid.shape, parts.n_endmembers, device=grid.device)
    noise = pyro.sample(FIELD_SITE, dist.Normal(zeros, 1.0).to_event(3))
    rows = parts.spatial_prior.errors(noise.movedim((-3, -2), (0, 1)))
    field = torch.stack(list(rows))[grid].reshape(-1, *noise.shape[:-5], 1, parts.n_endmembers)
    return field.movedim(0, -3)


def _shared_errors(parts: Parts, data: Tensor, a: Tensor, grid: Tensor) -> None:
    """A Gaussian copula: it ties the pixels' standard errors u, and leaves each one's own law."""
    P, shared, field = parts.n_endmembers, parts.spatial_prior.shared, _field(parts, grid)
    mean, variance = (x[:, None] for x in guide_for(parts).moments(data)[:2])
    u = (a - mean) * ((P - 1) / P / variance).sqrt()
    u, field = (x - x.mean(-1, keepdim=True) for x in (u, field))  # which leaves P − 1 dimensions
    own = (u - shared.sqrt() * field).square().sum(-1) / (1 - shared)
    log_ratio = (u.square().sum(-1) - own - (P - 1) * (1 - shared).log()) / 2
    with _pixels(parts, data):
        pyro.factor("shared_errors", log_ratio)


def _fractions(parts: Parts, data: Tensor, drawn: Values) -> None:
    """p(fractions | a, y), which `parts/discrepancy.py` states. It is cut off from `a`."""
    rows, survey, guide = data.flatten(0, -2), parts.survey, guide_for(parts)
    x = survey.describe(parts.split(rows)[0], *guide.moments(rows)[:2])
    w, scatter, doubt = survey.latents()
    # What the scene's errors do to all pixels alike is in f, which the labels have shown. So here
    # only their size counts, as a doubt of each pixel's own.
    there, here = guide.response(data, drawn)
    a = drawn["a"] + (doubt - 1) * (there - here)
    fractions = survey(x, (*data.shape[:-1], 1), a, w, scatter)
    pyro.deterministic(FRACTION_SITE, fractions, event_dim=1)


def _pixels(parts: Parts, data: Tensor) -> pyro.plate:
    with poutine.block():  # a trace has this plate already
        return plates(data, parts.n_endmembers)[0]
