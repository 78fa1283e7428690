"""Joint draws from the guide, in the layout that ArviZ reads."""

from collections.abc import Callable, Collection, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import has_data
from ..errors import InputError
from ..fitting.fit import Fit
from ..parts import Parts
from ..parts.covariates import SEEN
from ..parts.gap import BRIGHTNESS_SITE
from ..parts.grouping import ForEachGroup
from ..parts.presence import AnyBernoulli
from ..parts.sites import Values, conditioned, scenes
from ..parts.survey import DOUBT_SITE, FRACTION_SITE, SCATTER_SITE, WEIGHTS_SITE
from ..posterior import Posterior
from ..posterior.base import Joint
from ..posterior.evidence import pointwise_log_likelihood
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
FITTED = "fitted_endmember"
GIVEN_LATENTS, ANEW = "given its own latents", "with new latents"  # how a pixel is replicated
LIKELIHOOD, PREDICTIVE = ("log_likelihood", "y"), ("posterior_predictive", "y")
MAX_BYTES = 2e9
Draws = dict[tuple[str, str], tuple[tuple[str, ...], Tensor]]  # (group, name) to dims and values


def valid_pixels(cube: xr.DataArray, parts: Parts) -> tuple[Tensor, dict[str, Any]]:
    """The pixels with data, and coordinates that say where each is in the cube."""
    values = np.asarray(cube.values, np.float32)
    rows, columns = np.nonzero(has_data(values, parts.bands))
    if not len(rows):
        raise InputError("None of these pixels has data. Choose others.")
    coords = {
        "pixel": np.arange(len(rows)),
        "y_index": ("pixel", rows),
        "x_index": ("pixel", columns),
    }
    return parts.rows(values[rows, columns]), coords


class Request(NamedTuple):
    draws: int  # in each chain
    chains: int
    sites: Sequence[str] | None
    predictive: bool
    statistic: Callable[[np.ndarray], np.ndarray] | None
    max_bytes: float


@torch.no_grad()
def posterior(
    fit: Fit,
    cube: xr.DataArray,
    found: Posterior,
    sampler: Callable[[Tensor, Tensor, int], Joint],
    asked: Request,
) -> Any:
    """The `sampler` takes the pixels, the mask that places them, and the draws of each chain."""
    parts, size, total = fit.parts, cube.shape[0] * cube.shape[1], asked.chains * asked.draws
    replica = ANEW if asked.statistic else GIVEN_LATENTS if asked.predictive else None
    layout = layout_of(fit, asked.sites, replica)
    numbers = sum(v.numel() * (size if "pixel" in dims else 1) for dims, v in layout.values())
    cure = "Ask for fewer pixels, draws or sites, give predictive=False, or raise max_bytes."
    _check_size(total, size, numbers + size, asked.max_bytes, cure)  # with the log likelihoods
    pixels, coords = valid_pixels(cube, parts)
    valid = torch.zeros(cube.shape[:2], dtype=torch.bool, device=parts.device)
    valid[coords["y_index"][1], coords["x_index"][1]] = True
    joint = sampler(pixels, valid, asked.draws)
    store = gathered(found, pixels, joint, asked.sites, replica)
    axes = {key: dims for key, (dims, _) in layout.items()} | {LIKELIHOOD: ("pixel",)}
    store[LIKELIHOOD] = pointwise_log_likelihood(parts, pixels, joint.scene, total).cpu().numpy()

    observed = _observed(parts, pixels)
    if asked.statistic:
        replicas = np.where(np.isnan(observed), np.float32("nan"), store[PREDICTIVE])
        observed, store[PREDICTIVE] = (_reduced(asked.statistic, y) for y in (observed, replicas))
        axes[PREDICTIVE] = ("pixel",)
    groups: dict[str, dict[str, Any]] = {
        "observed_data": {"y": (("pixel", "band")[: observed.ndim], observed)}
    }
    for (group, name), values in store.items():
        values = values.reshape(asked.chains, asked.draws, *values.shape[1:])
        groups.setdefault(group, {})[name] = ("chain", "draw", *axes[group, name]), values
    for name, values in joint.statistics.items():
        groups.setdefault("sample_stats", {})[name] = ("chain", "draw"), values
    coords |= {"chain": np.arange(asked.chains), "draw": np.arange(asked.draws)}
    coords |= {"endmember": fit.groups.names}
    if fit.groups.merged.any():
        coords[FITTED] = fit.names
        for variables in groups.values():
            variables.update({name: _merged(fit, name, *held) for name, held in variables.items()})
    return _for_arviz(groups, coords, fit.bands)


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


