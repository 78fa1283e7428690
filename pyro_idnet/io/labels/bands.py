"""What a raster's values are: the numbers of classes, or a fraction in each band."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from . import legend, names
from .attributes import CLASS, Wanted
from .averaging import Window, lengths
from .fractions import TOLERANCE, Choice, choose
from .raster import MAX_READ_VALUES, Raster
from .records import quoted

SCALES = 1, 100, 1000, 10_000
MAX_SAMPLED = 2**16
MAX_UNNAMED_CLASSES = 32  # more whole numbers than this, from 0 to 100, are percentages
MAX_WRONG_SHARE = 0.05


@dataclass
class Classes:
    names: list[str]
    numbers: np.ndarray  # sorted
    index: np.ndarray  # each number's material

    def sums(self, stored: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """For weights (pixel, cell), the area of each material, and the area that is labelled."""
        from scipy import sparse

        at = np.searchsorted(self.numbers, stored[:, 0]).clip(max=len(self.numbers) - 1)
        has = self.numbers[at] == stored[:, 0]
        entries = np.ones(has.sum()), self.index[at[has]], np.append(0, has.cumsum())
        areas = (weights @ sparse.csr_array(entries, (len(has), len(self.names)))).toarray()
        return areas, areas.sum(1, keepdims=True)


@dataclass
class Fractions:
    names: list[str]
    raster: Raster
    choice: Choice
    index: np.ndarray  # each chosen band's material, or -1

    def sums(self, stored: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """For weights (pixel, cell), each material's sum, and the area in which it is known."""
        values = _physical(self.raster, stored)[:, self.choice.columns] / self.choice.scale
        values[_is_wrong(values, self.choice.is_whole)] = np.nan
        values = values[:, self.index >= 0].clip(0, 1)
        sums, cover = np.zeros((2, weights.shape[0], len(self.names)))
        sums[:, self.index[self.index >= 0]] = weights @ np.nan_to_num(values)
        cover[:, self.index[self.index >= 0]] = weights @ np.isfinite(values)
        return sums, cover


Reading = Classes | Fractions


