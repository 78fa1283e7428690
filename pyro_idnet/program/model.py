"""The mixing model: p(y, a, M, Z) = p(y | a, M) p(a) p(M | Z) p(Z)."""

import pyro
from torch import Tensor

from ..parts import Parts
from ..parts.gap import apparent
from ..parts.sites import latent, plates
from ..parts.survey import FRACTION_SITE
from .guides import guide_for


def model(parts: Parts, y: Tensor) -> Tensor:
    """How (N, L) pixels come about."""
    pixels, endmembers = plates(y, parts.n_endmembers)
    error = parts.shared_error()  # of the scene's spectra: one draw serves every pixel
    brightness = parts.brightness()  # of each material against the library, likewise
    with pixels:
        a = pyro.sample("a", parts.prior())
        with endmembers:
            z = latent("z", parts.endmembers.codes())
            M = latent("M", parts.endmembers(z))
        light = latent("light", parts.illumination())
        gap = parts.gap()  # between the library and this pixel: a gain, an offset and the rest
        mean = light * parts.mixing(apparent(a, brightness), M + error) + gap
        pixel = pyro.sample("y", parts.noise(mean), obs=y[..., None, :])
        if parts.survey.on:  # labels have shown how a survey's fractions differ from a
            surveyed_fractions(parts, pixel, a)
        return pixel


def surveyed_fractions(parts: Parts, y: Tensor, a: Tensor) -> Tensor:
    """p(fractions | a, y), which `parts/discrepancy.py` states."""
    rows, survey = y.reshape(-1, parts.bands), parts.survey
    mean, variance, _ = guide_for(parts).moments(rows)
    x = survey.describe(rows, mean, variance)
    return pyro.deterministic(FRACTION_SITE, survey(x, y.shape[:-1], a, *survey.latents()), 1)
