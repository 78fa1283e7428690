"""What differs between two dates. The errors of the fit are the same on both, and cancel."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri
from torch import Tensor

from ..data.blocks import has_data
from ..errors import explaining_memory
from ..fitting.fit import Fit
from ..inference.intervals import check_level
from ..inference.moments import batch_size
from ..posterior import Estimate, Posterior
from ..posterior.scene import SceneErrors
from ..thresholds import MIN_OWN_ERROR
from . import areas
from .blockwise import blockwise

FORMAT_VERSION = 1
MAPS = {
    "change": "posterior mean of the abundance after, minus that before",
    "change_sd": "posterior standard deviation of the change",
    "change_lower": "lower end of the interval",
    "change_upper": "upper end of the interval",
}


@torch.no_grad()
def of_areas(
    fit: Fit, cubes: list[xr.DataArray], posterior: Posterior, regions: Any, level: float
) -> xr.Dataset:
    labels, totals, local = areas.summed(posterior, cubes, regions)
    before, after = (
        x.total(own + x.loadings().square().sum(0)) for x, own in zip(totals, local, strict=True)
    )
    variance = sum(local) + (totals[1].loadings() - totals[0].loadings()).square().sum(0)
    found = _with_interval(after - before, variance, totals[0]["size"], level)
    shown = [x[:, posterior.shown] for x in found]
    return areas.table(fit, "change", shown, labels, totals[0]["size"], level)


def of_pixels(
    fit: Fit, cubes: list[xr.DataArray], posterior: Posterior, level: float
) -> xr.Dataset:
    """Lazy if either cube is."""
    errors, names, P = SceneErrors(fit.parts), fit.groups.names, len(fit.groups.names)
    work = partial(_block, posterior=posterior, errors=errors, level=check_level(level))
    found = blockwise(work, [cube.data for cube in cubes], len(MAPS) * P, posterior)
    maps = {
        name: (("y", "x", "endmember"), found[..., P * i : P * (i + 1)], {"long_name": title})
        for i, (name, title) in enumerate(MAPS.items())
    }
    result = xr.Dataset(maps, {"endmember": names}, {"format_version": FORMAT_VERSION})
    for end in "change_lower", "change_upper":
        result[end].attrs["level"] = level
    return result


@explaining_memory()
@torch.no_grad()
def _block(
    before: np.ndarray, after: np.ndarray, posterior: Posterior, errors: SceneErrors, level: float
) -> np.ndarray:
    parts = posterior.parts
    blocks = [np.asarray(block, np.float32) for block in (before, after)]
    both = has_data(blocks[0], parts.bands) & has_data(blocks[1], parts.bands)
    shown = range(posterior.columns)[posterior.shown]
    joined = np.full((*both.shape, len(MAPS) * len(shown)), np.nan, np.float32)
    if not both.any():
        return joined
    dates, found = [_date(posterior, block, both) for block in blocks], []
    for rows in torch.arange(both.sum()).split(batch_size(parts, loadings=True)):
        means, variance, loadings = [], torch.zeros(()), []
        for y, estimate in dates:
            u = estimate.rows(rows)
            means.append(posterior.fractions(u.mean, u.variance))
            loadings.append(posterior.loadings(y[rows], u, errors))
            alone = u.variance + u.averaged
            own = (alone - loadings[-1].square().sum(0)).maximum(MIN_OWN_ERROR * alone)
            variance = variance + own - u.averaged * (own / u.carried.clamp(min=1e-30)).clamp(max=1)
        variance = variance + (loadings[1] - loadings[0]).square().sum(0)
        figures = _with_interval(means[1] - means[0], variance, 1.0, level)
        found.append(torch.cat([x[:, posterior.shown] for x in figures], -1))
    joined[both] = torch.cat(found).cpu().numpy()
    return joined


def _date(posterior: Posterior, block: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Estimate]:
    """The wanted pixels, and their estimate."""
    parts = posterior.parts
    valid = has_data(block, parts.bands) if posterior.spatial else wanted
    y, places = parts.rows(block[valid]), (valid, np.flatnonzero(wanted[valid]))
    grid, rows = (torch.as_tensor(x, device=parts.device) for x in places)
    return y[rows], posterior.estimate(y, grid).rows(rows)


def _with_interval(
    mean: Tensor, variance: Tensor, most: Tensor | float, level: float
) -> list[Tensor]:
    sd = variance.sqrt()
    reach = float(ndtri((1 + check_level(level)) / 2)) * sd
    return [mean, sd, (mean - reach).clamp(min=-most), (mean + reach).clamp(max=most)]
