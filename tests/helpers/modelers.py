"""Parts as modelers write them, and small scenes whose posterior is known exactly."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import softmax
from torch import nn

import pyro_idnet as idn

PLAIN = {"library_gap": False, "illumination": False, "nonlinear": False, "device": "cpu"}
PLACES = np.linspace(0, 1, 16)
SPECTRA = 0.1 + 0.5 * np.exp(-0.5 * ((PLACES - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2)
COVERS = np.array([[6.0, 1, 1], [1, 3, 3]])


def pixels(a, sd, rng):
    return (a @ SPECTRA + rng.normal(0, sd, (*a.shape[:-1], len(PLACES)))).astype("f4")


def weights(y, means, sd):
    """(N, draws) each pixel's posterior over draws from the prior. A NaN doesn't count."""
    seen, y = np.isfinite(y), np.nan_to_num(y).astype(float)
    return softmax((y @ means.T - seen @ means.T**2 / 2) / sd**2, 1)


def moments(weight, values):
    mean = weight @ values
    return mean, np.sqrt((weight @ values**2 - mean**2).clip(1e-12))


def departures(result, mean, sd, name="abundance"):
    """The typical error of a result's means in exact sds, and the typical ratio of its sds."""
    found, found_sd = (result[name + end].values.reshape(mean.shape) for end in ("", "_sd"))
    return np.sqrt(np.mean(((found - mean) / sd) ** 2)), np.median(found_sd / sd)


class Known(idn.parts.Noise):
    def __init__(self, sd):
        super().__init__()
        self.known = sd

    def sd(self):
        return torch.full_like(self.first_sd, self.known)

    def forward(self, mean):
        return dist.Normal(mean, self.sd()).to_event(1)


class Masked(Known):
    def forward(self, mean, good):
        return dist.Normal(mean, self.sd()).mask(good > 0).to_event(1)


class Covers(idn.parts.Prior):
    """Each pixel is of one of two kinds of cover."""

    def setup(self, start):
        super().setup(start)
        self.register_buffer("alpha", torch.tensor(COVERS).float())
        self.register_buffer("shares", torch.tensor([0.3, 0.7]))

    def forward(self):
        return dist.Dirichlet(self.alpha[pyro.sample("cover", dist.Categorical(self.shares))])


class Glint(idn.parts.Mixing):
    def forward(self, a, M):
        return a @ M + pyro.sample("glint", dist.Normal(a.new_zeros(1), 0.05).to_event(1))


class Lines(idn.parts.Mixing):
    """Each flight line has an offset of its own."""

    def forward(self, a, M, line):
        with idn.group_wide(line, 4):
            offset = pyro.sample("offset", dist.Normal(a.new_zeros(1), 0.05).to_event(1))
        return a @ M + offset


class Flow(idn.parts.Encoder):
    """Its distribution has neither a mean nor a variance."""

    def setup(self, start):
        self.register_buffer("centre", start.centre.clone())
        self.register_buffer("projection", start.projection.clone())
        sizes = len(start.axes), 2 * len(start.spectra) - 2
        self.network = nn.Sequential(nn.Linear(sizes[0], 64), nn.SiLU(), nn.Linear(64, sizes[1]))

    def forward(self, y, M):
        loc, log_sd = self.network((y - self.centre) @ self.projection).chunk(2, -1)
        base = dist.Normal(loc, (log_sd - 1).exp()).to_event(1)
        return dist.TransformedDistribution(base, dist.transforms.StickBreakingTransform())
