"""The module that takes spikes out of the pixels."""

import pyro
from torch import Tensor, nn

from ..data.spikes import spikes

SPIKES_SITE = "found_spikes"


class Spikes(nn.Module):
    """What a pixel holds in a few wild bands, beyond what its other bands predict.

    Each is told from the image's own covariance, and is cut off from the mixing model. A wild band
    so says nothing of the abundances. The module is on if the fitted pixels had a spike.
    """

    ordinary: Tensor

    def __init__(self, ordinary: Tensor) -> None:
        super().__init__()
        self.on = len(ordinary) > 0
        self.register_buffer("ordinary", ordinary.clone(), persistent=False)

    def found(self, y: Tensor) -> Tensor:
        return spikes(y.detach().reshape(-1, y.shape[-1]), self.ordinary).view_as(y)

    def forward(self, y: Tensor) -> Tensor | float:
        if not self.on:
            return 0.0
        return pyro.deterministic(SPIKES_SITE, self.found(y)[..., None, :], event_dim=1)
