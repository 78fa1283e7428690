"""The paper's guide: q(a, M, Z | y) = q(Z | y) q(M | Z) q(a | y, M)."""

import pyro
import torch
from torch import Tensor

from ...errors import InputError
from ...parts.covariates import given
from ...parts.gap import BRIGHTNESS_SITE, actual, apparent
from ...parts.sites import Values, conditioned, latent, plates
from ...parts.summaries import reparameterised
from .base import Guide, Modes, Moments


class PaperGuide(Guide):
    """The encoder gives each pixel's codes, and then its abundances for the spectra drawn."""

    sites = frozenset({"z", "M", "a"})
    draws_per_pixel = 16

    def sample_pixels(self, data: Tensor, scene: Values) -> None:
        y, covariates = self.parts.split(data)
        pixels, endmembers = plates(y, self.parts.n_endmembers)
        parts, y = self.parts, y[..., None, :]
        error, brightness = conditioned(scene, parts.shared_error), scene.get(BRIGHTNESS_SITE)
        own = covariates | parts.autoguide.medians() | scene
        with pixels:
            with endmembers:
                z = latent("z", parts.encoder.codes(y))  # q(Z | y)
                M = latent("M", conditioned(own, parts.endmembers, z))  # q(M | Z) = p(M | Z)
            q = reparameterised(given(parts.encoder, own)(y, M + error))
            a = pyro.sample("a", actual(q, brightness))  # q(a | y, M)
            own |= parts.autoguide.sample_pixels(y, apparent(a, brightness), endmembers)
            parts.states.sample(parts.prior, a, own, parts.sites)

    @torch.no_grad()
    def moments(self, data: Tensor, error: Tensor | float = 0.0) -> Moments:
        y, covariates = self.parts.split(data)
        parts, y = self.parts, y[:, None]
        # The same draws of Z for every pixel, so that its place in the file is no matter.
        codes, generator = parts.encoder.codes(y), torch.Generator().manual_seed(0)
        shape = self.draws_per_pixel // 2, 1, *codes.mean.shape[-2:]
        half = torch.randn(shape, generator=generator, dtype=y.dtype)
        z = codes.mean + codes.stddev * torch.cat([half, -half]).to(y.device)
        # M is at its mean: the white scatter of p(M | Z) would blur the spectra together.
        M = parts.decode(z, parts.autoguide.medians() | covariates).expand(*z.shape[:-1], -1)
        found = self.encoded_moments(covariates, y, M + error)
        mean, variance, share = (x[:, :, 0] for x in found)
        return mean.mean(0), variance.mean(0) + mean.var(0, correction=0), share.mean(0)

    def modes(self, y: Tensor, a: Tensor, own: Values) -> Modes:
        light = own.get("light", self.parts.illumination.unit)
        return Modes(light, self.parts.encoder.codes(y).mean)

    def typical_codes(self, pixels: Tensor) -> Tensor:
        """The codes of pixels rich in each material. A network's z = 0 need not be near them."""
        rows = torch.multinomial(self.moments(pixels)[0].T, 64, replacement=True).T
        codes = self.parts.encoder.codes(pixels[:, None, : self.parts.bands]).mean
        return codes.gather(0, rows[..., None].expand(-1, -1, codes.shape[-1]))

    def check(self, y: Tensor) -> None:
        dimensions = len(self.parts.endmembers.origin)
        if self.parts.encoder.codes(y[:, None]).event_shape != (dimensions,):
            raise InputError(
                f"The endmember model's codes have {dimensions} dimensions, and the encoder's "
                "don't. Give both the same, as NeuralEndmembers(2) and ListaEncoder(2) have."
            )

    def log_prob(self, drawn: Values) -> Tensor:
        log_q = super().log_prob(drawn)
        if "z" not in drawn:
            return log_q
        return log_q + self.parts.encoder.codes(drawn["y"]).log_prob(drawn["z"]).sum(-1).mean()

    def encoder_error(self, drawn: Values) -> Tensor:
        """A drawn M has moved with the scene's latents already."""
        if "M" in drawn:
            return conditioned(drawn, self.parts.shared_error)  # type: ignore[no-any-return]
        return super().encoder_error(drawn)

    def encoder_spectra(self, drawn: Values) -> Tensor:
        return drawn["M"] if "M" in drawn else super().encoder_spectra(drawn)
