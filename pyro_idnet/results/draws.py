"""Joint draws of a posterior, in the layout that ArviZ reads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import has_data
from ..errors import InputError
from ..fitting.fit import Fit
from ..parts import Parts
from ..parts.survey import FRACTION_SITE
from ..posterior import Posterior
from ..posterior.base import Joint
from ..posterior.evidence import pointwise_log_likelihood
from ..program import traces
from ..program.simulation import trace_prior
from .gathering import (
    ANEW,
    GIVEN_LATENTS,
    PREDICTIVE,
    SURVEYED_NAMES,
    gathered,
    layout_of,
    named_latents,
    wanted_latents,
)

FITTED = "fitted_endmember"
LIKELIHOOD = "log_likelihood", "y"
MAX_BYTES = 2e9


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

    observed = parts.covariates.measured(pixels).cpu().numpy()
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


def _reduced(statistic: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
    if (found := np.asarray(statistic(y))).shape != y.shape[:-1]:
        raise InputError(
            f"The statistic makes the shape {found.shape} from {y.shape}. It must reduce the last "
            "axis alone, as lambda y: y.mean(-1) does."
        )
    return found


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
    latents, y = named_latents(parts, trace, data), traces.values(trace)["y"][:, :, 0]
    drawn = {"prior": {name: latents[name] for name in wanted_latents(parts, latents, None)}}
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
