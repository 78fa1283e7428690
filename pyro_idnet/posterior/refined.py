"""Each pixel under the model itself, at the scene's modes, and then moved as the scene's draws are.

That is a cut: a pixel that is asked about does not inform the scene a second time.
"""

import torch
from torch import Tensor

from ..fitting.isolation import isolated, reseed
from ..parts import Parts
from ..parts.distributions import choice
from ..parts.presence import face_of
from ..parts.sites import Values, scenes
from ..program import traces
from ..thresholds import REFINING_DRAWS, SUMMARY_DRAWS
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

    def others(self, data: Tensor, known: Values) -> Values:
        """A network guesses at a user's latents, so each is picked among several by its weight."""
        names = self.parts.autoguide.pixel.keys() - known.keys()
        if not names:
            return {}
        draws, tries = len(known["a"]), min(REFINING_DRAWS)
        step, found = max(1, traces.batch_size(self.parts, tries) // len(data)), []
        for some in torch.arange(draws, device=data.device).split(step):
            repeated = {name: x[some].repeat_interleave(tries, 0) for name, x in known.items()}
            p, q = traces.run(self.parts, data, len(some) * tries, repeated, scenes)
            weights = traces.log_weights(p, q).nan_to_num(-1e30, -1e30, -1e30)
            pick = choice(weights.view(len(some), tries, -1).mT)
            pick += tries * torch.arange(len(some), device=data.device)[:, None]
            pixel, drawn = torch.arange(len(data), device=data.device), traces.values(p)
            found.append({name: drawn[name][pick, pixel] for name in names})
        return {name: torch.cat([batch[name] for batch in found]) for name in names}

    def trades(self, data: Tensor) -> Tensor:
        return self.alone(data, SPARE_DRAWS)

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        """The pixels' own bytes choose the draws, so that the order of the blocks is no matter."""
        guess = super().estimate(data)
        with isolated(self.seed, self.parts.device, one_thread=False), torch.no_grad():
            reseed(data)
            counted = max(SUMMARY_DRAWS, traces.BATCH_VALUES // (16 * len(data)))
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
