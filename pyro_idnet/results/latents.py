"""Maps of any latent of a pixel, from the posterior's draws."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..data.blocks import BLOCK_VALUES, has_data
from ..errors import InputError
from ..fitting.fit import Fit
from ..fitting.isolation import isolated, reseed
from ..posterior import Posterior
from ..posterior.base import Joint
from ..program import traces
from ..thresholds import SUMMARY_DRAWS
from .blockwise import blockwise
from .draws import FITTED
from .gathering import gathered, layout_of

TITLES = {
    "": "posterior mean of",
    "_sd": "posterior standard deviation of",
    "_lower": "lower end of the interval of",
    "_upper": "upper end of the interval of",
}


def latent_maps(
    fit: Fit,
    data: xr.DataArray,
    posterior: Posterior,
    sites: Sequence[str],
    level: float,
    seed: int,
) -> dict[str, Any]:
    """Lazy if the data are. A discrete latent also gets the chance of each of its values."""
    with isolated(seed, fit.parts.device), torch.no_grad():
        layout = layout_of(fit, sites, None)
    shapes, classes = {}, {}
    for (group, name), (dims, value) in layout.items():
        if group != "posterior" or name == "abundance":  # which has its maps already
            continue
        if "pixel" not in dims:
            raise InputError(
                f"The site {name!r} is none of a pixel's, and so has no map. Draw it with "
                f"posterior(cube, sites=[{name!r}])."
            )
        merged = FITTED if fit.groups.merged.any() else "endmember"
        shapes[name] = {
            merged if d == "endmember" else d: n
            for d, n in zip(dims[1:], value.shape[2:], strict=True)
        }
        if name in fit.parts.states.names and not shapes[name]:
            classes[name] = fit.parts.states.values()[name].unique().cpu().numpy()
    if not shapes:
        return {}
    layers = {
        name + end: (dims, f"{title} {name}")
        for name, dims in shapes.items()
        for end, title in TITLES.items()
    }
    for name, values in classes.items():
        layers[f"p_{name}"] = {f"{name}_value": len(values)}, f"probability of each value of {name}"
    edges = [0, *accumulate(math.prod(sizes.values()) for sizes, _ in layers.values())]
    how: dict[str, Any] = {"sites": list(shapes), "classes": classes, "level": level, "seed": seed}
    work = partial(_block, fit=fit, posterior=posterior, width=edges[-1], **how)
    found, maps = blockwise(work, [data.data], edges[-1], posterior), dict[str, Any]()
    for (name, (sizes, title)), first, last in zip(layers.items(), edges, edges[1:], strict=False):
        attrs = {"long_name": title} | ({"level": level} if "interval" in title else {})
        values = found[..., first:last].reshape(*found.shape[:2], *sizes.values())
        maps[name] = ("y", "x", *sizes), values, attrs
    return maps | {f"{name}_value": values for name, values in classes.items()}


def with_latents(result: xr.Dataset, latents: dict[str, Any]) -> xr.Dataset:
    """The two latents that a result may have at their modes give way to their means."""
    if taken := latents.keys() & result.variables.keys() - {"illumination", "pixel_spectra"}:
        raise InputError(f"The result has a {min(taken)} already. Give the site another name.")
    return result.assign(latents)


def _block(
    block: np.ndarray,
    fit: Fit,
    posterior: Posterior,
    sites: list[str],
    classes: dict[str, np.ndarray],
    width: int,
    level: float,
    seed: int,
) -> np.ndarray:
    parts, block = fit.parts, np.asarray(block, np.float32)
    valid, found = has_data(block, parts.bands), []
    joined = np.full((*valid.shape, width), np.nan, np.float32)
    if not valid.any():
        return joined
    with isolated(seed, parts.device, one_thread=False), torch.no_grad():
        data, scene = parts.rows(block[valid]), traces.draw_scene(parts, SUMMARY_DRAWS)
        reseed(data)
        step = max(1, BLOCK_VALUES // (SUMMARY_DRAWS * max(width, parts.bands)))
        grid = torch.as_tensor(valid, device=parts.device)
        tied = posterior.sample(data, grid, scene, SUMMARY_DRAWS) if posterior.spatial else None
        for rows in torch.arange(len(data), device=data.device).split(step):
            alone = grid.new_ones(len(rows), 1)
            a = (
                posterior.sample(data[rows], alone, scene, SUMMARY_DRAWS)
                if tied is None
                else tied[:, rows]
            )
            joint = Joint(scene, {"a": a[:, :, None]})
            drawn = gathered(posterior, data[rows], joint, sites, None, with_prior=False)
            columns = [
                figure.reshape(len(rows), -1)
                for x in (drawn["posterior", name] for name in sites)
                for figure in (x.mean(0), x.std(0, ddof=1), *_interval(x, level))
            ]
            chances = ((drawn["posterior", n][..., None] == v).mean(0) for n, v in classes.items())
            found.append(np.hstack([*columns, *chances]))
    joined[valid] = np.concatenate(found)
    return joined


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    """An interval whose ends are draws, so that a discrete latent's are values that it can take."""
    tail = (1 - level) / 2
    low = max(round(tail * (len(draws) + 1)) - 1, 0)
    return np.sort(draws, 0)[[low, len(draws) - 1 - low]]
