"""The joint posterior of the scene-wide latents that parts add, by Laplace's method.

A batch tells too little of them for SVI to learn their width, or how they trade against each other
and the pixels' latents. Here those are integrated out, by Fisher's identity, over the whole sample.
"""

import torch
from pyro import poutine
from torch import Tensor

from ..parts import Parts
from ..parts.sites import Values, scenes
from ..program import traces
from ..program.model import model
from ..thresholds import MAX_JOINT_LATENTS, MAX_SCENE_PIXELS

DRAWS, BATCH, STEPS = 16, 128, 4


def fit_jointly(parts: Parts, pixels: Tensor) -> None:
    """Newton's steps from where SVI has left them. Their guide then has a full covariance."""
    guide = parts.autoguide
    if not guide.scene or len(loc := guide.flat_loc()) > MAX_JOINT_LATENTS:
        return
    some = pixels[:MAX_SCENE_PIXELS]
    weight = len(pixels) / len(some)
    for _ in range(STEPS):
        halves = torch.cat([_scores(parts, data) for data in some.split(BATCH)], 1).double()
        scores, centred = halves.mean(0), halves - halves.mean(1, keepdim=True)
        slope, curvature = _prior(parts, loc, some[:1])
        # Monte Carlo noise adds to this information, and so shortens the steps that it blurs.
        cautious = weight * centred.mean(0).T @ centred.mean(0) + curvature
        step = torch.linalg.solve(cautious, weight * scores.sum(0) + slope)
        loc = loc + (step / step.abs().max().clamp(min=1)).to(loc)
        guide.set_flat_loc(loc)
        if step @ cautious @ step < len(loc):
            break

    # The product of two independent estimates has no such noise in its mean.
    product = centred[0].T @ centred[1]
    covariance = torch.linalg.inv(_positive(weight * (product + product.T) / 2, 0) + curvature)
    guide.root = torch.linalg.cholesky(covariance).to(loc)


def _scores(parts: Parts, data: Tensor) -> Tensor:
    """(2, N, D) two estimates of each pixel's gradient of log p(y), in units of the prior."""
    scene = traces.scene_medians(parts)
    with torch.no_grad():
        p, q = traces.run(parts, data, DRAWS, scene)
        weights = traces.log_weights(p, q).nan_to_num(-1e30).unflatten(0, (2, -1)).softmax(1)
    # Each draw of each pixel becomes a scene, with a copy of the latents to take a gradient at.
    size, loc = DRAWS * len(data), parts.autoguide.flat_loc()
    drawn = {
        site["name"]: site["value"].flatten(0, 1)[:, None]
        for site in traces.sites(p)
        if traces.in_pixels(site) and not site["is_observed"]
    }
    copies = loc.expand(size, 1, 1, -1).clone().requires_grad_()
    values = scene | drawn | parts.autoguide.unflatten(copies)[0]
    with poutine.block(), scenes(size, data):
        trace = _trace(parts, values, data.repeat(DRAWS, 1)[:, None])
    log_p = traces.total(traces.log_probs(trace)).sum()
    score = torch.autograd.grad(log_p, copies, materialize_grads=True)[0].nan_to_num(0, 0, 0)
    return (weights[..., None] * score.view(*weights.shape, -1)).sum(1)


def _prior(parts: Parts, loc: Tensor, pixel: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and curvature of the log density of all the scene-wide sites."""

    def log_density(free: Tensor) -> Tensor:
        values, log_jacobian = parts.autoguide.unflatten(free)
        with poutine.block():
            trace = _trace(parts, traces.scene_medians(parts) | values, pixel)
        wide = (site for site in traces.sites(trace) if not traces.in_pixels(site))
        return log_jacobian + sum(traces.log_prob(site).sum() for site in wide)

    slope = torch.autograd.functional.jacobian(log_density, loc)
    curvature = -torch.autograd.functional.hessian(log_density, loc)
    return slope.double(), _positive(curvature.double(), 0.25)


def _trace(parts: Parts, values: Values, data: Tensor) -> poutine.Trace:
    return poutine.trace(poutine.condition(model, values)).get_trace(parts, data)


def _positive(matrix: Tensor, least: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=least) @ axes.T
