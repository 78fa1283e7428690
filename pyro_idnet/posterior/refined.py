"""Each pixel under the model itself, at the scene's modes, and then moved as the scene's draws are.

That is a cut: a pixel that is asked about does not inform the scene a second time.
"""

import torch
from torch import Tensor

from ..fitting.isolation import isolated, reseed
from ..parts import Parts
from ..parts.presence import face_of
from ..program.traces import BATCH_VALUES
from .amortized import SPARE_DRAWS, Amortized
from .base import Estimate
from .sampling import Solution, solve
from .scene import SceneErrors


class Refined(Amortized):
    pixelwise, refined = False, True  # chains cost the same for a few pixels as for many

    def __init__(self, parts: Parts, seed: int) -> None:
        super().__init__(parts)
        self.seed = seed

    def solve(self, data: Tensor, draws: int) -> Solution:
        return solve(self.parts, data, draws)

    def alone(self, data: Tensor, draws: int) -> Tensor:
        return self.solve(data, draws).draws

    def trades(self, data: Tensor) -> Tensor:
        return self.alone(data, SPARE_DRAWS)

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        """The pixels' own bytes choose the draws, so that the order of the blocks is no matter."""
        guess = super().estimate(data)
        with isolated(self.seed, self.parts.device, one_thread=False), torch.no_grad():
            reseed(data)
            counted = max(2 * SPARE_DRAWS, BATCH_VALUES // (16 * len(data)))
            found = self.solve(data, counted if self.parts.has_zeros else 1)
        if self.parts.has_zeros:
            face = face_of(found.draws, self.parts.states.faces).T
            counts = torch.zeros_like(guess.faces).scatter_add(
                1, face, torch.ones_like(face).float()
            )
            guess = guess._replace(faces=counts / counted)
        mean, of_scene = found.mean, SceneErrors(self.parts).variance(data, guess.mean)
        variance = (found.variance + of_scene).minimum(mean * (1 - mean))
        moments = {"mean": mean, "alone": mean, "variance": variance, "carried": variance}
        return guess._replace(**moments, chained=found.chained, reliable=found.reliable)
