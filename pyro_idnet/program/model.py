"""The mixing model: p(y, a, M, Z) = p(y | a, M) p(a) p(M | Z) p(Z)."""

import pyro
from torch import Tensor

from ..parts import Parts
from ..parts.gap import apparent
from ..parts.sites import latent, plates
from ..parts.spatial import on_grid
from ..parts.survey import FRACTION_SITE
from .guides import guide_for


def model(parts: Parts, data: Tensor, grid: Tensor | None = None) -> Tensor:
    """How N pixels come about. A row of the data is a pixel's L bands, then any covariates.

    A `grid` that is True at those pixels places them in an image, and brings the spatial prior.
    """
    y, covariates = parts.covariates.split(data)
    prior, spectra, mixing, noise = parts.given(covariates)
    pixels, endmembers = plates(y, parts.n_endmembers)
    error = parts.shared_error()  # of the scene's spectra: one draw serves every pixel
    brightness = parts.brightness()  # of each material against the library, likewise
    with pixels:
        a = pyro.sample("a", prior())
        if grid is not None:
            smoothness = parts.spatial_prior(on_grid(a[..., 0, :], grid), grid)
            pyro.factor("neighbours", smoothness[..., grid, :])
        with endmembers:
            z = latent("z", parts.endmembers.codes())
            M = latent("M", spectra(z))
        light = latent("light", parts.illumination())
        gap = parts.gap()  # between the library and this pixel: a gain, an offset and the rest
        mean = light * mixing(apparent(a, brightness), M + error) + gap
        y = pyro.sample("y", noise(mean), obs=y[..., None, :])
        if parts.survey.on:  # labels have shown how a survey's fractions differ from a
            surveyed_fractions(parts, parts.covariates.joined(covariates | {"y": y}), a)
        return y


def surveyed_fractions(parts: Parts, data: Tensor, a: Tensor) -> Tensor:
    """p(fractions | a, y), which `parts/discrepancy.py` states."""
    rows, survey = data.flatten(0, -2), parts.survey
    x = survey.describe(rows, *guide_for(parts).moments(rows)[:2])
    fractions = survey(x, (*data.shape[:-1], 1), a, *survey.latents())
    return pyro.deterministic(FRACTION_SITE, fractions, event_dim=1)
