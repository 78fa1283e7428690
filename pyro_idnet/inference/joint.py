"""Draws of the abundances of a whole window, in which neighbours err together."""

from itertools import islice

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import Values
from ..program.guides import guide_for
from .correlation import smooth_rows
from .moments import abundance_moments
from .spatial import Field

BATCH_VALUES = 2**22


@torch.no_grad()
def joint_abundances(
    parts: Parts, data: Tensor, valid: Tensor, scene: Values, draws: int, spatial: bool
) -> Tensor | None:
    """(draws, N, P), or None if the guide's own draws will do. Each pixel keeps its marginal."""
    guide, prior, P = guide_for(parts, final=True), parts.spatial_prior, parts.n_endmembers
    if not spatial and not guide.takes_noise(data):
        return None
    shared = float(prior.shared) if valid.shape[1] > 1 else 0.0  # a list has no neighbours
    noise = torch.randn(len(data), draws * 2 * P)
    if shared:
        rows = islice(
            smooth_rows(valid.shape[1], noise.shape[1], float(prior.persistence)), len(valid)
        )
        for own, row, there in zip(
            noise.split(valid.sum(1).tolist()), rows, valid.cpu(), strict=True
        ):
            own.mul_((1 - shared) ** 0.5).add_(shared**0.5 * row[there])
    step = max(1, BATCH_VALUES // (max(draws, 1024) * max(P * P, parts.bands)))
    batches = zip(data.split(step), noise.unflatten(1, (draws, -1)).split(step), strict=True)
    a = torch.cat([guide.abundances(y, scene, x.transpose(0, 1).to(y)) for y, x in batches], 1)
    if not spatial:
        return a
    field = Field(prior, *abundance_moments(parts, data), valid)
    return torch.cat([field.draws(x) for x in a.split(max(2, BATCH_VALUES // (valid.numel() * P)))])
