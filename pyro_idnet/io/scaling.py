"""The scale factor, for every format. Files often leave it out, and sometimes get it wrong."""

import re
from itertools import pairwise

import numpy as np

from ..errors import InputError
from .stored import Stored

# The brightest that reflectance plausibly gets, stored as a fraction, percent or 1/10000.
CEILINGS = {1: 2, 100: 150, 10_000: 20_000}


def resolve_scale(
    stored: Stored, sample: np.ndarray, bands: np.ndarray, given: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The divisor and offset of each band. `sample` is (spectrum, band), NaN where missing."""
    divisor, offset = _choose(stored, sample, bands, given)
    return np.full(len(bands), divisor, np.float32), np.full(len(bands), offset, np.float32)


def _choose(
    stored: Stored, sample: np.ndarray, bands: np.ndarray, given: float | None
) -> tuple[np.ndarray | float, np.ndarray | float]:
    def note(text: str) -> None:
        stored.notes.append(f"{text} (--scale).")

    if given is not None:
        if not 0 < given < np.inf:
            raise InputError(f"--scale divides the stored values, so it can't be {given}.")
        note(f"Values were divided by {given:g}, as asked")
        return given, 0
    level = _level(sample)
    divisor, offset = (
        np.broadcast_to(values, stored.shape[2])[bands]
        for values in (stored.divisor, stored.offset)
    )
    if not (np.isfinite(divisor) & (divisor > 0) & np.isfinite(offset)).all():
        note("The file's scale factor is not a positive number, and was set aside")
    elif level <= CEILINGS[1] and divisor.min() >= 100 and stored.dtype.kind == "f":
        note(f"The file's scale factor of {divisor[0]:g} was set aside: it is applied already")
        return 1, 0
    elif (divisor != 1).any() or offset.any():
        uniform = np.ptp(divisor) == 0 and not offset.any()
        how = f"divided by {divisor[0]:g}" if uniform else "scaled by the gain and offset"
        note(f"Values were {how}, as the file says")
        return divisor, offset

    # The label often outlives the division, so the values must bear it out.
    if re.search(r"percent|%(?! ?\*)", stored.quantity.lower()) and 1 < level <= CEILINGS[100]:
        note("Values were divided by 100: the file says that they are percentages")
        return 100, 0
    if level <= CEILINGS[1]:
        return 1, 0
    wavelength = None if stored.wavelength is None else stored.wavelength[bands]
    guess = next((factor for factor, top in CEILINGS.items() if level <= top), None)
    kind = _other_quantity(stored, sample, wavelength)
    if kind or guess is None or (guess > 100 and stored.dtype.itemsize == 1):
        note(f"Values look like {kind or 'radiance or counts'}, and keep their units")
        return 1, 0
    note(f"Values reach about {level:.4g}, and were taken as reflectance times {guess}")
    return guess, 0


def _level(sample: np.ndarray) -> float:
    """How bright the bright pixels are, unmoved by a few wild pixels or bands."""
    ranked = np.sort(sample, axis=0)  # NaN goes last
    counts = np.isfinite(sample).sum(0)
    bands = np.flatnonzero(counts)
    if not len(bands):
        return 0
    bright = ranked[np.ceil(0.95 * (counts[bands] - 1)).astype(int), bands]
    return float(np.quantile(bright, 0.75))


def _other_quantity(stored: Stored, sample: np.ndarray, nm: np.ndarray | None) -> str | None:
    """What the values are, if their label or their mean spectrum rules out reflectance."""
    label = stored.quantity.lower()
    if "refl" in label:
        return None
    if re.search(r"radiance|(?<![a-z])sr(?![a-z])", label) and label != "sr":
        return "radiance"
    if re.search(r"counts|digital number|\bdn\b", label):
        return "counts"
    if nm is None:
        return None
    mean = np.nansum(sample, 0, float) / np.maximum(np.isfinite(sample).sum(0), 1)
    if _shows_atmosphere(mean, nm):
        return "radiance"
    # A bare silicon camera sees next to nothing at both ends of its range.
    is_raw = stored.dtype.kind == "u" or stored.band_numbers is not None
    if is_raw and nm.max() < 1100 and mean[[nm.argmin(), nm.argmax()]].max() < 0.1 * mean.max():
        return "counts"
    return None


def _shows_atmosphere(spectrum: np.ndarray, nm: np.ndarray) -> bool:
    """Whether sunlight's dips are there, which atmospheric correction would have taken out."""

    def depth(*edges: int) -> float:
        below, dip, above = (spectrum[(low <= nm) & (nm < high)] for low, high in pairwise(edges))
        if not (len(below) and len(dip) and len(above)):
            return np.nan
        shoulder = min(below.max(), above.max())
        return float(1 - dip.min() / shoulder) if shoulder > 0 else 0

    oxygen, water = depth(744, 757, 769, 785), depth(860, 925, 965, 1050)
    if not oxygen > 0.12 or water < 0.25:  # a sensor may stop short of the water band
        return False
    return bool(oxygen * np.abs(spectrum).mean() > 3 * np.median(np.abs(np.diff(spectrum))))
