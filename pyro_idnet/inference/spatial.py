"""An optional spatial prior: a pixel's abundances lie near the mean of its neighbours'.

Their spread about that mean ā is `roughness` × Σ ā(1 − ā), which the fit measures. In a scene
with no spatial structure it is so wide that nothing changes.
"""

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from ..parts import Parts
from ..program.guides import guide_for
from ..thresholds import MAX_ROUGHNESS_PIXELS, MIN_ROUGHNESS, SHARED_ERROR_VARIANCE
from .moments import batch_size

WEIGHTS = [[0.5, 1.0, 0.5], [1.0, 0.0, 1.0], [0.5, 1.0, 0.5]]


def roughness(parts: Parts, pixels: Tensor, around: Tensor) -> float:
    """How far pixels differ from their neighbours, beyond what their own errors explain."""
    guide, scatter, room = guide_for(parts), 0.0, 0.0
    for y, nearby in zip(
        *(rows[:MAX_ROUGHNESS_PIXELS].split(batch_size(parts)) for rows in (pixels, around)),
        strict=True,
    ):
        (mean, variance, _), centre = guide.moments(y), guide.moments(nearby)[0]
        scatter += float(((mean - centre) ** 2 - variance).sum())
        room += float((centre * (1 - centre)).sum())
    return max(MIN_ROUGHNESS, scatter / room)


def smooth(mean: Tensor, variance: Tensor, roughness: float) -> tuple[Tensor, Tensor]:
    """Weigh (rows, columns, P) posteriors against the prior that their neighbours give."""
    valid = mean[..., :1].isfinite()
    maps = torch.cat([valid.float(), mean, variance], -1).nan_to_num().permute(2, 0, 1)
    sums = conv2d(maps[:, None], maps.new_tensor(WEIGHTS)[None, None], padding=1)[:, 0].permute(
        1, 2, 0
    )
    neighbours = sums[..., :1]
    centre, centre_variance = (sums[..., 1:] / neighbours.clamp(min=0.1)).chunk(2, -1)
    prior = roughness * centre * (1 - centre) + SHARED_ERROR_VARIANCE * centre_variance
    prior = prior.sum(-1, keepdim=True)
    own = variance.sum(-1, keepdim=True)
    weight = own / (own + prior) * (neighbours > 0)
    return mean.lerp(centre, weight), variance * (1 - (1 - SHARED_ERROR_VARIANCE) * weight)
