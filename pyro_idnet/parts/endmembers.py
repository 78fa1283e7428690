"""Endmember models: how a material's spectrum depends on its code z."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import (
    BLEND_CONCENTRATION,
    BLEND_MEMBERS,
    BLEND_SD,
    BLENDS,
    LIBRARY_PACE,
    MAX_LIBRARY_MISFIT,
)
from .base import Endmembers, StackedMLP, as_spectra, spectra_unknown
from .distributions import Dirichlet, Normal, NormalMixture
from .unknown import Unknown


class LinearEndmembers(Endmembers):
    """Spectra that vary linearly with their codes, as mₖ = μₖ + zₖ Wₖ for each material k.

    The slopes Wₖ are the start's. The means μₖ are the site `spectra`, whose wide prior is centred
    on the start's, unless a library gave them. Where the image shows no variability, z has no
    dimensions and the spectra are fixed.

    A library is evidence, and not the truth. Each of its means has a smooth gain of its own, the
    site `library_correction`, whose prior is as wide as the library visibly misses the image. It
    is held at 0 where that is under 2%, since the model's own error would then steer it. A library
    that lies off the image's band axis is also moved by the site `library_shift`, in bands.

    Where they vary, the means are held on those of the pure pixels. That is a cut: mixed pixels
    would pull them outwards, since a wider simplex also takes up what the model lacks.
    """

    first: Tensor
    learned: Tensor
    first_alignment: Tensor
    gains: Tensor

    def setup(self, start: Start) -> None:
        super().setup(start)
        self.register_buffer("first", torch.cat([start.spectra[:, None], start.variability], 1))
        self.register_buffer("learned", start.learned[:, None] > 0, persistent=False)
        held, self.partly_known = len(self.origin) > 0, not start.learned.all()
        known = not start.learned.any()
        self.spectra = None if known else spectra_unknown("spectra", start.spectra, start, held)
        self.correction = self.alignment = None
        if len(start.correction):
            none = torch.zeros(len(start.spectra), len(start.correction))
            prior = dist.Normal(none, 1.0).to_event(2)
            suits = bool(start.correction.norm(dim=0).mean() <= MAX_LIBRARY_MISFIT)
            self.correction = Unknown("library_correction", prior, none, LIBRARY_PACE, held=suits)
            self.register_buffer("gains", start.correction.clone(), persistent=False)
        if len(start.shift):
            prior = dist.Normal(start.shift, 1.0).to_event(1)
            self.alignment = Unknown("library_shift", prior, start.shift, step=0.1)
            self.register_buffer("first_alignment", start.shift.clone(), persistent=False)

    def forward(self, z: Tensor) -> Tensor:
        mean, slopes = self.first[:, 0], self.first[:, 1:]
        if self.spectra is not None:
            drawn = as_spectra(self.spectra())
            mean = drawn.where(self.learned, mean) if self.partly_known else drawn
        if self.correction is not None:
            mean = mean * (1 + as_spectra(self.correction()) @ self.gains)
        if self.alignment is not None:  # to first order, since the start has all but aligned them
            mean = (
                mean - (self.alignment() - self.first_alignment) * torch.gradient(mean, dim=-1)[0]
            )
        return mean + torch.einsum("...ph,phl->...pl", z, slopes) if len(self.origin) else mean


class BlendedEndmembers(LinearEndmembers):
    """Spectra for a library's classes of many shapes, each near a blend of a few members.

    As in `LinearEndmembers`, mₖ = μₖ + zₖ Wₖ. But p(zₖ) is a mixture with one narrow Gaussian at
    each of many random blends. One wide Gaussian over tile, zinc and asphalt would also hold
    spectra that are none of them, such as grass. It needs a library.
    """

    centres: Tensor  # (P, C, H) the code of each blend
    ingredients: Tensor  # (P, C, 3) the members of its class that it is made from

    def setup(self, start: Start) -> None:
        if not start.has_library:
            raise InputError("BlendedEndmembers blends known spectra. Give fit a library.")
        super().setup(start)
        shape = BLENDS, BLEND_MEMBERS
        centres, ingredients = [], []
        for k, (mean, slopes) in enumerate(zip(start.spectra, start.variability, strict=True)):
            members = start.members[start.classes == k]
            codes = (members - mean) @ torch.linalg.pinv(
                slopes, atol=1e-6 * float(mean.norm()), rtol=1e-4
            )
            picks = torch.randint(len(members), shape)
            picks[:, 0] = torch.arange(BLENDS) % len(members)  # each member leads as many blends
            shares = Dirichlet(torch.full(shape, BLEND_CONCENTRATION)).sample()
            centres.append((shares.sort(descending=True).values[..., None] * codes[picks]).sum(1))
            ingredients.append(picks)
        self.register_buffer("centres", torch.stack(centres))
        self.register_buffer("ingredients", torch.stack(ingredients))

    def codes(self) -> dist.TorchDistribution | Tensor:
        return NormalMixture(self.centres, BLEND_SD) if len(self.origin) else self.origin

    def forget(self, hidden: list[Tensor]) -> None:
        """Repeat other blends in place of those that hold hidden members, if any others remain.

        Args:
            hidden: For each class, a boolean mask of the members to hide.
        """
        for centres, ingredients, mask in zip(self.centres, self.ingredients, hidden, strict=True):
            if len(kept := centres[~mask[ingredients].any(1)]):
                centres.copy_(kept.repeat(BLENDS // len(kept) + 1, 1)[: len(centres)])


class NeuralEndmembers(Endmembers):
    """The paper's spectra, mₖ ~ N(μₖ(zₖ), σₖ²), with one network μₖ for each material k.

    Args:
        dimensions: H, the number of values in a code.
    """

    peak: Tensor

    def __init__(self, dimensions: int = 2) -> None:
        super().__init__()
        self.set_dimensions(dimensions)

    def setup(self, start: Start) -> None:
        (n_endmembers, bands), latent = start.spectra.shape, len(self.origin)
        sizes = (
            latent,
            max(math.ceil(bands / 10), latent + 1),
            max(math.ceil(bands / 4), latent + 2) + 3,
            math.ceil(1.2 * bands) + 5,
            bands,
        )
        self.network = StackedMLP(n_endmembers, *sizes)
        self.register_buffer("peak", 1.1 * start.peak)
        self.network.biases[-1].data = (start.spectra / self.peak).logit(1e-3)[:, None]
        self.log_sd = nn.Parameter(torch.full((n_endmembers, 1), math.log(0.1)))

    def forward(self, z: Tensor) -> dist.TorchDistribution:
        mean = self.network(z).sigmoid()
        return Normal(self.peak * mean, self.peak * self.log_sd.exp()).to_event(1)
