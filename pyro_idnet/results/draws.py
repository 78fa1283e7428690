"""Joint draws from the guide, in the layout that ArviZ reads."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import has_data
from ..errors import InputError
from ..fitting.fit import Fit
from ..fitting.isolation import reseed
from ..parts import Parts
from ..parts.covariates import SEEN
from ..parts.gap import BRIGHTNESS_SITE
from ..parts.grouping import ForEachGroup
from ..parts.presence import AnyBernoulli
from ..parts.sites import Values, conditioned, scenes
from ..parts.survey import DOUBT_SITE, FRACTION_SITE, SCATTER_SITE, WEIGHTS_SITE
from ..posterior import Posterior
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


@torch.no_grad()
def posterior(
    fit: Fit,
    cube: xr.DataArray,
    found: Posterior,
    draws: int,
    sites: Sequence[str] | None,
    predictive: bool,
    max_bytes: float,
) -> Any:
    """One seed gives the same scene-wide draws for any cube, and other draws for other pixels."""
    parts, size = fit.parts, cube.shape[0] * cube.shape[1]
    layout = _draw(parts, fit.start.centre[None].to(parts.device), 1, {}, sites, predictive)
    numbers = sum(v.numel() * (size if "pixel" in dims else 1) for dims, v in layout.values())
    cure = "Ask for fewer pixels, draws or sites, give predictive=False, or raise max_bytes."
    _check_size(draws, size, numbers + size, max_bytes, cure)  # with each pixel's log likelihood
    pixels, coords = valid_pixels(cube, parts)
    scene, store = traces.draw_scene(parts, draws), {}
    reseed(pixels)
    valid = torch.zeros(cube.shape[:2], dtype=torch.bool, device=parts.device)
    valid[coords["y_index"][1], coords["x_index"][1]] = True
    a = found.sample(pixels, valid, scene, draws)
    for key, (dims, value) in layout.items():
        shape = [
            len(pixels) if dim == "pixel" else n
            for dim, n in zip(dims, value.shape[1:], strict=True)
        ]
        store[key] = np.empty((1, draws, *shape), np.float32)
    for drawn, rows, batch in _batches(parts, pixels, draws, scene, a, sites, predictive):
        for key, (dims, value) in batch.items():
            store[key][(0, drawn, rows) if "pixel" in dims else (0, drawn)] = value.cpu().numpy()

    log_likelihood = pointwise_log_likelihood(parts, pixels, scene, draws)[None].cpu().numpy()
    groups: dict[str, dict[str, Any]] = {
        "observed_data": {"y": (("pixel", "band"), _observed(parts, pixels))},
        "log_likelihood": {"y": (("chain", "draw", "pixel"), log_likelihood)},
    }
    for (group, name), values in store.items():
        groups.setdefault(group, {})[name] = ("chain", "draw", *layout[group, name][0]), values
    coords |= {"draw": np.arange(draws), "endmember": fit.groups.names}
    if fit.groups.merged.any():
        coords[FITTED] = fit.names
        for variables in groups.values():
            variables.update({name: _merged(fit, name, *held) for name, held in variables.items()})
    return _for_arviz(groups, coords, fit.bands)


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


def _batches(
    parts: Parts,
    pixels: Tensor,
    draws: int,
    scene: Values,
    a: Tensor,
    sites: Sequence[str] | None,
    predictive: bool,
) -> Iterator[tuple[slice, slice, Draws]]:
    """The other latents, given the scene's and the abundances."""
    anchors = parts.survey.loc.shape[-1] if parts.survey.on else 0
    room = max(1, traces.BATCH_VALUES // (parts.n_endmembers * max(parts.bands, anchors)))
    step = max(1, room // len(pixels))
    for first in range(0, draws, step):
        drawn, n_draws = slice(first, first + step), min(step, draws - first)
        for rows in (slice(row, row + room) for row in range(0, len(pixels), room)):
            known = {name: values[drawn] for name, values in scene.items()}
            known |= {"a": a[drawn, rows, None]}
            yield drawn, rows, _draw(parts, pixels[rows], n_draws, known, sites, predictive)


def _draw(
    parts: Parts,
    y: Tensor,
    n_draws: int,
    known: Values,
    sites: Sequence[str] | None,
    predictive: bool,
) -> Draws:
    p, _ = traces.run(parts, y, n_draws, known, scenes, model=whole_model)
    latents, prior = _named(parts, p, y), _named(parts, trace_prior(parts, y, n_draws), y)
    wanted = _wanted(parts, latents, sites)
    drawn: Draws = {("posterior", name): latents[name] for name in wanted}
    drawn |= {("prior", name): prior[name] for name in wanted}
    if predictive:
        likelihood: Any = p.nodes["y"]["fn"]
        drawn["posterior_predictive", "y"] = ("pixel", "band"), likelihood.sample()[:, :, 0]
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

    coords = coords | {"chain": [0]} | {str(name): c.variable for name, c in bands.coords.items()}
    labels = xr.Dataset(coords=coords)
    groups = {name: xr.Dataset(group) for name, group in variables.items()}
    for name, group in groups.items():
        fitting = {
            key: c.variable for key, c in labels.coords.items() if set(c.dims) <= set(group.dims)
        }
        groups[name] = group.assign_coords(fitting)
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
