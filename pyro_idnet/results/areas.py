"""How much of each material a region holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import blocks, has_data
from ..errors import InputError
from ..fitting.fit import Fit
from ..inference.intervals import interval
from ..inference.moments import abundance_moments, batch_size
from ..parts import Parts
from ..parts.gap import apparent
from ..parts.survey import nearest_fractions
from ..program.guides import guide_for

ERROR_DRAWS = 32
ASSUMPTION = (
    "The labels are taken to be independent, and to have been chosen at random or by their "
    "spectra alone, from a scene like this one. Errors that the spectra don't show are taken to "
    "be independent from pixel to pixel."
)
Batches = Iterator[tuple[Tensor, Tensor]]


@torch.no_grad()
def area(fit: Fit, cube: xr.DataArray, regions: Any, level: float) -> xr.Dataset:
    """The pixels' own errors average out over a region. Those that they share don't."""
    labels, region = _regions(regions, cube)
    parts, surveyed = fit.parts, fit.parts.survey.on
    batches = _batches(cube, region, batch_size(parts))
    size, total, variance = (_surveyed if surveyed else _mixed)(parts, batches, len(labels))
    pixels = size.clamp(min=1)
    lower, upper = interval(total / pixels, variance / pixels**2, level, surveyed)
    found = {
        "area": total,
        "area_sd": variance.sqrt(),
        "area_lower": size * lower,
        "area_upper": size * upper,
    }
    return xr.Dataset(
        {name: (("region", "endmember"), values.numpy()) for name, values in found.items()},
        coords={
            "region": labels,
            "endmember": fit.names,
            "pixels": ("region", size[:, 0].long().numpy()),
        },
        attrs={"level": level} | ({"assumptions": ASSUMPTION} if surveyed else {}),
    )


def _mixed(parts: Parts, batches: Batches, n_regions: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each region's pixels, and the mean and variance of its sum of a."""
    guide = guide_for(parts)
    errors = [
        parts.shared_error() for _ in range(ERROR_DRAWS) if len(parts.shared_error.directions)
    ]
    gains = [parts.brightness() for _ in range(ERROR_DRAWS) if parts.brightness.on]
    # For each region: its pixels, their mean and variance, and their mean under each shared draw.
    sums = torch.zeros(
        3 + len(errors) + len(gains), n_regions, parts.n_endmembers, dtype=torch.float64
    )
    for y, place in batches:
        y = y.to(parts.device)
        mean, variance, _ = guide.moments(y)
        moved = [guide.moments(y, error)[0] - mean for error in errors]
        moved += [apparent(mean, brightness) - mean for brightness in gains]
        terms = torch.stack([torch.ones_like(mean), mean, variance, *moved])
        sums.index_add_(1, place, terms.cpu().double())
    size, total, variance = sums[:3]
    return size, total, variance + sums[3:].square().sum(0) / ERROR_DRAWS


def _surveyed(parts: Parts, batches: Batches, n_regions: int) -> tuple[Tensor, Tensor, Tensor]:
    """The same of u. Cutting each pixel off at 0 before the sum would inflate rare materials."""
    survey = parts.survey
    sums = torch.zeros(3 + survey.loc.shape[1], n_regions, parts.n_endmembers, dtype=torch.float64)
    for y, place in batches:
        y = y.to(parts.device)
        u = survey.forecast(survey.describe(y, *abundance_moments(parts, y)))
        own = torch.stack([torch.ones_like(u.mean), u.mean, u.own_variance])
        sums.index_add_(1, place, torch.cat([own, u.basis.permute(2, 1, 0)]).cpu())
    size, total, variance = sums[:3]
    variance = variance + sums[3:].square().sum(0)
    return size, size * nearest_fractions(total / size.clamp(min=1), variance), variance


def _batches(cube: xr.DataArray, region: np.ndarray, size: int) -> Batches:
    """The pixels that have data and lie in a region, with the place of that region."""
    for block, _, top in blocks(cube):
        places = region[top : top + len(block)]
        if (wanted := has_data(block) & (places >= 0)).any():
            y, place = (torch.as_tensor(values[wanted]).split(size) for values in (block, places))
            yield from zip(y, place, strict=True)


def _regions(regions: Any, cube: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and for each pixel the place of its own among them, or −1."""
    if isinstance(regions, xr.DataArray) and set(regions.dims) == {"y", "x"}:
        regions = regions.transpose("y", "x")
    grid = np.ones(cube.shape[:2], bool) if regions is None else np.asarray(regions)
    if grid.shape != cube.shape[:2] or grid.dtype.kind not in "biu":
        raise InputError(
            f"Give the regions as a mask or whole-number labels of shape {cube.shape[:2]}."
        )
    if grid.dtype == bool:
        return np.array([1]), grid.astype(np.int64) - 1
    labels, place = np.unique(grid, return_inverse=True)
    return labels, place.reshape(grid.shape)
