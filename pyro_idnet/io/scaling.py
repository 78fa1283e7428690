"""The scale and offset, for every format. Files often leave them out, or get them wrong."""

import re
from itertools import pairwise

import numpy as np

from ..errors import InputError
from .cleaning import HUGE
from .stored import Stored
from .wavelengths import COUNTS

# The brightest that reflectance plausibly gets, stored as a fraction, percent or 1/10000.
CEILINGS = {1: 2, 100: 150, 10_000: 20_000}
MAX_BROAD_BANDS = 13
# By the range of the darkest stored values: whose offset that looks like, and how to apply it.
LIKELY_OFFSETS = {
    (900, 4000): ("Sentinel-2 as processed since 2022", "--offset -0.1"),
    (6000, 16_000): ("Landsat Collection 2", "--scale 36363.64 --offset -0.2"),
}


def resolve_scale(
    stored: Stored, sample: np.ndarray, bands: np.ndarray, scale: float | None, offset: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The divisor and offset of each band. `sample` is (spectrum, band), NaN where missing."""
    divisor, added = (np.full(len(bands), x, float) for x in _choose(stored, sample, bands, scale))
    _note_radiance(stored, sample / divisor + added, bands)
    if offset is not None:
        if not abs(offset) < HUGE:
            raise InputError(f"--offset is added to the values, so it can't be {offset}.")
        # Sentinel-2 states its offset in counts, and no reflectance has one so large.
        in_counts = abs(offset) > CEILINGS[1] and divisor.min() > 1
        added[:] = offset / divisor if in_counts else offset
        when = "before" if in_counts else "after"
        stored.notes.append(f"The offset is {offset:g}, added {when} scaling, as asked (--offset).")
    elif not added.any() and not stored.offset_is_known and scale in (None, 10_000):
        _doubt_offset(stored, sample)
    return divisor.astype(np.float32), added.astype(np.float32)


def _note_radiance(stored: Stored, sample: np.ndarray, bands: np.ndarray) -> None:
    """Radiance often lies in reflectance's range, where nothing else would tell."""
    nm = None if stored.wavelength is None else stored.wavelength[bands]
    is_said = any("radiance" in note for note in stored.notes)
    if not is_said and _other_quantity(stored, sample, nm) == "radiance":
        stored.notes.append(
            "The values are radiance, and not reflectance, so a library of reflectance won't fit."
        )


def _doubt_offset(stored: Stored, sample: np.ndarray) -> None:
    """Note a likely offset: without one, some value of a few broad bands is nearly always dark."""
    if sample.shape[1] > MAX_BROAD_BANDS or "radiance" in stored.quantity or stored.axis:
        return
    darkest = _darkest(sample, 0.01)
    for (low, high), (product, flags) in LIKELY_OFFSETS.items():
        if low <= darkest < high:
            stored.notes.append(
                f"An offset is likely, but can't be known, and none was applied: hardly a value is "
                f"under {darkest:.0f}. If this is {product}, give {flags}."
            )


def _darkest(sample: np.ndarray, share: float) -> float:
    """The value under which that share of the spectra dip."""
    lowest = np.fmin.reduce(sample, 1)
    lowest = lowest[np.isfinite(lowest)]
    return float(np.quantile(lowest, share)) if lowest.size else np.nan


def _choose(
    stored: Stored, sample: np.ndarray, bands: np.ndarray, given: float | None
) -> tuple[np.ndarray | float, np.ndarray | float]:
    def note(text: str, flags: str = "--scale") -> None:
        stored.notes.append(f"{text} ({flags}).")

    if given is not None:
        if not 0 < given < np.inf:
            raise InputError(f"--scale divides the stored values, so it can't be {given}.")
        lost = ", without the product's offset" * bool(np.any(stored.offset))
        note(f"Values were divided by {given:g}, as asked{lost}")
        return given, 0
    level, inference = _level(sample), stored.inference
    divisor, offset = (
        np.broadcast_to(values, stored.shape[2])[bands]
        for values in (stored.divisor, stored.offset)
    )
    if not (np.isfinite(divisor) & (divisor > 0) & np.isfinite(offset)).all():
        note("The file's scale factor is not a positive number, and was set aside")
    elif inference and inference.floor > 0 and level <= CEILINGS[1]:
        if _darkest(sample, 0.01) > inference.floor / divisor[0]:
            note(f"Values are scaled already, but none is dark, and {inference.reason}", "--offset")
        return 1, 0
    elif inference and _darkest(sample, 0.1) < inference.floor:
        note(f"Although {inference.reason}, the values are too low for its offset", "--offset")
    elif level <= CEILINGS[1] and divisor.min() >= 100 and stored.dtype.kind == "f":
        note(f"The file's scale factor of {divisor[0]:g} was set aside: it is applied already")
        return 1, 0
    elif (divisor != 1).any() or offset.any():
        why = f"since {inference.reason}" if inference else "as the file says"
        if np.ptp(divisor) or np.ptp(offset):
            note(f"Values were scaled by the gain and offset, {why}")
        elif offset.any():
            how = f"divided by {divisor[0]:.7g} and given an offset of {offset[0]:g}"
            note(f"Values were {how}, {why}", "--scale, --offset")
        else:
            note(f"Values were divided by {divisor[0]:g}, {why}")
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


def mend_percentages(stored: Stored, spectra: np.ndarray) -> None:
    """Divide the few spectra in percent that stand among fractions, and name the odd ones out."""
    if stored.axis or _other_quantity(stored, spectra, None) or np.any(stored.divisor != 1):
        return
    last = np.maximum(np.isfinite(spectra).sum(1) - 1, 0)
    ranked = np.sort(spectra, axis=1)  # NaN goes last
    levels, peaks = (ranked[np.arange(len(ranked)), last * share // 100] for share in (75, 90))
    is_small = (levels > 0) & (peaks <= 1.2)  # even water, in percent, peaks above that
    is_large = levels > CEILINGS[1]
    if not is_small.any() or not is_large.any() or (levels > CEILINGS[10_000]).any():
        return

    def named(marked: np.ndarray) -> str:
        names = stored.names if len(stored.names or []) == len(spectra) else None
        rows = np.flatnonzero(marked)
        return ", ".join(repr(names[i]) if names else f"spectrum {i + 1}" for i in rows[:10])

    if is_small.sum() >= is_large.sum() and not re.search("percent|%", stored.quantity.lower()):
        factors = np.where(levels > CEILINGS[100], 10_000, 100) * is_large
        for factor in np.unique(factors[is_large]):
            spectra[factors == factor] /= factor
            stored.notes.append(
                f"Among fractions, these were taken as {'percent' if factor == 100 else 'scaled'} "
                f"and divided by {factor}: {named(factors == factor)} (--scale)."
            )
    else:
        stored.notes.append(
            f"Among far larger values, these may be fractions: {named(is_small)}. "
            "If so, put them on the others' scale."
        )


def is_fraction(sample: np.ndarray) -> bool:
    return _level(sample) <= CEILINGS[1]


def exceeds_percent(sample: np.ndarray) -> bool:
    return _level(sample) > CEILINGS[100]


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
    # A steradian alone is the unit of water's remote-sensing reflectance.
    is_per_steradian = re.search(r"(?<![a-z])sr(?![a-z])", label) and re.search("w|photon", label)
    if "radiance" in label or is_per_steradian:
        return "radiance"
    if re.search(COUNTS, label) or stored.axis:
        return "counts"
    if found := re.search(r"absorbance|kubelka.munk|arbitrary units", label):
        return found[0]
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
