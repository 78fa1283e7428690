"""How well each mixing function predicts the pixels, where a library's classes vary."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..endmembers import Start
from ..parts import Mixing
from ..parts.distributions import Dirichlet
from ..thresholds import LIBRARY_SCALE_RANGE, MIN_RELATIVE_NOISE, TRIAL_PIXELS


@torch.no_grad()
def prior_distances(
    mixings: Mapping[str, Mixing], start: Start, pixels: Tensor
) -> dict[str, float]:
    """The typical squared distance from a pixel to the nearest of many drawn from the prior.

    That is a nearest-neighbour estimate of the evidence, which is higher where this is lower. Least
    squares would not do, since many members can fit a pixel under any function.
    """
    P, y, size = len(start.spectra), pixels[: TRIAL_PIXELS // 2], TRIAL_PIXELS
    classes = [start.members[start.classes == k] for k in range(P)]
    power = y.square().sum(1)
    nearest = {name: power for name in mixings}
    with torch.random.fork_rng([]):  # the fit draws the same numbers, whatever was tried
        for total in [1, 1, 3, P] * 2:  # from a few materials in a pixel to all of them
            a = Dirichlet(torch.full((size, 1, P), total / P)).sample()
            M = torch.stack([c[torch.randint(len(c), (size,))] for c in classes], 1)
            for name, mixing in mixings.items():
                drawn = mixing(a, M)[:, 0]
                overlap, length = y @ drawn.T, drawn.square().sum(1).clamp(min=1e-30)
                light = (overlap / length).clamp(*LIBRARY_SCALE_RANGE)
                distance = power[:, None] - light * (2 * overlap - light * length)
                nearest[name] = nearest[name].minimum(distance.amin(1))
    floor = MIN_RELATIVE_NOISE**2 * power.mean()
    return {name: float(x.maximum(floor).log().mean().exp()) for name, x in nearest.items()}
