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
from ..inference.intervals import beta_interval
from ..inference.moments import batch_size
from ..parts.gap import apparent
from ..program.guides import guide_for

ERROR_DRAWS = 32


@torch.no_grad()
def area(fit: Fit, cube: xr.DataArray, regions: Any, level: float) -> xr.Dataset:
    """The pixels' own errors average out over a region. That of the shared spectra doesn't."""
    labels, region = _regions(regions, cube)
    parts, guide = fit.parts, guide_for(fit.parts)
    errors = [
        parts.shared_error() for _ in range(ERROR_DRAWS) if len(parts.shared_error.directions)
    ]
    gains = [parts.brightness() for _ in range(ERROR_DRAWS) if parts.brightness.on]
    # For each region: its pixels, their mean and variance, and their mean under each shared draw.
    sums = torch.zeros(
        3 + len(errors) + len(gains), len(labels), parts.n_endmembers, dtype=torch.float64
    )
    for y, place in _batches(cube, region, batch_size(parts)):
        y = y.to(parts.device)
        mean, variance, _ = guide.moments(y)
        moved = [guide.moments(y, error)[0] - mean for error in errors]
        moved += [apparent(mean, brightness) - mean for brightness in gains]
        terms = torch.stack([torch.ones_like(mean), mean, variance, *moved])
        sums.index_add_(1, place, terms.cpu().double())

    size, total, variance = sums[:3]
    variance = variance + sums[3:].square().sum(0) / ERROR_DRAWS
    lower, upper = beta_interval(
        total / size.clamp(min=1), variance / size.clamp(min=1) ** 2, level
    )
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
        attrs={"level": level},
    )


def _batches(cube: xr.DataArray, region: np.ndarray, size: int) -> Iterator[tuple[Tensor, Tensor]]:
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
