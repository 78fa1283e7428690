"""The mixing model: p(θ) Π p(y | a, M, θ) p(a | θ) p(M | Z, θ) p(Z), where θ is the scene's."""

import pyro
from torch import Tensor

from ..parts import Parts
from ..parts.covariates import SEEN
from ..parts.gap import apparent
from ..parts.missing import of_seen
from ..parts.sites import latent, plates, scene_wide
from ..parts.spatial import on_grid
from ..parts.unknown import at


def model(parts: Parts, data: Tensor, grid: Tensor | None = None) -> Tensor:
    """How N pixels come about. A row of the data is a pixel's L bands, then any covariates.

    A `grid` that is True at those pixels places them in an image, and brings the spatial prior.
    """
    y, covariates = parts.covariates.split(data)
    pixels, endmembers = plates(y, parts.n_endmembers)
    # One draw serves every pixel: the spectra, the concentration, the noise's sd, and so on.
    with scene_wide():
        scene = {name: pyro.sample(name, prior) for name, prior in parts.priors().items()}
        if parts.spectra_prior:  # a modeler's own, which may depend on those
            scene["spectra"] = pyro.sample("spectra", at(parts.spectra_prior, scene)())
    prior, spectra, mixing, noise = parts.given(scene | covariates)
    error = at(parts.shared_error, scene)()  # of the spectra, which more pixels would not cure
    brightness = parts.brightness()  # of each material against the library
    with pixels:
        a = pyro.sample("a", prior())
        if grid is not None:
            smoothness = parts.spatial_prior(on_grid(a[..., 0, :], grid), grid)
            pyro.factor("neighbours", smoothness[..., grid, :])
        with endmembers:
            z = latent("z", parts.endmembers.codes())
            M = latent("M", spectra(z))
        light = latent("light", at(parts.illumination, scene)())
        gap = at(parts.gap, scene)()  # between the library and this pixel: a gain, and more
        spikes = parts.spikes(y)  # wild values in a few bands
        mean = light * mixing(apparent(a, brightness), M + error) + (gap + spikes)
        return pyro.sample("y", of_seen(noise(mean), covariates.get(SEEN)), obs=y[..., None, :])
