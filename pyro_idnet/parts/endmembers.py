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


class DriftingEndmembers(LinearEndmembers):
    """Spectra that drift smoothly over the image, as a soil's moisture does.

    As in `LinearEndmembers`, mₖ = μₖ + uₖ Wₖ. But uₖ = √(1 − share) zₖ + √share fₖ(place), where z
    is the pixel's own, and f is a smooth field of unit variance. Its values at a grid of knots are
    the site `drift`. The part needs the covariates `row` and `column`, in any units, and its fit
    suits only the ground that it was made on.

    Args:
        knots: The number of knots along each side of the image. More follow a finer drift.
        share: The share of the spectra's variance that drifts, from 0 to below 1.

    Example:
        >>> import numpy as np
        >>> place = dict(zip(["row", "column"], np.indices(cube.shape[:2])))
        >>> net = idn.IDNet(3, endmembers=idn.parts.DriftingEndmembers())
        >>> result = net.fit(cube, covariates=place).unmix(cube, covariates=place)
    """

    extent: Tensor  # the first and the last place, of the rows and of the columns

    def __init__(self, knots: int = 4, share: float = 0.5) -> None:
        super().__init__()
        if knots < 1 or not 0 <= share < 1:
            raise InputError("A drift needs at least 1 knot, and a share from 0 to below 1.")
        self.knots, self.share = knots, share

    def setup(self, start: Start) -> None:
        super().setup(start)
        places = torch.cat([start.covariates["row"], start.covariates["column"]], 1)
        self.register_buffer("extent", torch.stack(places.aminmax(dim=0), 1), persistent=False)
        none = torch.zeros(self.knots**2, len(start.spectra) * len(self.origin))
        prior = dist.Normal(none, 1.0).to_event(2)
        self.drift = Unknown("drift", prior, none, LIBRARY_PACE) if none.numel() else None

    def forward(self, z: Tensor, row: Tensor, column: Tensor) -> Tensor:  # type: ignore[override]
        """Give each material's spectrum for its code and its place.

        Args:
            z: The pixels' own codes, as (..., P, H).
            row: Their places down the image, as (..., N, 1, 1).
            column: Their places across it, in the same shape.
        """
        if self.drift is None:
            return super().forward(z)
        down, across = map(self._nearness, (row, column), self.extent)
        weights = (down[..., None] * across[..., None, :]).flatten(-2)
        field = (weights[..., None, :] @ self.drift())[..., 0, :].unflatten(-1, z.shape[-2:])
        return super().forward((1 - self.share) ** 0.5 * z + self.share**0.5 * as_spectra(field))

    def _nearness(self, place: Tensor, extent: Tensor) -> Tensor:
        """To each knot along one axis, as a vector of unit length."""
        first, last = extent
        steps = self.knots * (place - first) / (last - first).clamp(min=1e-30) - 0.5
        knots = torch.arange(self.knots, device=place.device)
        return (-2 * (steps.clamp(-1, self.knots) - knots) ** 2).softmax(-1).sqrt()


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
