"""The Gaussian from which a fitted model guesses at missing bands."""

import torch
from torch import Tensor

from ..data.missing import of_complete
from ..parts import Parts
from ..program import traces
from ..program.simulation import simulate
from ..seeding import seeded
from ..thresholds import TRIAL_PIXELS


@torch.no_grad()
def learn_guesses(parts: Parts, *images: Tensor) -> None:
    """Real pixels show what the model lacks, and simulated ones what those pixels happen to."""
    with seeded(0, parts.device):
        drawn = simulate(parts, 1, 2 * TRIAL_PIXELS, traces.scene_medians(parts))["y"][0, :, 0]
        pixels = torch.cat([drawn, *(y[: 4 * TRIAL_PIXELS, : parts.bands] for y in images)])
        # Heavy tails are no pattern.
        reach = 10 * pixels.abs().amax(1).nanmedian()
        pixels = pixels.nan_to_num().clamp(-reach, reach)
        parts.guesses.follow(of_complete(pixels.cpu(), parts.noise.sd().cpu().expand(parts.bands)))
