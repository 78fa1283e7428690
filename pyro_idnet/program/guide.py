"""The variational posterior q(a, M, Z | y)."""

import pyro
from torch import Tensor

from ..parts import Parts
from ..parts.sites import conditioned, latent, plates
from .conditional import sample_light_and_codes


def guide(parts: Parts, y: Tensor) -> None:
    """What (N, L) pixels say of their latents. The encoder sets the order of the chain rule."""
    pixels, endmembers = plates(y, parts.n_endmembers)
    y = y[..., None, :]
    error = parts.shared_error()
    own = parts.autoguide.sample_scene()  # any latents that a user's parts bring
    with pixels:
        if parts.encoder.codes_first:  # the paper's: q(Z | y) q(M | Z) q(a | y, M)
            with endmembers:
                z = latent("z", parts.encoder.codes(y))
                M = latent("M", conditioned(own, parts.endmembers, z))  # q(M | Z) = p(M | Z)
            a = pyro.sample("a", parts.encoder(y, M + error))
            parts.autoguide.sample_pixels(y, a, endmembers)
        else:  # the default's: q(a | y) q(light, Z | a, y) q(M | Z)
            a = pyro.sample("a", parts.encoder(y, parts.spectra(own) + error))
            own |= parts.autoguide.sample_pixels(y, a, endmembers)
            z = sample_light_and_codes(parts, y, a, error, own, endmembers)
            with endmembers:
                latent("M", conditioned(own, parts.endmembers, z))
