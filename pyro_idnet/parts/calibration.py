"""How one date's image differs from another's, where the ground is the same."""

from typing import NamedTuple

import pyro.distributions as dist
import torch
from scipy.special import eval_legendre
from torch import Tensor
from torch.nn.functional import normalize

from ..errors import InputError
from ..thresholds import GAP_SHAPES
from .base import Part


class Shapes(NamedTuple):
    """What the sites of the same names are the weights of."""

    gain: Tensor  # (G, L) in the log
    band_gain: Tensor  # (B, L) likewise
    offset: Tensor  # (G, L)
    look: Tensor  # (R, P, L), which the site `season` moves too


class Calibration(Part):
    """The prior of what each date does to the spectra: a gain, an offset and each material's look.

    On date t, a pixel that is y on the typical date reads::

        exp(gain + band_gain) ⊙ (y + Σₖ aₖ (lookₖ + Σ_f φ_f(t) seasonₖ_f + t ageingₖ)) + offset

    All but `band_gain` are smooth curves over the bands. A look also has a smaller rough part, and
    may follow the material's variability. The φ are the year's first two harmonics.

    Some of this looks like a change of the fractions in every place. So the model has that too,
    as a *transfer* between the materials on each date and a slow one. They are never taken out of
    the pixels, and the larger they are, the less the places that seem stable can tell. All the
    sizes are learned from the stack. Give the part to `IDNet.series` or `IDNet.change`.

    Args:
        gain: The prior median of the gain's size. 0 switches a term off.
        band_gain: The same for a gain of each band, or of each of 24 stretches of many bands.
        offset: The same for the offset, as a share of the mean spectrum.
        look: The same for a material's look on one date, as a share of its spectrum.
        season: The same for the part of that look which returns each year, and for its ageing.
        transfer: The same for the transfers, as a fraction.

    Example:
        >>> exact = idn.parts.Calibration(0, 0, 0, 0, 0)
        >>> net.change(cube, cube, calibration=exact).change.shape
        (24, 24, 3)
    """

    def __init__(
        self,
        gain: float = 0.02,
        band_gain: float = 0.005,
        offset: float = 0.005,
        look: float = 0.005,
        season: float = 0.01,
        transfer: float = 0.1,
    ) -> None:
        super().__init__()
        self.medians = gain, band_gain, offset, look, transfer, season, season, transfer
        if not min(self.medians) >= 0:
            raise InputError("The sizes of a calibration can't be negative.")

    def forward(self) -> dist.LogNormal:
        """Give the prior of the sizes: a date's five, then the season, ageing and slow transfer."""
        medians = torch.tensor(self.medians, dtype=torch.float64)
        return dist.LogNormal(medians.clamp(min=1e-20).log(), 1.5)

    def shapes(self, spectra: Tensor, variability: Tensor, positions: Tensor) -> Shapes:
        """Give the shapes of each term, at a size of 1.

        Args:
            spectra: The (P, L) spectra of the materials on the typical date.
            variability: The (P, H, L) directions in which they vary from place to place.
            positions: The (L,) wavelengths of the bands, or their order.
        """
        place = (positions - positions.min()) / (positions.max() - positions.min()).clamp(min=1e-9)
        degrees = torch.arange(GAP_SHAPES)[:, None]
        curves = torch.as_tensor(eval_legendre(degrees.numpy(), 2 * place.numpy() - 1))
        curves = (curves * 0.6**degrees).to(spectra)
        own = variability[:, : len(curves)]
        own = normalize(own.flatten(1)).view_as(own) * spectra.norm(dim=1)[:, None, None]
        # What the smooth shapes missed of a look would pass for a change of the fractions.
        rough = 0.3 * _hats(len(place), 12).to(spectra)
        looks = torch.cat([spectra[:, None] * torch.cat([curves, rough]), own], 1)
        each = torch.eye(len(spectra)).to(spectra)[:, None, :, None] * looks[:, :, None]
        offset, hats = spectra.square().mean().sqrt() * curves, _hats(len(place), 24).to(spectra)
        return Shapes(curves, hats, offset, each.flatten(0, 1))

    def seasons(self, years: Tensor) -> Tensor:
        """Give the (T, F) features φ, whose squares sum to 1 on each date.

        Args:
            years: The (T,) dates in years. Whole numbers are New Year's Days.
        """
        angles = 2 * torch.pi * years[:, None] * years.new_tensor([1, 2])
        weights = years.new_tensor([0.8, 0.2]).sqrt()
        return torch.cat([weights * angles.cos(), weights * angles.sin()], 1)

    def drifts(self, years: Tensor) -> Tensor:
        """Give the (T, F) features of the slow transfer: a line, two bends and the year's cycle.

        The looks age along the first.

        Args:
            years: The dates, as for `seasons`.
        """
        place, angle = 2 * (years - years[0]) / (years[-1] - years[0]) - 1, 2 * torch.pi * years
        return torch.stack([place, place**2 / 2, place**3 / 2, angle.cos() / 2, angle.sin() / 2], 1)


def _hats(bands: int, most: int) -> Tensor:
    """(knots, bands) triangles that sum to 1, one for each band unless those are too many."""
    knots = min(bands, most)
    return (1 - (torch.linspace(0, knots - 1, bands) - torch.arange(knots)[:, None]).abs()).relu()
