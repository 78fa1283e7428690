"""Bad bands and fill values, for every format.

They are decided once, from a probe of the whole file, and written into a `Recipe`. So neither
a window nor the size of the chunks changes what a pixel reads as.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .stored import Stored

USUAL_FILLS = (-9999.0, -32767.0, -32768.0)
FLAT_FILLS = (255.0, 9999.0, 32767.0, 65535.0)  # ordinary values, unless in every band
HUGE = 1e20  # USGS libraries fill with about -1.23e34, and GDAL with -3.4e38
WATER_VAPOUR_NM = (1340, 1445), (1790, 1955)
MAX_FADED = 0.1  # of its peak; a spectrum that drops to 0 from higher up has a gap there


@dataclass(frozen=True)
class Recipe:
    """Turns stored values into physical ones."""

    bands: np.ndarray
    fills: tuple[float, ...]
    divisor: np.ndarray
    offset: np.ndarray
    saturation: float = HUGE  # stored values from here up are missing

    def apply(self, raw: np.ndarray) -> np.ndarray:
        """(y, x, stored band) to float32 (y, x, kept band), with NaN for what is missing."""
        out = np.empty((*raw.shape[:2], len(self.bands)), np.float32)
        breaks = np.flatnonzero(np.diff(self.bands) != 1) + 1
        runs = list(zip([0, *breaks], [*breaks, len(self.bands)], strict=True))
        step = max(1, 2**18 // out[0].size)  # a few rows at a time stay in the CPU's cache
        for row in range(0, len(raw), step):
            source, part = raw[row : row + step], out[row : row + step]
            with np.errstate(over="ignore", invalid="ignore"):
                for start, stop in runs:
                    first = self.bands[start]
                    part[..., start:stop] = source[..., first : first + stop - start]
            self._blank(part)
            self.rescale(part)
        return out

    def rescale(self, values: np.ndarray) -> None:
        if (self.divisor != 1).any():
            values /= self.divisor
        if self.offset.any():
            values += self.offset

    def _may_span_missing(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether a block's or each pixel's range of values may hold a missing one."""
        suspect = ~((low > -HUGE) & (high < self.saturation))
        for fill in np.array(self.fills, np.float32):
            suspect |= (low <= fill) & (fill <= high)
        return suspect

    def _blank(self, pixels: np.ndarray) -> None:
        if not self._may_span_missing(pixels.min(initial=np.inf), pixels.max(initial=-np.inf)):
            # Only a flat pixel can be missing then, and most blocks hold none.
            some = pixels[pixels[..., 0] == pixels[..., -1]]
            if not _is_flat_fill(some.min(-1), some.max(-1), len(self.bands)).any():
                return
        low, high = pixels.min(-1), pixels.max(-1)
        suspect = self._may_span_missing(low, high) | _is_flat_fill(low, high, len(self.bands))
        flat = suspect & (low == high)  # as the wide borders of a scene are
        pixels[flat], suspect = np.nan, suspect & ~flat
        if suspect.any():
            values = with_nan(pixels[suspect], self.fills)
            values[~has_data(values)] = np.nan
            values[values >= self.saturation] = np.nan
            pixels[suspect] = values


def _is_flat_fill(low: np.ndarray, high: np.ndarray, bands: int) -> np.ndarray:
    return (low == high) & ((high <= 0) | np.isin(high, FLAT_FILLS)) & (bands > 1)


def fill_values(stored: Stored, given: float | None) -> tuple[float, ...]:
    """The values that mark a missing measurement wherever they stand."""
    declared = stored.fill if given is None else given
    usual = (*USUAL_FILLS, *stored.other_fills) if given is None else ()
    if given is None and stored.zero_is_fill:
        stored.notes.append("The value 0 is no-data (--fill).")
        return (0, *([declared] if declared and abs(declared) < HUGE else []), *usual)
    if declared is None or not abs(declared) < HUGE:
        return usual
    if declared == 0:  # dark bands of real pixels are clipped to 0 too
        stored.notes.append("Pixels that are 0 in every band are no-data (--fill).")
        return usual
    stored.notes.append(f"The value {declared:g} is no-data (--fill).")
    return (declared, *usual)


def with_nan(raw: np.ndarray, fills: Sequence[float]) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(np.float32)
    missing = ~(np.abs(values) < HUGE)
    for fill in np.array(fills, np.float32):
        missing |= values == fill
    values[missing] = np.nan
    return values


def has_data(pixels: np.ndarray) -> np.ndarray:
    low, high = np.fmin.reduce(pixels, -1), np.fmax.reduce(pixels, -1)
    return np.isfinite(high) & ~_is_flat_fill(low, high, pixels.shape[-1])


