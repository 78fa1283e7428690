"""What can't be unmixed is refused here, before any training."""

from typing import NamedTuple

import numpy as np

from ..data.sampling import Sample
from ..errors import InputError
from ..thresholds import (
    BULK_QUANTILE,
    MAX_ENDMEMBERS,
    MAX_NEGATIVE_SHARE,
    MAX_RIVAL_ANGLE,
    MIN_BANDS,
    MIN_MATERIAL_PIXELS,
    MIN_PIXELS_EACH,
    MIN_RELATIVE_PURITY,
)
from .count import count_in
from .subspace import orthogonal_distance, outliers


class RareMaterial(NamedTuple):
    """A material with too few pixels to move the image's residual."""

    pure: np.ndarray  # the sample's rows that show it best
    bulk: np.ndarray  # the rows that lie in the span of the other materials


def check_count(n_endmembers: int | None, bands: int, known: bool = False) -> None:
    """`known` spectra may outnumber the bands: the intervals then show what can't be told."""
    if bands < MIN_BANDS:
        raise InputError(
            f"The cube has {bands} bands, and unmixing needs {MIN_BANDS}. Are its axes in order?"
        )
    most = MAX_ENDMEMBERS if known else min(bands, MAX_ENDMEMBERS)
    if n_endmembers is not None and not 2 <= n_endmembers <= most:
        few_bands = most < MAX_ENDMEMBERS
        limit = f"the cube has only {bands} bands" if few_bands else f"{most} is the limit"
        cause = "a mixture needs at least 2" if n_endmembers < 2 else limit
        raise InputError(
            f"Can't unmix {n_endmembers} endmembers: {cause}. Ask for 2 to {most}; "
            "a library is completed from the image, or chosen from, to give that many."
        )


def screen_orthogonal_outliers(
    sample: Sample, n_endmembers: int, seed: int
) -> tuple[np.ndarray, RareMaterial | None]:
    """Decide on the few pixels that hold something that the others don't, such as a cloud.

    If the others leave an endmember free, it is a rare material. If not, they would take a true
    material's place, and the mask that is given marks them.
    """
    distance = orthogonal_distance(sample.pixels.astype(float), sample.subspace)
    odd = distance > 1
    if odd.sum() < MIN_MATERIAL_PIXELS:
        return odd & False, None
    plain = distance <= np.quantile(distance, BULK_QUANTILE)
    if n_endmembers == 2 or count_in(sample.rows(plain), seed).n_endmembers >= n_endmembers:
        return odd, None
    unit = sample.pixels / np.linalg.norm(sample.pixels, axis=1, keepdims=True)
    alike = unit @ unit[distance.argmax()] > np.cos(np.radians(MAX_RIVAL_ANGLE))
    pure = alike & (distance > MIN_RELATIVE_PURITY * distance.max())
    return odd & False, RareMaterial(np.flatnonzero(pure), np.flatnonzero(~odd))


def unusable(sample: Sample, n_endmembers: int | None) -> np.ndarray:
    """Which of the sample's pixels are outliers, if an image can be unmixed from the rest."""
    pixels, needed = sample.pixels, MIN_PIXELS_EACH * (n_endmembers or 2)
    if len(pixels) < needed:
        raise InputError(
            f"The cube has {len(pixels)} pixels with data, and {needed} are needed. A pixel with "
            "only zeros, or NaN in nearly every band, has none: check the mask and the fill value."
        )
    if np.ptp(pixels, axis=0).max() <= 1e-6 * np.abs(pixels).max():
        raise InputError(
            "The cube is constant: every pixel has one spectrum. Choose an area that varies."
        )
    if (pixels < 0).mean() > MAX_NEGATIVE_SHARE or pixels.mean() <= 0:
        raise InputError(
            f"{(pixels < 0).mean():.0%} of the cube's values are negative, and mixtures of spectra "
            "are not. Name its fill value, or undo any offset or centring."
        )
    odd = outliers(pixels.astype(float))
    if (~odd).sum() < needed:
        raise InputError(
            "Nearly every pixel is constant across the bands. Are the cube's axes in order?"
        )
    return odd
