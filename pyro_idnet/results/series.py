"""Each place's fractions on every date, as an `xarray.Dataset`."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..errors import explaining_memory
from ..fitting.fit import Fit
from ..inference.intervals import check_level
from ..posterior.dated import Dated
from .blockwise import blockwise
from .maps import ENDS, MAPS

FORMAT_VERSION = 1
FRACTIONS = [f"abundance{end}" for end in ENDS]
FLAGS = {
    "p_break": "probability that the fractions broke since the date before",
    "filled": "1 where the place was not seen, so that its other dates give the fractions",
    "unexplained": "1 where the model can't explain the pixel, which then counts as not seen",
}


def of_pixels(fit: Fit, cubes: list[xr.DataArray], dated: Dated, level: float) -> xr.Dataset:
    """Lazy if any cube is."""
    names, T = fit.groups.names, len(cubes)
    work, width = (
        partial(_block, dated=dated, level=check_level(level)),
        len(FRACTIONS) * len(names),
    )
    found = blockwise(
        work, [cube.data for cube in cubes], T * (width + len(FLAGS)), dated.posterior
    )
    found = found.reshape(*found.shape[:2], T, -1).transpose(2, 0, 1, 3)
    maps: dict[str, Any] = {}
    for i, name in enumerate(FRACTIONS):
        attrs = {"long_name": MAPS[name][1]} | ({"level": level} if i > 1 else {})
        values = found[..., i * len(names) : (i + 1) * len(names)]
        maps[name] = ("time", "y", "x", "endmember"), values, attrs
    for i, (name, title) in enumerate(FLAGS.items()):
        maps[name] = ("time", "y", "x"), found[..., width + i], {"long_name": title}
    return xr.Dataset(maps, {"endmember": names}, {"format_version": FORMAT_VERSION})


@explaining_memory()
@torch.no_grad()
def _block(*blocks: np.ndarray, dated: Dated, level: float) -> np.ndarray:
    posterior, readings = dated.posterior, dated.read(blocks)
    width = len(FRACTIONS) * len(range(posterior.columns)[posterior.shown]) + len(FLAGS)
    joined = torch.full((readings.seen.shape[1], len(blocks), width), torch.nan)
    has_data = readings.seen | readings.unexplained
    joined[..., -1] = readings.unexplained.float().where(has_data, torch.nan).T
    for places in dated.batches(readings.seen.any(0).nonzero()[:, 0]):
        course = dated.course(some := readings.of(places))
        variance = dated.variance(course)
        mean, variance = (
            x[:, posterior.shown] for x in (dated.fractions(course.mean, variance), variance)
        )
        figures = mean, variance.sqrt(), *posterior.interval(mean, variance, level)
        flags = course.p_break[:, None], (~some.seen).float()[:, None]
        joined[places, :, :-1] = torch.cat([*figures, *flags], 1).permute(2, 0, 1)
    return joined.view(*blocks[0].shape[:2], -1).numpy()