def listed_bands(
    stored: Stored, drop: Sequence[Sequence[float]], keep_bad_bands: bool
) -> np.ndarray:
    """The bands that neither the file nor the user rules out, in rising order where it falls."""
    bands, wavelength = np.arange(stored.shape[2]), stored.wavelength
    if stored.left_out and not keep_bad_bands:
        bands = np.setdiff1d(bands, list(stored.left_out))
        if not len(bands):
            raise InputError("None of the file's layers is a band with data. Choose another file.")
        titles = ", ".join(title or f"layer {i}" for i, title in sorted(stored.left_out.items()))
        stored.notes.append(f"Left out, as no bands of the spectrum (--keep-bad-bands): {titles}.")
    if stored.good_bands is not None and not keep_bad_bands:
        if len(stored.good_bands) != stored.shape[2] or not stored.good_bands.any():
            raise InputError(
                f"The bad band list marks {np.count_nonzero(stored.good_bands)} of "
                f"{len(stored.good_bands)} bands as good, and the file has {stored.shape[2]}. "
                "Mend the list, or pass over it with --keep-bad-bands."
            )
        why = "that the file marks bad (--keep-bad-bands)"
        bands = without_bands(bands, stored.good_bands[bands] == 0, why, stored)
    if stored.positions is not None:
        unwanted = _within(stored.positions[bands], drop)
        return without_bands(bands, unwanted, "as asked (--drop)", stored)
    if wavelength is None:
        if len(drop):
            raise InputError("--drop takes ranges in nm, but no wavelengths are known.")
        return bands
    unknown = ~(np.isfinite(wavelength[bands]) & (wavelength[bands] > 0))
    bands = without_bands(bands, unknown, "with no wavelength", stored)
    bands = without_bands(bands, _within(wavelength[bands], drop), "as asked (--drop)", stored)
    steps = np.diff(wavelength[bands])
    if len(bands) > 1 and (steps.min() if stored.sorts_bands else np.median(steps)) < 0:
        how = "are out of order" if stored.sorts_bands else "descend"
        stored.notes.append(f"The wavelengths {how}, so the bands were sorted.")
        return bands[np.argsort(wavelength[bands], kind="stable")]
    return bands


def live_bands(
    pixels: np.ndarray, bands: np.ndarray, stored: Stored, keep_bad_bands: bool
) -> np.ndarray:
    """The `bands` that carry a signal in the probe's pixels (pixel, stored band)."""
    # A fill pixel may show as one only once the dead bands are gone, and the other way round.
    for _ in range(2):
        values = pixels[:, bands]
        values = values[has_data(values)]
        if not len(values):
            return bands
        empty = np.isnan(values).mean(0) > 0.5
        complete = np.isfinite(values[:, ~empty]).all(1)
        values = values[complete] if complete.any() else values
        high = np.fmax.reduce(values, 0)
        constant = (np.fmin.reduce(values, 0) == high) & ((len(values) >= 8) | (high <= 0))
        if keep_bad_bands or (constant | empty).all():
            constant[:] = False
        bands = without_bands(bands, empty, "missing from most pixels", stored)
        why = "with one value in every pixel (--keep-bad-bands)"
        bands = without_bands(bands, constant[~empty], why, stored)
    if stored.wavelength is None or stored.good_bands is not None or keep_bad_bands:
        return bands
    values = pixels[:, bands]
    spoilt = _spoilt_by_water_vapour(values[has_data(values)], stored.wavelength[bands])
    return without_bands(bands, spoilt, "spoilt by water vapour (--keep-bad-bands)", stored)


def spectrum_bands(spectra: np.ndarray, bands: np.ndarray, stored: Stored) -> np.ndarray:
    """The `bands` where some spectrum of a library has a measurement.

    Zeros in all of them mark a gap, unless the spectra fade to 0 there, as water's do.
    """
    level = np.nan_to_num(np.abs(spectra[:, bands])).max(0)
    empty, is_zero = level == 0, (spectra[:, bands] == 0).any(0)
    gone = np.flatnonzero(empty)
    for run in filter(len, np.split(gone, np.flatnonzero(np.diff(gone) > 1) + 1)):
        beside = level[max(run[0] - 1, 0) : run[-1] + 2]
        if beside.max() < MAX_FADED * level.max():
            empty[run] = ~is_zero[run]
    return without_bands(bands, empty, "missing or 0 in every spectrum", stored)


def _spoilt_by_water_vapour(pixels: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """The bands in the water vapour windows, if they are far more jagged than the others."""
    inside = _within(wavelength, WATER_VAPOUR_NM)
    pixels = pixels[np.isfinite(pixels).all(1)]
    if not 4 <= inside.sum() < len(inside) / 2 or not len(pixels):
        return np.zeros_like(inside)
    jagged = np.abs(np.diff(pixels, 2)).mean(0)
    within, without = jagged[inside[1:-1]].mean(), np.median(jagged[~inside[1:-1]])
    return inside & (within > 8 * without) & (within > 0.1 * np.abs(pixels[:, ~inside]).mean())


def _within(wavelength: np.ndarray, ranges: Sequence[Sequence[float]]) -> np.ndarray:
    try:
        bounds = np.sort(np.asarray(ranges, float).reshape(-1, 2))
    except ValueError:
        raise InputError(f"--drop takes pairs of wavelengths in nm, not {ranges!r}.") from None
    return np.logical_or.reduce((bounds[:, :1] <= wavelength) & (wavelength <= bounds[:, 1:]))


def without_bands(bands: np.ndarray, unwanted: np.ndarray, why: str, stored: Stored) -> np.ndarray:
    if unwanted.all():
        raise InputError(f"No band is left after dropping those {why}.")
    if unwanted.any():
        gone = np.sort(bands[unwanted])
        runs = np.split(gone, np.flatnonzero(np.diff(gone) > 1) + 1)
        spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
        if stored.band_names:
            spans += f" ({', '.join(stored.band_names[band] for band in gone)})"
        stored.notes.append(f"Dropped {len(gone)} band{'s' * (len(gone) > 1)} {why}: {spans}.")
    return bands[~unwanted]
