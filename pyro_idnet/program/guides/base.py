"""What the rest of the package may ask of a guide."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ...parts import Parts
from ...parts.covariates import MISSING_VARIANCE, arguments, given
from ...parts.gap import apparent
from ...parts.sites import Values, conditioned, scenes
from .scene import sample_scene, scene_medians

Moments = tuple[Tensor, Tensor, Tensor]  # (N, P) mean and variance of a, and (N,) η_d


class Modes(NamedTuple):
    light: Tensor
    z: Tensor
    mixture: Tensor | None = None  # of the spectra at z, if finding z has all but given it


class Guide(ABC):
    """A Pyro guide for `model`. It has no state: its parameters are those of the parts."""

    sites: ClassVar[frozenset[str]]  # the latents that it draws; the autoguide takes any others
    closed_form_sites: ClassVar[frozenset[str]] = frozenset()  # those that `unstandardise` gives
    draws_per_pixel: ClassVar[int] = 1  # that `moments` holds at once

    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    def __call__(self, data: Tensor) -> None:
        """Draw the latents of the scene and of N pixels, which are given as they are to `model`."""
        self.sample_pixels(data, sample_scene(self.parts))

    @abstractmethod
    def sample_pixels(self, data: Tensor, scene: Values) -> None:
        """Draw the pixels' latents, given those of the scene."""

    @abstractmethod
    def moments(self, data: Tensor, error: Tensor | float = 0.0) -> Moments:
        """The abundances' moments in N pixels, if the spectra are off by `error`. Not random."""

    @abstractmethod
    def modes(self, y: Tensor, a: Tensor, own: Values) -> Modes:
        """The most likely light and Z, given (N, 1, L) pixels and their abundances."""

    @abstractmethod
    def typical_codes(self, pixels: Tensor) -> Tensor:
        """(draws, P, H) codes that span each material's variability among (N, L) pixels."""

    def encoded_moments(self, covariates: Values, y: Tensor, M: Tensor) -> Moments:
        """The encoder's, with the doubt of any missing bands, unless it counts that itself."""
        moments = self.parts.encoder.moments
        mean, variance, share = given(moments, covariates)(y, M)
        if "missing_variance" not in arguments(moments):
            variance = variance + covariates.get(MISSING_VARIANCE, 0)
        return mean, variance, share

    @torch.no_grad()
    def response(self, data: Tensor, scene: Values) -> tuple[Tensor, Tensor]:
        """The encoder's (..., N, 1, P) mean of a at these draws of the scene, and at its modes."""
        parts, (y, covariates) = self.parts, self.parts.split(data)
        moments, spectra = (
            given(parts.encoder.moments, covariates),
            parts.encoder_spectra(covariates),
        )
        there, here = (
            moments(y[..., None, :], spectra + move)[0]
            for move in (parts.displacement(scene | covariates), 0)
        )
        brightness = conditioned(scene, parts.brightness)
        return apparent(there, None if brightness is None else 1 / brightness), here

    def abundances(self, data: Tensor, n_draws: int) -> Tensor:
        """(draws, N, P) of a, at the scene's modes."""
        with poutine.block(), scenes(n_draws, data):
            trace = poutine.trace(self.sample_pixels).get_trace(data, scene_medians(self.parts))
        return trace.nodes["a"]["value"][:, :, 0]  # type: ignore[index]

    def faces(self, data: Tensor) -> Tensor:
        """(N, F) the chance of each set of materials, under a prior with exact zeros."""
        raise NotImplementedError

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Raise `InputError` if it can't guide these parts on (N, L) pixels."""

    def log_prob(self, drawn: Values) -> Tensor:
        """The mean log q of its learned factors, at the true latents of simulated pixels."""
        parts, y, a = self.parts, drawn["y"], drawn["a"]
        a = apparent(a, conditioned(drawn, parts.brightness))
        q = given(parts.encoder, drawn)(y, self.encoder_spectra(drawn) + self.encoder_error(drawn))
        log_q = q.log_prob(a).mean()
        for name, q in parts.autoguide.pixel.items():
            log_q = log_q + q(y, a).log_prob(drawn[name]).sum(-1).mean()
        return log_q

    @torch.no_grad()
    def encoder_spectra(self, drawn: Values) -> Tensor:
        """The M that q(a | y, M) is given for simulated pixels."""
        return self.parts.encoder_spectra(drawn)

    @torch.no_grad()
    def encoder_error(self, drawn: Values) -> Tensor:
        """What their scene's own latents add to that."""
        return self.parts.displacement(drawn)

    def unstandardise(
        self, y: Tensor, latents: Values, standard: Tensor
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """Each closed-form site, and its (..., N) log Jacobian, from standard normal coordinates.

        Those are (..., N, 1, D), `y` is (N, 1, L), and `latents` holds all the other sites.
        """
        return {}
