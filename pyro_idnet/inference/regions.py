"""The posterior of `region_model`, for many regions and materials at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..program.series import line_features


class SharedChange(NamedTuple):
    """A region's change, with the variance step (1 − own) / 2 plus that of (1 − own) × the line."""

    mean: Tensor  # (T, regions, C)
    own: Tensor  # (T, regions, C) the share of a date's residual from the line that is a step
    step: Tensor  # (regions, C) the learned variance of a step and an error together
    loadings: Tensor  # (2, T, regions, C) of the line, on two standard normals


def of_region(
    residuals: Tensor, noise: Tensor, size: Tensor, seen: Tensor, together: float
) -> tuple[Tensor, Tensor]:
    """From sums over the places seen to the whole region's. Neighbours share noise `together`."""
    count = seen.clamp(min=1)
    noise = (size / count) ** 2 * noise * (1 + together * (count - 1))
    return size * residuals / count, noise.clamp(min=1e-20).where(seen > 0, torch.inf)


def shared_change(years: Tensor, residuals: Tensor, noise: Tensor, size: Tensor) -> SharedChange:
    """The noise is infinite on a date that hid the region. `step` is by the method of moments."""
    line, step = line_features(years), torch.zeros_like(residuals[0])
    prior = torch.eye(2) / size.clamp(min=1)[..., None, None] ** 2
    for remaining in reversed(range(5)):
        precision = 1 / (noise + step)
        information = prior + torch.einsum("trc,ti,tj->rcij", precision, line, line)
        root = torch.linalg.inv_ex(torch.linalg.cholesky_ex(information).L).inverse
        loadings = torch.einsum("rcij,tj->itrc", root, line)
        fitted = (loadings * (loadings * precision * residuals).sum(1, keepdim=True)).sum(0)
        if remaining:
            excess = (precision**2 * ((residuals - fitted) ** 2 - noise)).nansum(0)
            step = (excess / (precision**2).sum(0)).nan_to_num().relu()
    own = step * precision / 2
    return SharedChange(fitted.lerp(residuals, own), own, step, loadings)
