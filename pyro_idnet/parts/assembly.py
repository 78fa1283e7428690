"""The parts of one model, held together."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..endmembers.aliases import formerly
from ..errors import InputError
from .autoguide import AutoGuide
from .base import Encoder, Endmembers, Mixing, Noise, Prior, SpectraPrior
from .covariates import PREFIX, SEEN, Covariates, given
from .discrepancy import Discrepancy
from .endmembers import LinearEndmembers
from .gap import Brightness, Gap, GapPosterior, SeenGapPosterior
from .grouping import ForEachGroup
from .missing import Guesses
from .scene import Illumination, SharedError
from .sites import Values, conditioned
from .spatial import SpatialPrior
from .spectra import spectra_site
from .spikes import Spikes
from .states import States
from .survey import Survey
from .unknown import Unknown, unknowns


@formerly(count="n_endmembers", added="autoguide")
class Parts(nn.Module):
    """The parts of one model, held together as a torch module. `net.parts` is the fitted one.

    The fit builds it, and calls each part's `setup`. The parts are its attributes, under the names
    of these arguments.

    Args:
        start: The first estimates that each `setup` is given.
        prior: The prior of the abundances.
        endmembers: The model of the spectra.
        mixing: The mixing function.
        noise: The model of the noise.
        encoder: The guide's posterior of the abundances.
        label_discrepancy: How labelled fractions differ from abundances. None is `Discrepancy()`.
        spatial_prior: What ties a pixel to its neighbours. None is `SpatialPrior()`.
        spectra_prior: The prior of the mean spectra. None is the wide one of `LinearEndmembers`.

    Attributes:
        n_endmembers: The number of materials, P.
        bands: The number of bands, L.
        autoguide: The guide of the latents that your own parts sample.
        sites: The `Unknown` of each scene-wide site by its name, your own parts' too.

    Example:
        >>> net.parts.noise.sd().shape
        torch.Size([40])
    """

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
        spectra_prior: SpectraPrior | None = None,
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
        self.spectra_prior = spectra_prior
        if spectra_prior is not None:
            if not isinstance(endmembers, LinearEndmembers):
                raise InputError(
                    f"{type(endmembers).__name__} has no site `spectra` for a spectra_prior to be "
                    "the prior of. Give endmembers=LinearEndmembers(), or a subclass of it."
                )
            endmembers.spectra = spectra_site(spectra_prior, start, len(endmembers.origin) > 0)
            endmembers.partly_known = False
        self.illumination = Illumination(start)
        self.gap, self.brightness = Gap(start), Brightness(start)
        self.spikes, self.guesses = Spikes(start.ordinary), Guesses()
        self.shared_error = SharedError(
            start, needs_offset=not isinstance(endmembers, LinearEndmembers)
        )
        self.autoguide, self.covariates = AutoGuide(), Covariates(start)
        self.states = States()
        self.observed: frozenset[str] = frozenset()  # the `obs=` sites and factors within parts
        self.sites: dict[str, Unknown] = {}
        self.effective_pixels = 1  # what the fitted pixels count for, against those sites' priors

    @property
    def device(self) -> torch.device:
        """The device that the parts are on."""
        return self.endmembers.origin.device

    @property
    def has_zeros(self) -> bool:
        """Whether the prior lets a material be wholly absent."""
        return len(self.states.faces) > 0

    @property
    def has_groups(self) -> bool:
        """Whether a part has a latent for each group of pixels."""
        return any(isinstance(u.prior, ForEachGroup) for u in self.autoguide.scene.values())

    @property
    def label_discrepancy(self) -> Discrepancy:
        """The part for how labelled fractions differ from the abundances."""
        return self.survey.discrepancy

    def rows(self, data: Any) -> Tensor:
        """Give pixels as the model and the guide take them, on the parts' device.

        Args:
            data: A row for each pixel, with its bands and then its covariates. A band that it lacks
                is NaN. Each of those gets a guess for the guide, and further columns mark them.
        """
        data = torch.as_tensor(data, device=self.device)
        if data.sum().isfinite():
            return data
        with torch.no_grad():
            readout = self.encoder.abundance_slopes(self.spectra(self.typical()))
        y, seen, variance = self.guesses(data[:, : self.bands], readout)
        return torch.cat([y, data[:, self.bands :], seen, variance], 1)

    def split(self, data: Tensor) -> tuple[Tensor, Values]:
        """Give the (..., N, L) pixels without their spikes, and the covariates by name.

        Args:
            data: A row for each pixel, with its bands and then its covariates.
        """
        y, covariates = self.covariates.split(data)
        return y - self.spikes.found(y) if self.spikes.on else y, covariates

    def given(self, covariates: Values) -> list[Callable[..., Any]]:
        """Give the prior, endmembers, mixing and noise, each with the covariates that it names.

        Args:
            covariates: Their values, as `self.covariates.split` names them.
        """
        return [
            given(x, covariates) for x in (self.prior, self.endmembers, self.mixing, self.noise)
        ]

    def declared(self) -> list[Unknown]:
        """Give the unknowns that the parts hold as attributes."""
        return [unknown for part in self.children() for unknown in unknowns(part).values()]

    def spectra_sites(self) -> list[Unknown]:
        """Give the unknown that is the mean spectra, or their offset, unless they are known."""
        linear = isinstance(self.endmembers, LinearEndmembers)
        unknown = self.endmembers.spectra if linear else self.shared_error.offset
        return [unknown] if isinstance(unknown, Unknown) else []

    def declared_sites(self) -> dict[str, Unknown]:
        """Give the scene-wide sites by name, but for those that your own parts sample."""
        return {name: u for name, u in self.sites.items() if name not in self.autoguide.scene}

    def priors(self) -> dict[str, Any]:
        """Give the prior of each of those, but for the spectra's if a `SpectraPrior` gives that."""
        sites = self.declared_sites().items()
        return {n: u.prior for n, u in sites if not (n == "spectra" and self.spectra_prior)}

    def pure_pixels(self, scene: Values) -> Tensor:
        """Give the (..., P, L) pixels that hold one material each, with no light, gap or noise.

        Args:
            scene: Values of scene-wide sites, and of any covariates. The others stand at their
                modes and medians.
        """
        own = self.typical() | scene
        spectra = self.spectra(own)
        if not self.autoguide.scene:  # in a shipped mixing, M is what pure pixels show
            return spectra
        # The materials take a leading axis, clear of those that the scene's values bring.
        events = {name: unknown.prior.event_dim for name, unknown in self.sites.items()}
        axes = [x.dim() - events.get(name, 1) for name, x in scene.items()]
        corners = torch.eye(self.n_endmembers, device=self.device)
        corners = corners.view(self.n_endmembers, *[1] * max([1, *axes]), -1)
        return conditioned(own, self.mixing, corners, spectra).movedim(0, -2).squeeze(-3)

    def displacement(self, scene: Values) -> Tensor:
        """Give how far a draw of the scene moves the pure pixels from where the modes have them.

        Args:
            scene: Values of all the scene-wide sites. Any other values are ignored, but for the
                covariates where these tell groups apart.
        """
        error = conditioned(scene, self.shared_error)
        if not (drawn := {name: scene[name] for name in self.sites}):
            return error
        groups = self._groups(scene)
        return error + self.pure_pixels(drawn | groups) - self.pure_pixels(groups)

    def encoder_spectra(self, values: Values) -> Tensor:
        """Give the spectra at the scene's modes, moved as a pixel's group moves its pure pixels.

        Args:
            values: Values of covariates. Any others are ignored.
        """
        if not (groups := self._groups(values)):
            return self.spectra(self.at_modes(values))
        return self.spectra(self.typical()) + self.pure_pixels(groups) - self.pure_pixels({})

    def _groups(self, values: Values) -> Values:
        wanted = self.has_groups
        return {name: x for name, x in values.items() if wanted and name.startswith(PREFIX)}

    def at_modes(self, values: Values) -> Values:
        """Give the same values, but with the scene's sites and your own latents at their modes.

        Args:
            values: Values of covariates and of sites.
        """
        return {k: x for k, x in values.items() if k not in self.sites} | self.autoguide.medians()

    def typical(self) -> Values:
        """Give values for no one pixel: the medians of the covariates and of your own latents."""
        return self.autoguide.medians() | self.covariates.named()

    def view(self, **others: nn.Module | None) -> "Parts":
        """Give the same parts, but with other modules in the place of some.

        Args:
            **others: Those modules, by the names of their attributes.
        """
        viewed = copy.copy(self)
        viewed._modules = self._modules | others
        return viewed

    def unlabelled(self) -> "Parts":
        """A view of the parts without what labels have added."""
        return self.view(survey=Survey(self.label_discrepancy))

    def mended(self) -> "Parts":
        """A view of the parts for pixels whose spikes have been taken out already."""
        return self.view(spikes=Spikes(self.spikes.ordinary[:0]))

    def gap_posterior(self, own: Values | None = None) -> GapPosterior:
        """Give the closed-form posterior of the gap between a library and a pixel.

        Args:
            own: What `split` gives beside some pixels, which says whether they lack any bands.
        """
        if own and SEEN in own:
            return SeenGapPosterior(self.gap, self.noise, own[SEEN])
        return GapPosterior(self.gap, self.noise)

    def decode(self, z: Tensor, own: Values) -> Tensor:
        """Give the mean of p(M | Z), as (..., P, L) spectra.

        Args:
            z: The (..., P, H) codes, or one (H,) code for every material.
            own: Values of the covariates and of your own parts' latents, such as `typical` gives.
        """
        M = conditioned(
            own, self.endmembers, z.expand(self.n_endmembers, -1) if z.dim() == 1 else z
        )
        return M if isinstance(M, Tensor) else M.mean

    def spectra(self, own: Values) -> Tensor:
        """Give the (P, L) spectra at z = 0.

        Args:
            own: Values of the covariates and of your own parts' latents, such as `typical` gives.
        """
        return self.decode(self.endmembers.origin, own)

    def slopes(self, own: Values) -> Tensor:
        """Give how far each spectrum moves for one sd along each axis of its code, as (P, H, L).

        Args:
            own: Values of the covariates and of your own parts' latents, such as `typical` gives.
        """
        dimensions = len(self.endmembers.origin)
        if not dimensions:
            return self.endmembers.origin.new_zeros(self.n_endmembers, 0, self.bands)
        # The leading axis stays clear of those that a part's own latents bring.
        steps = torch.ones_like(self.endmembers.origin).diag()[:, None, None, None]
        steps = steps.expand(-1, 1, 1, self.n_endmembers, -1)
        change = self.decode(steps, own) - self.decode(-steps, own)
        return change.mean((1, 2)).transpose(0, 1) / 2
