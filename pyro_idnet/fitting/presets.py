"""Which parts a preset has."""

from dataclasses import replace
from typing import Any

from .. import parts as shipped
from ..endmembers import Start
from ..endmembers.systematic_error import abundance_sds
from ..errors import InputError
from ..parts import Parts
from ..parts.base import concentration_range
from ..parts.encoders.presence import PresenceEncoder
from ..settings import Settings
from ..thresholds import MANY_ENDMEMBERS, MAX_CORNER_SD, MAX_DARK_BRIGHTNESS, MAX_GAP_GROWTH
from .validation import discrete_sites, own_sites


def build_parts(start: Start, preset: str, settings: Settings, chosen: dict[str, Any]) -> Parts:
    """The preset's parts, with the chosen ones in their place, and a guide for any new latents."""
    preset_parts: dict[str, Any]
    if preset == "paper":
        preset_parts = {
            "prior": shipped.DirichletPrior(1.0),
            "endmembers": shipped.NeuralEndmembers(settings.latent_dim),
            "mixing": shipped.NeuralMixing(),
            "noise": shipped.GaussianNoise(by_band=False, discrepancy=False, initial=0.1),
            "encoder": shipped.ListaEncoder(settings.latent_dim, settings.lista_layers),
        }
    else:
        blends = start.has_library and start.variability.numel() > 0
        preset_parts = {
            "prior": shipped.CooccurrencePrior()
            if _passes_for_shade(start)
            else shipped.DirichletPrior(),
            "endmembers": shipped.BlendedEndmembers() if blends else shipped.LinearEndmembers(),
            "mixing": shipped.BilinearMixing() if start.gain > 0 else shipped.LinearMixing(),
            "noise": shipped.GaussianNoise(),
            "encoder": shipped.ResidualEncoder(
                128 if len(start.spectra) < MANY_ENDMEMBERS else 256,
                settings.lista_layers,
                0.0 if "prior" in chosen or blends else concentration_range(start)[0],
            ),
        }
    roles = preset_parts | chosen
    blended = isinstance(roles["endmembers"], shipped.BlendedEndmembers)
    parts = Parts(replace(start, blended=blended and start.variability.numel() > 0), **roles)
    taken = {site["name"]: site for site in own_sites(parts, start)}
    parts.states.add(discrete_sites(parts, taken.values()))
    for site in taken.values():
        if site["is_observed"]:
            parts.observed |= {site["name"]}
        elif site["name"] not in parts.states.names:
            parts.autoguide.add(site, start)
    _allow_zeros(parts, start)
    # Without `shared_error`, the declared unknowns are plain parameters.
    for unknown in parts.declared():
        if unknown.site in taken:  # by a latent of the user's own
            unknown.site = f"shipped_{unknown.site}"
        if settings.shared_error or (parts.spectra_prior and unknown in parts.spectra_sites()):
            parts.sites[unknown.site] = unknown
    parts.sites |= parts.autoguide.scene
    return parts


def _allow_zeros(parts: Parts, start: Start) -> None:
    """A prior with exact zeros needs an encoder that draws them."""
    examples = parts.covariates.examples[:, None] if parts.covariates.widths else None
    parts.states.find_faces(
        parts.prior, parts.autoguide.medians() | parts.covariates.named(examples)
    )
    if not parts.has_zeros:
        return
    if type(encoder := parts.encoder) is shipped.ResidualEncoder:
        parts.encoder = PresenceEncoder(encoder.width, encoder.layers)
        parts.encoder.setup(start)
    if not isinstance(parts.encoder, PresenceEncoder):
        raise InputError(
            f"The prior has exact zeros, which {type(encoder).__name__} never draws. Use the "
            "default preset's encoder."
        )
    parts.encoder.use_faces(parts.states.faces, parts.states.log_shares)


def _passes_for_shade(start: Start) -> bool:
    """Whether some known material is dark, and too faint for its shape to tell its share."""
    if not (start.has_library and start.light > 0):
        return False
    misfit = start.gap.get("residual", start.spectra[:0])[:1].norm() / MAX_GAP_GROWTH
    sd = abundance_sds(float(start.noise.mean().maximum(misfit)), start.spectra.numpy())
    is_dark = start.spectra.norm(dim=1) < MAX_DARK_BRIGHTNESS * start.centre.norm()
    return bool((is_dark.numpy() & (sd > MAX_CORNER_SD)).any())
