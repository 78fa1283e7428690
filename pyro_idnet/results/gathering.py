"""Every latent of the model for some draws of a posterior, under the names that users see."""

from collections.abc import Collection, Sequence
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..fitting.fit import Fit
from ..parts import Parts
from ..parts.gap import BRIGHTNESS_SITE
from ..parts.grouping import ForEachGroup
from ..parts.presence import AnyBernoulli
from ..parts.sites import Values, conditioned, scenes
from ..parts.survey import DOUBT_SITE, FRACTION_SITE, SCATTER_SITE, WEIGHTS_SITE
from ..posterior import Posterior
from ..posterior.base import Joint
from ..posterior.scene import mean_spectra
from ..program import traces
from ..program.fitted import whole_model
from ..program.simulation import trace_prior

NAMES = {"a": "abundance", "light": "illumination"}
SURVEYED_NAMES = NAMES | {"a": "mixing_abundance", FRACTION_SITE: "abundance"}
HIDDEN = "y", "M", "spectra_error", WEIGHTS_SITE, SCATTER_SITE, DOUBT_SITE
AXES = {"z": ["code"]} | {name: ["endmember"] for name in ("a", FRACTION_SITE, BRIGHTNESS_SITE)}
SCENE_AXES = {
    "concentration": ["endmember"],
    "cooccurrence": ["prevailing", "endmember"],
    "library_correction": ["endmember", "gain"],
    "presence": ["endmember"],
    "noise_sd": ["band"],
    "added_noise_sd": ["band"],
}
GIVEN_LATENTS, ANEW = "given its own latents", "with new latents"  # how a pixel is replicated
PREDICTIVE = "posterior_predictive", "y"
Draws = dict[tuple[str, str], tuple[tuple[str, ...], Tensor]]  # (group, name) to dims and values


def layout_of(fit: Fit, sites: Sequence[str] | None, replica: str | None) -> Draws:
    """One draw for one pixel, which shows each variable's axes."""
    return _draw(fit.parts, fit.start.centre[None].to(fit.parts.device), 1, {}, sites, replica)


def gathered(
    found: Posterior,
    pixels: Tensor,
    joint: Joint,
    sites: Sequence[str] | None,
    replica: str | None,
    with_prior: bool = True,
) -> dict[tuple[str, str], np.ndarray]:
    """Each variable's draws by its group and name. Latents that `joint` lacks follow from it."""
    parts, draws, store = found.parts, len(joint.pixels["a"]), {}
    anchors = parts.survey.loc.shape[-1] if parts.survey.on else 0
    widest = max(parts.bands, anchors, parts.states.summed)
    room = max(1, traces.BATCH_VALUES // (parts.n_endmembers * widest))
    step = max(1, room // len(pixels))
    for first, top in product(range(0, draws, step), range(0, len(pixels), room)):
        drawn, rows = slice(first, first + step), slice(top, top + room)
        known = {name: values[drawn] for name, values in joint.scene.items()}
        known |= {name: values[drawn, rows] for name, values in joint.pixels.items()}
        known |= found.others(pixels[rows], known)
        batch = _draw(parts, pixels[rows], len(known["a"]), known, sites, replica, with_prior)
        for key, (dims, value) in batch.items():
            place = (drawn, rows) if "pixel" in dims else (drawn,)
            if key not in store:
                shape = (draws, len(pixels))[: len(place)] + value.shape[len(place) :]
                store[key] = np.empty(shape, np.float32)
            store[key][place] = value.cpu().numpy()
    return store


def _draw(
    parts: Parts,
    y: Tensor,
    n_draws: int,
    known: Values,
    sites: Sequence[str] | None,
    replica: str | None,
    with_prior: bool = True,
) -> Draws:
    p, _ = traces.run(parts, y, n_draws, known, scenes, model=whole_model)
    latents, scene = named_latents(parts, p, y), traces.scene_names(parts)
    wanted = wanted_latents(parts, latents, sites)
    drawn: Draws = {("posterior", name): latents[name] for name in wanted}
    if with_prior:
        prior = named_latents(parts, trace_prior(parts, y, n_draws), y)
        drawn |= {("prior", name): prior[name] for name in wanted}
        for name in scene:
            log_prior = traces.log_prob(p.nodes[name])  # type: ignore[arg-type]
            drawn["log_prior", name] = (), log_prior.expand(n_draws, 1, 1)[:, 0, 0]
    if replica == ANEW:
        p = trace_prior(parts, y, n_draws, {name: traces.values(p)[name] for name in scene})
    if replica:
        likelihood: Any = p.nodes["y"]["fn"]
        drawn[PREDICTIVE] = ("pixel", "band"), likelihood.sample()[:, :, 0]
    return drawn


def wanted_latents(
    parts: Parts, latents: Collection[str], sites: Sequence[str] | None
) -> Sequence[str]:
    if sites is None:
        return [
            name for name in latents if "spectra" not in name and name not in parts.declared_sites()
        ]
    wanted = [sites] if isinstance(sites, str) else sites
    if unknown := set(wanted) - set(latents):
        names = ", ".join(sorted(latents))
        raise InputError(f"There is no site {unknown.pop()!r}. Choose from {names}.")
    return wanted


def named_latents(
    parts: Parts, trace: Any, data: Tensor
) -> dict[str, tuple[tuple[str, ...], Tensor]]:
    """Each latent as (draw, ...) without its idle axes, with names for the rest."""
    values, named = traces.values(trace) | parts.covariates.split(data)[1], {}
    n_draws, pixels = values["a"].shape[:2]
    for site in traces.sites(trace):
        name, value = str(site["name"]), site["value"]
        if name in HIDDEN or name in parts.observed or not value.numel():
            continue
        if site["is_observed"]:  # a deterministic site need not vary over the draws
            value = value.expand(np.broadcast_shapes(value.shape, site["fn"].shape()))
        event = [n for n in site["fn"].event_shape if n > 1 or name == "z"]
        plates = {frame.name for frame in site["cond_indep_stack"]}
        sizes = {
            dim: n
            for dim, n in [("pixel", pixels), ("endmember", parts.n_endmembers)]
            if f"{dim}s" in plates
        }
        axes = AXES.get(name, [f"{name}_{axis}" for axis in range(len(event))])
        if name in SCENE_AXES and name in parts.declared_sites() and event:
            axes = SCENE_AXES[name]
        elif isinstance(site["fn"], ForEachGroup) and site["fn"].size > 1:
            axes = [f"{name}_group", *axes[:-1]]
        elif isinstance(site["fn"], AnyBernoulli):
            axes = ["endmember"]
        named[(SURVEYED_NAMES if parts.survey.on else NAMES).get(name, name)] = (
            (*sizes, *axes),
            value.reshape(n_draws, *sizes.values(), *event),
        )

    error = conditioned(values, parts.shared_error)
    spectra = mean_spectra(parts, values)
    named["spectra"] = ("endmember", "band"), spectra.expand(n_draws, 1, -1, -1)[:, 0]
    M = (
        values["M"]
        if "M" in values
        else parts.decode(values.get("z", parts.endmembers.origin), values)
    )
    lit = (M + error) * values.get("light", 1.0)
    named["pixel_spectra"] = ("pixel", "endmember", "band"), lit.expand(n_draws, pixels, -1, -1)
    return named
