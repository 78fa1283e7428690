"""The default guide: q(a | y) q(light, Z | a, y) q(M | Z) q(gap | a, light, M, y)."""

from typing import Any

import pyro
import torch
from torch import Tensor

from ...parts import BlendedEndmembers, LinearEndmembers, LinearMixing, Parts
from ...parts.covariates import given
from ...parts.gap import BRIGHTNESS_SITE, GAP_SITES, actual, apparent
from ...parts.sites import Values, conditioned, latent, plates
from ...parts.summaries import reparameterised
from ...parts.unknown import at
from ..conditional import condition, needs_correction, pathwise, sample_gap, sample_light_and_codes
from .base import Guide, Modes, Moments


class DefaultGuide(Guide):
    """The encoder gives the abundances. Given those, all else has a closed form."""

    sites = frozenset({"a", "light", "z", "M", *GAP_SITES})
    closed_form_sites = frozenset({"light", "z", *GAP_SITES})

    def sample_pixels(self, data: Tensor, scene: Values) -> None:
        y, covariates = self.parts.split(data)
        pixels, endmembers = plates(y, self.parts.n_endmembers)
        parts, y = self.parts, y[..., None, :]
        error, brightness = conditioned(scene, parts.shared_error), scene.get(BRIGHTNESS_SITE)
        own = covariates | parts.autoguide.medians() | scene
        with pixels:
            with pathwise(parts):
                q = self._encoded(data, parts.displacement(scene | covariates))
                drawn = pyro.sample("a", actual(q, brightness))  # q(a | y)
                a = apparent(drawn, brightness)
                own |= parts.autoguide.sample_pixels(y, a, endmembers)
                # q(light, Z | a, y)
                light, z = sample_light_and_codes(parts, y, a, error, own, endmembers)
            parts.states.sample(parts.prior, drawn, own, parts.sites)  # p(states | a), if any
            if type(parts.endmembers) is LinearEndmembers and not parts.gap.on:
                return  # M is then no site, and it is the largest tensor of all
            with endmembers:
                M = latent("M", conditioned(own, parts.endmembers, z))  # q(M | Z) = p(M | Z)
            sample_gap(parts, y, a, light, M + error, own)  # q(gap | a, light, M, y)

    def _encoded(self, data: Tensor, error: Tensor | float) -> Any:
        parts, (y, covariates) = self.parts, self.parts.split(data)
        spectra = parts.encoder_spectra(covariates)
        return reparameterised(given(parts.encoder, covariates)(y[..., None, :], spectra + error))

    def faces(self, data: Tensor) -> Tensor:
        return self._encoded(data, 0.0).logits[:, 0].exp()  # type: ignore[no-any-return]

    def abundances(self, data: Tensor, n_draws: int) -> Tensor:
        return self._encoded(data, 0.0)((n_draws,))[:, :, 0]  # type: ignore[no-any-return]

    @torch.no_grad()
    def moments(self, data: Tensor, error: Tensor | float = 0.0) -> Moments:
        parts, (y, covariates) = self.parts, self.parts.split(data)
        spectra = parts.encoder_spectra(covariates) + error
        mean, variance, share = self.encoded_moments(covariates, y[:, None], spectra)
        return mean[:, 0], variance[:, 0], share[:, 0]

    def modes(self, y: Tensor, a: Tensor, own: Values) -> Modes:
        parts, origin = self.parts, self.parts.endmembers.origin
        if not len(origin) and not parts.illumination.on:
            return Modes(parts.illumination.unit, origin)
        posterior = condition(parts, y, a, 0.0, own)
        light = posterior.light()
        if not len(origin):
            return Modes(light, origin, posterior.mean)
        z, kinds = posterior.codes(light), {type(parts.mixing), type(parts.endmembers)}
        if not kinds <= {LinearMixing, LinearEndmembers, BlendedEndmembers}:
            return Modes(light, z)
        change = (a.mT * z).flatten(-2) @ posterior.slopes.flatten(-3, -2)
        return Modes(light, z, posterior.mean + change[:, None])

    def typical_codes(self, pixels: Tensor) -> Tensor:
        """Points with the prior's mean and covariance."""
        P, H = self.parts.n_endmembers, len(self.parts.endmembers.origin)
        steps = H**0.5 * torch.eye(H)[:, None].expand(-1, P, -1)
        return torch.cat([steps, -steps])

    def unstandardise(
        self, y: Tensor, latents: Values, standard: Tensor
    ) -> dict[str, tuple[Tensor, Tensor]]:
        parts, light, sites = self.parts, self.parts.illumination.unit, {}
        own = {name: x for name, x in latents.items() if name not in self.sites}
        a = apparent(latents["a"], conditioned(own, parts.brightness))
        error = conditioned(own, parts.shared_error)
        posterior = condition(parts, y, a, error, own, needs_correction(parts))
        if parts.illumination.on:
            loc, sd = posterior.log_light()
            light, standard = (loc + sd * standard[..., :1]).exp(), standard[..., 1:]
            sites["light"] = light, (sd * light).log()[..., 0, 0]
        z = parts.endmembers.origin
        if size := parts.n_endmembers * len(z):
            z, standard = posterior.codes(light, standard[..., :size]), standard[..., size:]
            sites["z"] = z, -posterior.log_stretch(light)
        if standard.shape[-1]:
            M = latents["M"] if "M" in latents else parts.decode(z, own)
            residual = y - light * conditioned(own, parts.mixing, a, M + error)
            gap = parts.gap_posterior(own).unstandardise(residual, standard)
            sites |= _following_sizes(parts, gap, own)
        return sites


def _following_sizes(parts: Parts, gap: Values, own: Values) -> dict[str, tuple[Tensor, Tensor]]:
    """As far as a weight keeps its prior, it grows with a draw of that prior's size.

    Chains that move the size so meet no funnel. The rest of the Jacobian is constant.
    """
    sd = at(parts.gap, own).sd()
    if sd.dim() == 1:
        return {name: (value, value.new_zeros(())) for name, value in gap.items()}
    kept = torch.cholesky_inverse(parts.gap_posterior().factor).diagonal().to(sd)
    logs = parts.gap.split(kept * (sd / parts.gap.sd()).log())
    return {
        n: (x * log.exp(), log.sum((-2, -1))) for (n, x), log in zip(gap.items(), logs, strict=True)
    }
