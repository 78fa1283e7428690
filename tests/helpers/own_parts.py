"""Parts of a user's own, as they were written for the first release. Leave them as they are."""

import pyro
import pyro.distributions as dist
import torch
from torch import nn

import pyro_idnet as idn


class Favouring(idn.parts.Prior):
    """Reads `self.count`."""

    def setup(self, start):
        super().setup(start)
        self.log_alpha = nn.Parameter(torch.linspace(-0.5, 0, self.count))

    def forward(self):
        return dist.Dirichlet(self.log_alpha.exp())


class Veiled(idn.parts.Mixing):
    """Adds a latent for the scene and one for each pixel, and reads `start.doubt`."""

    def setup(self, start):
        self.register_buffer("sd", 0.02 + start.doubt.square().sum().sqrt()[None] / 100)

    def forward(self, a, M):
        with idn.scene_wide():
            haze = pyro.sample("haze", dist.Normal(0.0, self.sd).to_event(1))
        glint = pyro.sample("glint", dist.HalfNormal(self.sd / 4).to_event(1))
        return a @ M + haze + glint


class CodesThenShares(idn.parts.Encoder):
    """Asks for the paper's guide."""

    codes_first = True

    def setup(self, start):
        self.shape = start.variability.shape[:2]
        self.to_codes = nn.Linear(len(start.centre), self.shape.numel())
        self.log_certainty = nn.Parameter(torch.tensor(4.0))

    def codes(self, y):
        return dist.Normal(self.to_codes(y[..., 0, :]).unflatten(-1, self.shape), 0.5).to_event(1)

    def forward(self, y, M):
        shares = y @ M.mT @ torch.linalg.inv(M @ M.mT)
        return dist.Dirichlet(self.log_certainty.exp() * shares.relu() + 0.5)
