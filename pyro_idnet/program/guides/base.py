"""What the rest of the package may ask of a guide."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ...parts import Parts
from ...parts.covariates import given
from ...parts.gap import apparent
from ...parts.sites import Values, conditioned, scenes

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

    def __init__(self, parts: Parts, final: bool = False) -> None:
        self.parts, self.final = parts, final

    @abstractmethod
    def __call__(self, data: Tensor) -> None:
        """Draw the latents of N pixels, which are given as they are to `model`."""

    @abstractmethod
    def moments(self, data: Tensor, error: Tensor | float = 0.0) -> Moments:
        """Of the abundances of N pixels, if the spectra are off by `error`. Not random."""

    @abstractmethod
    def modes(self, y: Tensor, a: Tensor, own: Values) -> Modes:
        """The most likely light and Z, given (N, 1, L) pixels and their abundances."""

    @abstractmethod
    def typical_codes(self, pixels: Tensor) -> Tensor:
        """(draws, P, H) codes that span each material's variability among (N, L) pixels."""

    def takes_noise(self, data: Tensor) -> bool:
        """Whether `abundances` follows the noise that it is given."""
        return False

    def abundances(self, data: Tensor, scene: Values, noise: Tensor) -> Tensor:
        """(draws, N, P) of a, given the scene's draws and (draws, N, 2 P) standard normals."""
        with poutine.block(), scenes(len(noise), data):
            trace = poutine.trace(poutine.condition(self, scene)).get_trace(data)
        return trace.nodes["a"]["value"][:, :, 0]  # type: ignore[index]

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Raise `InputError` if it can't guide these parts on (N, L) pixels."""

    def log_prob(self, drawn: Values) -> Tensor:
        """The mean log q of its learned factors, at the true latents of simulated pixels."""
        parts, y, a = self.parts, drawn["y"], drawn["a"]
        error = conditioned(drawn, parts.shared_error)
        a = apparent(a, conditioned(drawn, parts.brightness))
        q = given(parts.encoder, drawn)(y, self.encoder_spectra(drawn) + error)
        log_q = q.log_prob(a).mean()
        for name, q in parts.autoguide.pixel.items():
            log_q = log_q + q(y, a).log_prob(drawn[name]).sum(-1).mean()
        return log_q

    @torch.no_grad()
    def encoder_spectra(self, drawn: Values) -> Tensor:
        """The M that q(a | y, M) is given for simulated pixels."""
        return self.parts.spectra(drawn | self.parts.autoguide.medians())

    def unstandardise(
        self, y: Tensor, latents: Values, standard: Tensor
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """Each closed-form site, and its (..., N) log Jacobian, from standard normal coordinates.

        Those are (..., N, 1, D), `y` is (N, 1, L), and `latents` holds all the other sites.
        """
        return {}
