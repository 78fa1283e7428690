"""What can't be unmixed is refused here, before any training."""

import numpy as np

from ..data.sampling import Sample
from ..errors import InputError
from .count import MOST_ENDMEMBERS, count_in
from .subspace import outliers, strangeness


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


def without_strangers(
    sample: Sample, count: int, seed: int, notes: list[str]
) -> tuple[Sample, np.ndarray]:
    """Decide on the few pixels that hold something that the others don't, such as a cloud.

    If the others leave one of the `count` endmembers free, it is a rare material, and its purest
    pixels' rows are given. If not, they would take a true material's place, and are left out.
    """
    strange, none = strangeness(sample.pixels.astype(float)), np.empty(0, int)
    odd = strange > 1
    if odd.sum() < 3:
        return sample, none
    plain = strange <= np.quantile(strange, 0.97)  # without the patch's mixed border either
    if count == 2 or count_in(sample.rows(plain), seed).count >= count:
        notes.append(
            f"{odd.sum()} sampled pixels hold something beyond the {count} endmembers, and were "
            "left out of the fit. Ask for one more if it is a material."
        )
        return sample.rows(~odd), none
    unit = sample.pixels / np.linalg.norm(sample.pixels, axis=1, keepdims=True)
    alike = unit @ unit[strange.argmax()] > np.cos(0.1)
    return sample, np.flatnonzero(alike & (strange > 0.75 * strange.max()))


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
    return sample.rows(~odd)
