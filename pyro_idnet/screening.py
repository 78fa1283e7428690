"""What can't be unmixed is refused here, before any training."""

import numpy as np

from .endmembers.count import MOST_ENDMEMBERS
from .endmembers.subspace import outliers
from .errors import InputError
from .sampling import Sample


def check_count(count: int | None, bands: int) -> None:
    if bands < 3:
        raise InputError(
            f"The cube has {bands} bands, and unmixing needs 3. Are its axes in order?"
        )
    if count is not None and not 2 <= count <= min(bands, MOST_ENDMEMBERS):
        limit = (
            f"the cube has only {bands} bands"
            if bands < MOST_ENDMEMBERS
            else f"{MOST_ENDMEMBERS} is the limit"
        )
        cause = "a mixture needs at least 2" if count < 2 else limit
        raise InputError(
            f"Can't unmix {count} endmembers: {cause}. Ask for 2 to {min(bands, MOST_ENDMEMBERS)}; "
            "in a library, keep or group as many materials."
        )


def usable(sample: Sample, count: int | None, notes: list[str]) -> Sample:
    """The sample without its outliers, if an image can be unmixed from it."""
    pixels, needed = sample.pixels, 2 * (count or 2)
    if len(pixels) < needed:
        raise InputError(
            f"The cube has {len(pixels)} pixels with data, and {needed} are needed. A pixel with a "
            "NaN or infinite band, or only zeros, has none: check the mask and drop broken bands."
        )
    if np.ptp(pixels, axis=0).max() <= 1e-6 * np.abs(pixels).max():
        raise InputError(
            "The cube is constant: every pixel has one spectrum. Choose an area that varies."
        )
    if (pixels < 0).mean() > 0.4 or pixels.mean() <= 0:
        raise InputError(
            f"{(pixels < 0).mean():.0%} of the cube's values are negative, and mixtures of spectra "
            "are not. Name its fill value, or undo any offset or centring."
        )
    odd = outliers(pixels.astype(float))
    if (~odd).sum() < needed:
        raise InputError(
            "Nearly every pixel is constant across the bands. Are the cube's axes in order?"
        )
    if odd.any():
        notes.append(
            f"{odd.sum()} of {len(odd)} sampled pixels were outliers, and were left out of the fit."
        )
    return Sample(pixels[~odd], sample.around[~odd], sample.tiles[~odd])
