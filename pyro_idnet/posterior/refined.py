"""Each pixel under the model itself, at the scene's modes, and then moved as the scene's draws are.

That is a cut: a pixel that is asked about does not inform the scene a second time.
"""

import torch
from torch import Tensor

from ..fitting.isolation import isolated, reseed
from ..parts import Parts
from .amortized import SPARE_DRAWS, Amortized
from .base import Estimate
from .sampling import solve
from .scene import SceneErrors


class Refined(Amortized):
    pixelwise, refined = False, True  # chains cost the same for a few pixels as for many

    def __init__(self, parts: Parts, seed: int) -> None:
        super().__init__(parts)
        self.seed = seed

    def alone(self, data: Tensor, draws: int) -> Tensor:
        return solve(self.parts, data, draws).draws

    def trades(self, data: Tensor) -> Tensor:
        return self.alone(data, SPARE_DRAWS)

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        """The pixels' own bytes choose the draws, so that the order of the blocks is no matter."""
        guess = super().estimate(data)
        with isolated(self.seed, self.parts.device, one_thread=False), torch.no_grad():
            reseed(data)
            found = solve(self.parts, data)
        mean, of_scene = found.mean, SceneErrors(self.parts).variance(data, guess.mean)
        variance = (found.variance + of_scene).minimum(mean * (1 - mean))
        moments = {"mean": mean, "alone": mean, "variance": variance, "carried": variance}
        return guess._replace(**moments, chained=found.chained, reliable=found.reliable)