def interpret(raster: Raster, window: Window, wanted: Wanted, notes: list[str]) -> Reading:
    """Decided from all of the window, so that damage shows now and not in the middle of a fit."""
    step = 1 + int(np.prod(lengths(window))) // MAX_SAMPLED
    rng, samples, numbers = np.random.default_rng(0), [], np.empty(0)
    for stored in _blocks(raster, window):
        if len(raster.bands) == 1 and len(numbers) <= 16 * legend.MAX_MATERIALS:
            numbers = np.union1d(numbers, stored[np.isfinite(stored) & (stored != raster.nodata)])
        values = _physical(raster, stored)
        has = np.flatnonzero(np.isfinite(values).any(1))
        samples.append(values[rng.choice(has, min(len(has), len(stored) // step + 1), False)])
    if raster.nodata == 0 and len(raster.bands) == 1:
        notes.append("The raster declares 0 as no data, so cells of 0 are unlabelled.")
    if len(numbers) and _are_classes(raster, numbers, wanted):
        return _classes(raster, numbers, wanted, notes)
    if not len(sample := np.concatenate(samples)):
        raise InputError(f"{raster.path} labels no pixel of the image: it has no data there.")
    return _fractions(raster, sample, wanted, notes)


def _blocks(raster: Raster, window: Window) -> Iterator[np.ndarray]:
    rows, columns = window
    width = min(lengths(window)[1], 8192)
    height = max(1, MAX_READ_VALUES // (2 * width * len(raster.bands)))
    for top in range(rows.start, rows.stop, height):
        for left in range(columns.start, columns.stop, width):
            bottom, right = min(top + height, rows.stop), min(left + width, columns.stop)
            yield raster.read(slice(top, bottom), slice(left, right)).reshape(-1, len(raster.bands))


def _physical(raster: Raster, stored: np.ndarray) -> np.ndarray:
    """The values with their gain and offset, and NaN for no data."""
    values = stored * raster.gain + raster.offset
    # Fill values are often undeclared.
    is_fill = ~((values > -9) & (values < 32767)) | (values == 255).all(1, keepdims=True)
    if stored.shape[1] > 1:
        is_fill |= (stored == 0).all(1, keepdims=True) & (raster.nodata == 0)
    if raster.nodata != 0 or stored.shape[1] == 1:  # in one band of several, 0 is a fraction
        is_fill |= stored == raster.nodata
    return np.where(is_fill, np.nan, values)


def _is_wrong(values: np.ndarray, is_whole: bool) -> np.ndarray:
    sums = np.where(np.isnan(values), 0, values).sum(1)
    is_short = is_whole & (sums < 1 - TOLERANCE) & np.isfinite(values).all(1)
    return is_short | (sums > 1 + TOLERANCE) | (values < -TOLERANCE).any(1)


def _title(band: str) -> str:
    return "" if re.fullmatch(r"(band|layer|b)\d+", names.key(band)) else band


def _are_classes(raster: Raster, numbers: np.ndarray, wanted: Wanted) -> bool:
    if (numbers % 1).any() or np.any(raster.gain != 1):
        if len(wanted.classes) > 1:
            raise InputError(
                f"{raster.path} holds numbers that are not whole, and so are no classes. Give the "
                "class map as it was before resampling, or leave out `classes`."
            )
        return False
    is_percent = (numbers > 100).sum() <= 2  # but for fill values
    is_graded = len(numbers) > MAX_UNNAMED_CLASSES and (is_percent or np.median(numbers) > 1000)
    if wanted.classes or any(raster.categories.values()):
        return not (is_graded and len(wanted.classes) == 1)  # one name is then the band's
    title = _title(raster.bands[0]) or raster.path.stem
    if legend.matched([title], wanted.materials, raster.path):
        return False
    if re.search(r"class|land.?cover", title.lower()) or re.fullmatch(CLASS, names.key(title)):
        return True
    is_mask = bool(_title(raster.bands[0])) and set(numbers) <= {0, 1}
    return not (is_mask or is_graded or names.is_percent(title) or "frac" in title.lower())


def _classes(raster: Raster, numbers: np.ndarray, wanted: Wanted, notes: list[str]) -> Classes:
    if len(numbers) > 16 * legend.MAX_MATERIALS:
        raise InputError(f"{raster.path} has too many values for a class map. Give classes.")
    named, is_needed = wanted.classes or raster.categories, wanted.materials is not None
    found = legend.class_names([int(n) for n in numbers], named, raster.path, is_needed, notes)
    materials, index = legend.of_classes(found, wanted.materials, raster.path, notes)
    notes.append("The raster was taken as a class map, and each class got its share of the area.")
    return Classes(materials, numbers[index >= 0], index[index >= 0])


def _fractions(raster: Raster, sample: np.ndarray, wanted: Wanted, notes: list[str]) -> Fractions:
    titles = _band_titles(raster, wanted, notes)
    known = list(legend.matched(titles, wanted.materials, raster.path))
    known = [0] if len(titles) == 1 else known
    # Zeros in every band may be an undeclared border, which must not outvote the rest.
    filled = sample[np.nan_to_num(sample).any(1)]
    sample = filled if len(filled) and len(titles) > 1 else sample
    choice = choose(titles, sample, known, SCALES)
    if not choice.columns:
        raise InputError(
            f"{raster.path} has no band of fractions, from 0 to 1 or to 100. Give such bands, or "
            "one band of classes."
        )
    chosen = [titles[i] for i in choice.columns]
    materials, index = legend.of_fractions(chosen, wanted.materials, raster.path, notes)
    choice.is_whole |= wanted.materials is not None and 1 < len(materials) == sum(
        index >= 0
    ) == len(index)
    values = sample[:, choice.columns] / choice.scale
    wrong = _is_wrong(values, choice.is_whole)
    if wrong.mean() > MAX_WRONG_SHARE:
        raise InputError(
            f"In {wrong.mean():.0%} of the cells of {raster.path}, the fractions of "
            f"{quoted(chosen)} are negative or have a sum that is far from 1, such as "
            f"{np.nansum(values[wrong][0]):.3g}. Mend them, or declare the value for no data."
        )
    if choice.is_whole or wrong.any():
        notes.append(
            "Cells whose sum is far from 1 were taken as unlabelled: any that are 0 in every "
            f"band, and about {100 * wrong.mean():.2g}% of the others."
            if choice.is_whole
            else f"About {100 * wrong.mean():.2g}% of the cells are out of range, and were dropped."
        )
    if choice.scale != 1:
        notes.append(f"The values were taken to run from 0 to {choice.scale:,}.")
    if others := [title for title in titles if title not in chosen]:
        notes.append(f"Bands that were not taken as materials were left out: {quoted(others)}.")
    return Fractions(materials, raster, choice, index)


def _band_titles(raster: Raster, wanted: Wanted, notes: list[str]) -> list[str]:
    titles = [_title(band) for band in raster.bands]
    if len(wanted.classes) == len(titles):
        return [wanted.classes[number] for number in sorted(wanted.classes)]
    if not any(titles) and len(wanted.materials or ()) == len(titles):
        notes.append("The bands have no names, and were taken in the library's order (`classes`).")
        return list(wanted.materials or ())
    if titles == [""]:
        notes.append("The band has no name, and was given the file's (`classes`).")
        return [raster.path.stem]
    return [title or f"band {i + 1}" for i, title in enumerate(titles)]
