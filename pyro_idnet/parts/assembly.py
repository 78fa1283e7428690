"""The parts of one model, held together."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..endmembers.aliases import formerly
from .autoguide import AutoGuide
from .base import Encoder, Endmembers, Mixing, Noise, Prior
from .covariates import Covariates, given
from .discrepancy import Discrepancy
from .gap import Brightness, Gap, GapPosterior
from .scene import Illumination, SharedError
from .sites import Values, conditioned
from .spatial import SpatialPrior
from .survey import Survey


@formerly(count="n_endmembers", added="autoguide")
class Parts(nn.Module):
    """A method's `own` holds values for covariates, and for the latents of a user's parts."""

    def __init__(
        self,
        start: Start,
        prior: Prior,
        endmembers: Endmembers,
        mixing: Mixing,
        noise: Noise,
        encoder: Encoder,
        label_discrepancy: Discrepancy | None = None,
        spatial_prior: SpatialPrior | None = None,
    ) -> None:
        super().__init__()
        self.n_endmembers, self.bands = start.spectra.shape
        self.prior, self.endmembers, self.mixing = prior, endmembers, mixing
        self.noise, self.encoder = noise, encoder
        self.survey = Survey(label_discrepancy or Discrepancy())
        self.spatial_prior = spatial_prior or SpatialPrior()
        for part in prior, endmembers, mixing, noise, encoder, self.label_discrepancy:
            part.setup(start)
        self.spatial_prior.setup(start)
        self.illumination = Illumination(start)
        self.gap, self.brightness = Gap(start), Brightness(start)
        self.shared_error = SharedError(self.n_endmembers, self.bands)
        self.autoguide, self.covariates = AutoGuide(), Covariates(start)
        self.observed: frozenset[str] = frozenset()  # the `obs=` sites and factors within parts

    @property
    def device(self) -> torch.device:
        return self.endmembers.origin.device

    @property
    def label_discrepancy(self) -> Discrepancy:
        return self.survey.discrepancy

    def given(self, covariates: Values) -> list[Callable[..., Any]]:
        """The prior, endmembers, mixing and noise, each with the covariates that it names."""
        return [
            given(x, covariates) for x in (self.prior, self.endmembers, self.mixing, self.noise)
        ]

    def typical(self) -> Values:
        """`own` for no one pixel: medians of the covariates, and of the latents of user's parts."""
        return self.autoguide.medians() | self.covariates.named()

    def unlabelled(self) -> "Parts":
        """The same parts, without what labels have added."""
        mixing_alone = copy.copy(self)
        mixing_alone._modules = self._modules | {"survey": Survey(self.label_discrepancy)}
        return mixing_alone

    def gap_posterior(self) -> GapPosterior:
        return GapPosterior(self.gap, self.noise)

    def decode(self, z: Tensor, own: Values) -> Tensor:
        """The mean of p(M | Z)."""
        M = conditioned(
            own, self.endmembers, z.expand(self.n_endmembers, -1) if z.dim() == 1 else z
        )
        return M if isinstance(M, Tensor) else M.mean

    def spectra(self, own: Values) -> Tensor:
        """The spectra at z = 0."""
        return self.decode(self.endmembers.origin, own)

    def slopes(self, own: Values) -> Tensor:
        """(P, H, L): how far each spectrum moves for one sd along each dimension of its code."""
        dimensions = len(self.endmembers.origin)
        if not dimensions:
            return self.endmembers.origin.new_zeros(self.n_endmembers, 0, self.bands)
        # The leading axis stays clear of those that a part's own latents bring.
        steps = torch.ones_like(self.endmembers.origin).diag()[:, None, None, None]
        steps = steps.expand(-1, 1, 1, self.n_endmembers, -1)
        change = self.decode(steps, own) - self.decode(-steps, own)
        return change.mean((1, 2)).transpose(0, 1) / 2
