"""What a fit has learned, behind one small interface. Read `base`, then `scene`, then the rest."""

from ..errors import InputError
from ..fitting.groups import Groups
from ..parts import Parts
from .amortized import Amortized
from .base import Estimate, Posterior
from .guided import Guided, OwnGuide
from .refined import Refined
from .regrouped import Regrouped
from .smoothed import Smoothed
from .surveyed import Surveyed

__all__ = ["Estimate", "Posterior", "posterior_of"]


def posterior_of(
    parts: Parts,
    groups: Groups,
    seed: int,
    spatial: bool = False,
    refine: bool = False,
    guide: OwnGuide | None = None,
) -> Posterior:
    """With `refine`, each pixel is sampled under the model itself."""
    if spatial and parts.has_zeros:
        raise InputError(
            "The spatial prior would blur the exact zeros of this prior, and can't tell which "
            "materials are present. Leave `spatial` off, or fit with DirichletPrior."
        )
    posterior: Posterior = Amortized(parts) if guide is None else Guided(parts, seed, guide)
    posterior = Refined(parts, seed) if refine else posterior
    posterior = Smoothed(posterior) if spatial else posterior
    posterior = Surveyed(posterior) if parts.survey.on else posterior
    return Regrouped(posterior, groups, seed) if groups.merged.any() else posterior