def _reduced(statistic: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
    if (found := np.asarray(statistic(y))).shape != y.shape[:-1]:
        raise InputError(
            f"The statistic makes the shape {found.shape} from {y.shape}. It must reduce the last "
            "axis alone, as lambda y: y.mean(-1) does."
        )
    return found


def _observed(parts: Parts, data: Tensor) -> np.ndarray:
    y, covariates = parts.covariates.split(data)
    if SEEN in covariates:
        y = y.where(covariates[SEEN][:, 0] > 0, torch.nan)
    return y.cpu().numpy()


def _merged(fit: Fit, name: str, dims: tuple[str, ...], values: np.ndarray) -> tuple[Any, ...]:
    """Abundances add up. Other latents stay with the model's own materials."""
    if name in (SURVEYED_NAMES["a"], SURVEYED_NAMES[FRACTION_SITE]):
        return dims, fit.groups.summed(values)
    return tuple(FITTED if dim == "endmember" else dim for dim in dims), values


@torch.no_grad()
def prior_predictive(
    parts: Parts, names: list[str], bands: xr.DataArray, data: Tensor, draws: int
) -> Any:
    """Scenes from the model before any training, with the covariates of these pixels."""
    numbers = 2 * len(data) * parts.n_endmembers * parts.bands
    _check_size(draws, len(data), numbers, MAX_BYTES, "Ask for fewer draws or pixels.")
    trace = trace_prior(parts, data, draws)
    latents, y = _named(parts, trace, data), traces.values(trace)["y"][:, :, 0]
    drawn = {"prior": {name: latents[name] for name in _wanted(parts, latents, None)}}
    drawn["prior_predictive"] = {"y": (("pixel", "band"), y)}
    groups: dict[str, dict[str, Any]] = {
        group: {
            n: (("chain", "draw", *dims), x[None].cpu().numpy()) for n, (dims, x) in held.items()
        }
        for group, held in drawn.items()
    }
    groups["observed_data"] = {"y": (("pixel", "band"), data[:, : parts.bands].cpu().numpy())}
    coords = {"pixel": np.arange(len(data)), "draw": np.arange(draws)}
    return _for_arviz(groups, coords | {"endmember": names}, bands)


def _check_size(draws: int, pixels: int, numbers: int, max_bytes: float, cure: str) -> None:
    if draws < 1:
        raise InputError(f"draws is {draws}. Ask for at least 1.")
    if (needed := 4 * draws * numbers) > max_bytes:
        raise InputError(
            f"{draws:,} draws of {pixels:,} pixels would take {needed / 1e9:,.1f} GB, and the "
            f"limit is {max_bytes / 1e9:,.1f}. {cure}"
        )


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
    latents, scene = _named(parts, p, y), traces.scene_names(parts)
    wanted = _wanted(parts, latents, sites)
    drawn: Draws = {("posterior", name): latents[name] for name in wanted}
    if with_prior:
        prior = _named(parts, trace_prior(parts, y, n_draws), y)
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


def _wanted(parts: Parts, latents: Collection[str], sites: Sequence[str] | None) -> Sequence[str]:
    if sites is None:
        return [name for name in latents if "spectra" not in name and name not in parts.priors()]
    wanted = [sites] if isinstance(sites, str) else sites
    if unknown := set(wanted) - set(latents):
        names = ", ".join(sorted(latents))
        raise InputError(f"There is no site {unknown.pop()!r}. Choose from {names}.")
    return wanted


def _named(parts: Parts, trace: Any, data: Tensor) -> dict[str, tuple[tuple[str, ...], Tensor]]:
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
        if name in SCENE_AXES and name in parts.priors() and event:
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


def _for_arviz(variables: dict[str, Any], coords: dict[str, Any], bands: xr.DataArray) -> Any:
    """A DataTree for ArviZ 1, and an InferenceData for 0.23."""
    import arviz

    coords = {"chain": [0]} | coords | {str(name): c.variable for name, c in bands.coords.items()}
    labels = xr.Dataset(coords=coords)
    groups = {name: xr.Dataset(group) for name, group in variables.items()}
    for name, group in groups.items():
        fitting = {
            key: c.variable for key, c in labels.coords.items() if set(c.dims) <= set(group.dims)
        }
        groups[name] = group.assign_coords(fitting)
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
