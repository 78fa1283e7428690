"""Mixing functions. In each, M holds the spectra that pure pixels show."""

import math

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import MAX_REFLECTANCE
from .base import Mixing, mlp, network_norm
from .unknown import Unknown


class LinearMixing(Mixing):
    """Linear mixing, y = Σ aₖ mₖ, for materials that lie side by side."""

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        return mix(a, M)


class BilinearMixing(Mixing):
    """Fan's model of light that meets two materials, with an unknown gain.

    A pixel is y = Σ aₖ mₖ + gain · Σ aⱼ aₖ mⱼ ⊙ mₖ. The second sum is over the pairs j < k, and ⊙
    multiplies band by band. The gain is the site `mixing_strength`.
    """

    def setup(self, start: Start) -> None:
        self.strength = _strength(start, start.gain, step=1)

    @property
    def gain(self) -> Tensor:
        """The fitted gain, which is 0 for linear mixing and 1 for Fan's model of reflectance."""
        return self.strength().squeeze()

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        linear = mix(a, M)
        return linear + self.strength() / 2 * (linear * linear - mix(a * a, M * M))


class PostNonlinearMixing(Mixing):
    """Linear mixing seen through a curve, y = g(Σ aₖ g⁻¹(mₖ)), with g(x) = x + b·x².

    The curvature b is the site `mixing_strength`.
    """

    def setup(self, start: Start) -> None:
        self.strength = _strength(start, torch.zeros(()), step=5)

    @property
    def b(self) -> Tensor:
        """The fitted curvature, which is 0 for linear mixing."""
        return self.strength().squeeze()

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        b = self.strength()
        x = mix(a, 2 * M / (1 + (1 + 4 * b * M).clamp(min=1e-3).sqrt()))
        return x + b * x**2


class HapkeMixing(Mixing):
    """Hapke's model of intimate mixtures, such as powders. It has nothing to learn.

    The single-scattering albedos mix linearly, and not the reflectances. The cube must hold
    reflectance from 0 to 1.

    Args:
        incidence: The angle of the light from the surface's normal, in degrees.
        emergence: The angle of the sensor from that normal, in degrees.

    Example:
        >>> net = idn.IDNet(3, mixing=idn.parts.HapkeMixing(incidence=45))
    """

    def __init__(self, incidence: float = 30.0, emergence: float = 0.0) -> None:
        super().__init__()
        cos_in, cos_out = (math.cos(math.radians(angle)) for angle in (incidence, emergence))
        self.sum, self.product = cos_in + cos_out, 4 * cos_in * cos_out

    def setup(self, start: Start) -> None:
        _check_reflectance("Hapke's model", start)

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        # With γ = √(1 − albedo), reflectance is (1 − γ²) / ((1 + 2γ cos i)(1 + 2γ cos e)).
        r = M.clamp(0, 0.999)
        lead = 1 + self.product * r
        gamma = ((self.sum * r) ** 2 + lead * (1 - r)).sqrt().sub(self.sum * r) / lead
        gamma = mix(a, gamma**2).sqrt()
        return (1 - gamma**2) / (1 + 2 * self.sum * gamma + self.product * gamma**2)


class KubelkaMunkMixing(Mixing):
    """Kubelka and Munk's model of opaque layers, such as paints and dyes. It has nothing to learn.

    What mixes linearly is the ratio of absorption to scattering, K / S = (1 − R)² / 2R. That takes
    all materials to scatter alike. The cube must hold reflectance R from 0 to 1.

    Example:
        >>> net = idn.IDNet(3, mixing=idn.parts.KubelkaMunkMixing())
    """

    def setup(self, start: Start) -> None:
        _check_reflectance("Kubelka and Munk's model", start)

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        r = M.clamp(0.005, 0.999)  # K / S has no bound near 0, where a varying spectrum may stray
        ratio = mix(a, (1 - r) ** 2 / (2 * r))
        return 1 / (1 + ratio + (ratio * (ratio + 2)).sqrt())


class NeuralMixing(Mixing):
    """The paper's mixing, y = Σ aₖ mₖ + μ(a, M), with a network μ.

    The setting `decoder_penalty` holds the network small.
    """

    peak: Tensor

    def setup(self, start: Start) -> None:
        n_endmembers, bands = start.spectra.shape
        self.network = mlp(n_endmembers * (bands + 1), n_endmembers * bands, bands, bands, bands)
        self.register_buffer("peak", start.peak.clone())

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        batch = np.broadcast_shapes(a.shape[:-2], M.shape[:-2])  # the one in torch imports SymPy
        inputs = [part.flatten(-2).expand(*batch, -1) for part in (a, M / self.peak)]
        return mix(a, M) + 0.1 * self.peak * self.network(torch.cat(inputs, -1))[..., None, :]

    def penalty(self) -> Tensor:
        return network_norm(self.network)


def _check_reflectance(model: str, start: Start) -> None:
    if start.peak > MAX_REFLECTANCE:
        raise InputError(
            f"{model} needs reflectance from 0 to 1, and the image reaches {start.peak:.3g}. "
            "Give the cube's scale factor."
        )


def _strength(start: Start, first: Tensor, step: float) -> Unknown:
    """At one sd of its prior, a product of two bright spectra outweighs the spectra themselves."""
    prior = dist.Normal(torch.zeros(1), 2 / start.peak).to_event(1)
    return Unknown("mixing_strength", prior, first[None], step / start.peak)


def mix(a: Tensor, M: Tensor) -> Tensor:
    """`a @ M`, without a copy of M for each pixel, or each draw, where they all share one."""
    for axis in -3, -4:
        if min(a.dim(), M.dim()) >= -axis and M.shape[axis] == 1:
            return (a.transpose(axis, -2) @ M).transpose(axis, -2)
    return a @ M
