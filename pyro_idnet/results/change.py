"""What differs between two dates: a series in which each date stands by itself."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..errors import explaining_memory
from ..fitting.fit import Fit
from ..inference.intervals import check_level
from ..posterior.dated import Dated
from .areas import table
from .blockwise import blockwise
from .dating import Learned
from .trends import summed, with_interval

FORMAT_VERSION = 1
MAPS = {
    "change": "posterior mean of the abundance after, minus that before",
    "change_sd": "posterior standard deviation of the change",
    "change_lower": "lower end of the interval",
    "change_upper": "upper end of the interval",
}


def of_areas(
    fit: Fit, learned: Learned, cubes: list[xr.DataArray], regions: Any, level: float
) -> xr.Dataset:
    weights = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    found = summed(learned, cubes, regions, weights, weights)
    size, shown = found.size[:, None], learned.dated.posterior.shown
    figures = with_interval(found.total[1] - found.total[0], found.variance[-1], level, size)
    return table(fit, "change", [x[:, shown] for x in figures], found.labels, size, level)


def of_pixels(fit: Fit, cubes: list[xr.DataArray], dated: Dated, level: float) -> xr.Dataset:
    """Lazy if either cube is."""
    names, P = fit.groups.names, len(fit.groups.names)
    work = partial(_block, dated=dated, level=check_level(level))
    found = blockwise(work, [cube.data for cube in cubes], len(MAPS) * P, dated.posterior)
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
def _block(before: np.ndarray, after: np.ndarray, dated: Dated, level: float) -> np.ndarray:
    readings, shown = dated.read([before, after]), dated.posterior.shown
    width, P = len(MAPS) * len(dated.sums[shown]), dated.sums.shape[1]
    joined = torch.full((readings.seen.shape[1], width), torch.nan)
    for places in dated.batches(readings.seen.all(0).nonzero()[:, 0]):
        course = dated.course(readings.of(places))
        first, second = dated.fractions(course.mean, dated.variance(course))
        variance = course.variance.sum(0) + course.kept_variance(torch.tensor([-1, 1]), P)
        variance += course.pull_sd.diff(dim=0)[0] ** 2 + dated.wobble.sqrt().sum(0) ** 2
        figures = with_interval(second - first, variance, level, 1.0)
        joined[places] = torch.cat([x[shown] for x in figures]).T
    return joined.view(*before.shape[:2], -1).numpy()
