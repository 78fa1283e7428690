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
from ..inference.moments import abundance_moments, batch_size
from ..inference.shared import leading_errors, reported
from ..inference.spatial import Field
from ..parts import Parts
from ..parts.survey import nearest_fractions
from ..thresholds import MIN_OWN_ERROR
from . import areas
from .blockwise import blockwise

FORMAT_VERSION = 1
ERRORS = 8
MAPS = {
    "change": "posterior mean of the abundance after, minus that before",
    "change_sd": "posterior standard deviation of the change",
    "change_lower": "lower end of the interval",
    "change_upper": "upper end of the interval",
}


@torch.no_grad()
def of_areas(
    fit: Fit, cubes: list[xr.DataArray], regions: Any, level: float, spatial: bool
) -> xr.Dataset:
    labels, totals, local = areas.summed(fit.parts, cubes, regions, spatial)
    before, after = (
        x.total(own + x.loadings().square().sum(0)) for x, own in zip(totals, local, strict=True)
    )
    variance = sum(local) + (totals[1].loadings() - totals[0].loadings()).square().sum(0)
    found = _with_interval(after - before, variance, totals[0]["size"], level)
    return areas.table(fit, "change", found, labels, totals[0]["size"], level)


def of_pixels(fit: Fit, cubes: list[xr.DataArray], level: float, spatial: bool) -> xr.Dataset:
    """Lazy if either cube is."""
    with torch.no_grad():
        errors = leading_errors(fit.parts, ERRORS)
    work = partial(
        _block, parts=fit.parts, errors=errors, level=check_level(level), spatial=spatial
    )
    P = len(fit.names)
    in_threads = fit.parts.device.type == "cpu"
    found = blockwise(work, [cube.data for cube in cubes], len(MAPS) * P, spatial, in_threads)
    maps = {
        name: (("y", "x", "endmember"), found[..., P * i : P * (i + 1)], {"long_name": title})
        for i, (name, title) in enumerate(MAPS.items())
    }
    result = xr.Dataset(maps, {"endmember": fit.names}, {"format_version": FORMAT_VERSION})
    for end in "change_lower", "change_upper":
        result[end].attrs["level"] = level
    return result


@explaining_memory()
@torch.no_grad()
def _block(
    before: np.ndarray, after: np.ndarray, parts: Parts, errors: Tensor, level: float, spatial: bool
) -> np.ndarray:
    blocks = [np.asarray(block, np.float32) for block in (before, after)]
    both = has_data(blocks[0]) & has_data(blocks[1])
    joined = np.full((*both.shape, len(MAPS) * parts.n_endmembers), np.nan, np.float32)
    if not both.any():
        return joined
    dates, found = [_date(parts, block, both, spatial) for block in blocks], []
    for rows in torch.arange(both.sum()).split(batch_size(parts)):
        means, variance, loadings = [], torch.zeros(()), []
        for y, m, v, smoothed, kept in ([x[rows] for x in date] for date in dates):
            u = reported(parts, y, m, v, errors)
            mean = u.mean + u.kappa * (smoothed - m)
            means.append(nearest_fractions(mean, u.variance) if parts.survey.on else mean)
            own = (u.variance - u.loadings.square().sum(0)).maximum(MIN_OWN_ERROR * u.variance)
            variance = variance + own - (u.kappa**2 * v).minimum(own) * (1 - kept)
            loadings.append(u.loadings)
        variance = variance + (loadings[1] - loadings[0]).square().sum(0)
        found.append(torch.cat(_with_interval(means[1] - means[0], variance, 1.0, level), -1))
    joined[both] = torch.cat(found).cpu().numpy()
    return joined


def _date(parts: Parts, block: np.ndarray, wanted: np.ndarray, spatial: bool) -> list[Tensor]:
    """The wanted pixels, their moments, and the smoothed mean with its share of the variance."""
    valid = has_data(block) if spatial else wanted
    y, grid = (torch.as_tensor(x, device=parts.device) for x in (block[valid], valid))
    mean, variance = abundance_moments(parts, y)
    if not spatial:
        return [y, mean, variance, mean, torch.ones_like(mean)]
    field = Field(parts.spatial_prior, mean, variance, grid)
    return [x[wanted[valid]] for x in (y, mean, variance, field.moments()[0], field.kept())]


def _with_interval(
    mean: Tensor, variance: Tensor, most: Tensor | float, level: float
) -> list[Tensor]:
    sd = variance.sqrt()
    reach = float(ndtri((1 + check_level(level)) / 2)) * sd
    return [mean, sd, (mean - reach).clamp(min=-most), (mean + reach).clamp(max=most)]
