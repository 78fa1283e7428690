"""The checks that a user's own parts must pass."""

from collections.abc import Iterable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO
from pyro.optim import PyroOptim

from .. import parts as shipped
from ..endmembers import Start
from ..errors import InputError
from ..inference.svi import Inference
from ..parts import Parts
from ..parts.autoguide import AtFirstValues
from ..parts.covariates import FEATURES, MISSING_VARIANCE, PREFIX, arguments, given
from ..parts.sites import is_shipped, scenes
from ..program import traces
from ..program.guides import guide_for
from ..program.simulation import trace_prior, unobserved
from ..thresholds import TAIL_QUANTILE, TRIAL_PIXELS

KINDS = {
    "prior": shipped.Prior,
    "endmembers": shipped.Endmembers,
    "mixing": shipped.Mixing,
    "noise": shipped.Noise,
    "encoder": shipped.Encoder,
    "label_discrepancy": shipped.Discrepancy,
    "spatial_prior": shipped.SpatialPrior,
    "spectra_prior": shipped.SpectraPrior,
}
INPUTS = {"prior": 0, "endmembers": 1, "mixing": 2, "noise": 1, "encoder": 2}  # before covariates


def check_kinds(chosen: dict[str, Any]) -> None:
    for role, part in chosen.items():
        if role not in KINDS:
            raise InputError(f"There is no part {role!r}. Choose from {', '.join(KINDS)}.")
        if not isinstance(part, KINDS[role]):
            raise InputError(
                f"{role}= takes an instance of a subclass of "
                f"pyro_idnet.parts.{KINDS[role].__name__}, not {part!r}."
            )


def checked_inference(optim: Any, loss: Any) -> Inference:
    if not isinstance(optim, PyroOptim | None):
        raise InputError(
            f"optim= takes one of Pyro's optimisers or schedulers, not {optim!r}. Give one such as "
            'pyro.optim.ClippedAdam({"lr": 0.002}).'
        )
    if isinstance(loss, type) or not (isinstance(loss, ELBO | None) or callable(loss)):
        raise InputError(
            f"loss= takes one of Pyro's ELBOs, not {loss!r}. Give one such as "
            "pyro.infer.Trace_ELBO(), or a function of the model, the guide and the pixels."
        )
    return Inference(optim, loss)


@torch.no_grad()
def own_sites(parts: Parts, start: Start) -> list[traces.Site]:
    """Run the parts together, and give the sites that they add to the model's."""
    y = start.centre.expand(7, -1)
    with pyro.get_param_store().scope():
        with AtFirstValues():
            trace = _trace(parts, y)
        if trace.param_nodes:
            raise InputError(
                f"A part calls pyro.param({trace.param_nodes[0]!r}), which lives in Pyro's global "
                "store and would not be saved. Make it an nn.Parameter of the part."
            )
        with scenes(3, y):
            _trace(parts, y, draws=(3,))
    guide = guide_for(parts)
    guide.check(y)
    known = guide.sites | {"y"} | ({"spectra"} if parts.spectra_prior else set())
    added = (site for site in traces.sites(trace) if site["name"] not in known)
    return [site for site in added if not site["infer"].get("_deterministic")]


@torch.no_grad()
def discrete_sites(parts: Parts, sites: Iterable[traces.Site]) -> list[traces.Site]:
    """The latents of a pixel that the prior samples, and that can be enumerated."""
    found = [s for s in sites if not s["is_observed"] and s["fn"].support.is_discrete]
    if not found:
        return []
    with poutine.block(), poutine.trace() as tracer:
        given(parts.prior, parts.covariates.named())()
    return [s for s in found if traces.in_pixels(s) and s["name"] in tracer.trace.nodes]


@torch.no_grad()
def check_prior(parts: Parts) -> None:
    """Refuse draws that are no abundances, or that the guide could never make."""
    if is_shipped(type(parts.prior)):
        return
    with torch.random.fork_rng([]):
        data = parts.covariates.blank(1, TRIAL_PIXELS, parts.illumination.unit)
        a = traces.values(trace_prior(parts, data, 1))["a"]
    if not ((a >= 0).all() and ((a.sum(-1) - 1).abs() < 1e-3).all()):
        raise InputError(
            "The prior's draws are not fractions that sum to 1. Give a distribution on the "
            "simplex, such as a Dirichlet."
        )
    if not parts.has_zeros and (a == 0).any(-1).float().mean() > 1 - TAIL_QUANTILE:
        raise InputError(
            "The prior's draws hold exact zeros, and the guide can't tell from its density how "
            "likely those are. Return a SparseDirichlet, with a concentration of 0 for each "
            "material that is absent, or use PresencePrior."
        )


def _trace(parts: Parts, y: torch.Tensor, draws: tuple[int, ...] = ()) -> poutine.Trace:
    cure = (
        "Parts work on (..., pixel, endmember, event) tensors: give each new latent one event "
        "axis, as in dist.Normal(a.new_zeros(1), 1).to_event(1)."
    )
    try:
        trace = poutine.trace(unobserved()).get_trace(parts, y)
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"The parts can't be run together: {str(error).splitlines()[0]}. {cure}"
        ) from error
    found = tuple(traces.values(trace)["y"].shape)
    if found != (wanted := (*draws, len(y), 1, parts.bands)):
        raise InputError(f"The parts make pixels of shape {found}, not {wanted}. {cure}")
    for site in filter(traces.in_pixels, traces.sites(trace)):
        if (shape := tuple(traces.log_prob(site).shape))[:-1] != wanted[:-2]:
            raise InputError(
                f"The site {site['name']!r} has log densities of shape {shape}, where "
                f"{wanted[:-1]} is one for each pixel. Sum a factor over its last axis, and call "
                ".to_event(1) on a distribution."
            )
    return trace


def covariates_named(chosen: dict[str, Any], offered: Iterable[str]) -> list[str]:
    """The covariates that the parts need, and those of the `offered` that they can use."""
    names = set()
    for role, inputs in INPUTS.items():
        extra = list(arguments(chosen[role]).items())[inputs:] if role in chosen else []
        names |= {name for name, needed in extra if needed or name in offered}
    return sorted(names - {FEATURES, MISSING_VARIANCE.removeprefix(PREFIX)})
