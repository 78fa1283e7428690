"""Which of a table's titles name bands."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..titles import MAX_TITLED_BANDS, NUMBERED, band_key, place
from ..wavelengths import counts_bands, from_names, looks_like_wavelengths
from .cells import number

# What may stand before a band's number. After anything else, as in soil_B1, it is a name.
PREFIX = r"(?i)^\W*$|\d{6}|(^|[\W_])(sr|toa|boa|refl\w*|rho\w*|mean|median|[sl]\d|sample|x)[\W_]$"
SPREAD = r"(?i)(?<![a-z])(sd|std|stdev|stddev|var|min|max|count|error)(?![a-z])"


class BandColumns(NamedTuple):
    columns: list[int]
    wavelength: np.ndarray | None = None
    unit: str = ""
    names: list[str] | None = None


def band_columns(titles: list[str]) -> BandColumns:
    titles = [f"{v:f}" if title and (v := number(title)) is not None else title for title in titles]
    alike, named = _of_one_form(titles), _named(titles)
    if len(named) < max(2, len(alike.columns)):
        return alike
    names = [titles[i] for i in named]
    return BandColumns(named, *from_names(names), names)


def _named(titles: list[str]) -> list[int]:
    keys = {}
    for i, title in enumerate(titles):
        numbered = NUMBERED.search(title)
        if re.search(SPREAD, title) or not (key := band_key(title)):
            continue
        if not numbered or re.search(PREFIX, title[: numbered.start()]):
            keys[i] = key
    numbers = [i for i, key in keys.items() if key.startswith("B")]
    if any(place(keys[i]) > MAX_TITLED_BANDS for i in numbers):
        return []
    chosen = numbers if len(numbers) > 1 else list(keys)
    return chosen if len({keys[i] for i in chosen}) == len(chosen) else []


def _of_one_form(titles: list[str]) -> BandColumns:
    """Titles that differ only by a number, such as a wavelength."""
    forms = [re.sub(r"\d+(\.\d+)?", "0", title.lower()).replace(" ", "") for title in titles]
    [(form, count)] = Counter(form for form in forms if "0" in form).most_common(1) or [("", 0)]
    if count < max(2, len(titles) / 10):
        return BandColumns([])
    columns = [i for i in range(len(titles)) if forms[i] == form]
    if form == "0":
        values = np.array([float(titles[i]) for i in columns])
        rest = np.trim_zeros(values, "f")  # ARTMO puts a 0 above each of its parameters
        if len(rest) > 10 and not counts_bands(rest) and looks_like_wavelengths(rest):
            columns, values = columns[-len(rest) :], rest
        is_axis = counts_bands(values) or looks_like_wavelengths(values)
        return BandColumns(columns, values) if is_axis else BandColumns([])
    stems, _, counts = zip(*(titles[i].rpartition(".") for i in columns), strict=True)
    if len(set(stems)) == 1 and counts == tuple(str(i + 1) for i in range(len(columns))):
        return BandColumns([])  # R numbers a stack's layers so, and L8.1 is no wavelength
    wavelength, unit = from_names([titles[i] for i in columns])
    is_axis = wavelength is not None or bool(re.fullmatch(r"(b|band|channel|ch)_?0", form))
    return BandColumns(columns, wavelength, unit) if is_axis else BandColumns([])
