"""Dates, as files and their names give them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError

TIMES = "time", "t", "date", "valid_time", "solar_day", "year", "month"
UNKNOWN = np.datetime64("NaT", "ns")
YEAR, CLOCK = r"(?:19[7-9]\d|20\d\d)", r"(?:[Tt_]?(\d{6})|T(\d\d[-:]?\d\d[-:]?\d\d))?"
# How names give a date, from the most telling way down. A product's first is that of its image.
IN_NAMES = {
    rf"(?<!\d)({YEAR}[-_.]?\d\d[-_.]?\d\d){CLOCK}(?!\d)": "%Y%m%d",
    rf"(?:^L[COETM]\d{{7}}|(?<!\d))({YEAR}\d{{3}}){CLOCK}(?!\d)": "%Y%j",
    rf"(?<![\d])(?<!\d[-_.])({YEAR}[-_.]\d\d)(?![-_.]?\d)": "%Y%m",
    rf"(?<![^\W_])(?<!\d[-_.])({YEAR})(?![-_.]?\d|[^\W_])": "%Y",
}
MONTHS = r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Keys of metadata, without case or punctuation. A TIFF's own DateTime is when it was written.
IN_METADATA = (
    "acquisitiontime|acquisitiondate(time)?|dateacquired|sensingtime|sensingdate|productstarttime"
    "|timecoveragestart|systemtimestart"
)


class SeveralDates(InputError):
    """The file is a stack."""

    def __init__(self, path: Path, dates: np.ndarray) -> None:
        self.dates, told = dates, labels(dates)
        span = "" if np.isnat(dates).any() else f", from {min(told)} to {max(told)}"
        super().__init__(
            f"{path} holds {len(dates)} dates{span}, and a cube is of one. Choose one with "
            f"--date {told[0]}, or follow them all with `idnet series` or `read_stack`."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


def as_dates(values: Any) -> np.ndarray:
    """From dates or their ISO texts, in UTC, with NaT for anything else."""
    texts = [
        x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in np.ravel(values)
    ]
    texts = [text if re.match(r"\s*(1[7-9]|2[01])\d\d", text) else "" for text in texts]
    dates = pd.to_datetime(texts, errors="coerce", utc=True, format="ISO8601")
    return dates.tz_localize(None).values.astype("M8[ns]")  # type: ignore[no-any-return]


def labels(times: np.ndarray) -> list[str]:
    """As days, unless two would then read the same. An unknown date is called by its number."""
    if times.dtype.kind != "M":
        return [f"{time:g}" for time in times]
    days = np.datetime_as_string(times, "D")
    texts = days if len(set(days)) == len(days) else np.datetime_as_string(times, "s")
    return [str(i) if text == "NaT" else str(text) for i, text in enumerate(texts)]


def in_name(name: str) -> np.datetime64:
    """Day-first and month-first dates can't be told apart, and are left unknown."""
    for pattern, form in IN_NAMES.items():
        if form == "%Y" and re.search(MONTHS, name):
            break
        for found in re.finditer(pattern, name[:300]):
            day, *clocks = (re.sub(r"\D", "", text or "") for text in found.groups())
            for clock in filter(None, [*clocks, "000000"]):
                with suppress(ValueError):
                    date = datetime.strptime(f"{day} {clock}", f"{form} %H%M%S")
                    if date.strftime(form) == day:
                        return np.datetime64(date, "ns")
    return UNKNOWN


def in_metadata(tags: dict[str, Any]) -> np.datetime64:
    for pattern in IN_METADATA.split("|"):
        for key, value in tags.items():
            if re.fullmatch(pattern, re.sub(r"[^a-z]", "", key.lower())):
                text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
                if re.fullmatch(r"\d{12,13}(\.0)?", text):  # Earth Engine's milliseconds
                    return np.datetime64(int(float(text)), "ms").astype("M8[ns]")
                if not np.isnat(date := as_dates([text])[0]):
                    return date  # type: ignore[no-any-return]
    return UNKNOWN


def position(path: Path, dates: np.ndarray, wanted: Any) -> int:
    """The index of the wanted date, given by its start, such as 2021-06, or a number from 0."""
    if wanted is None:
        raise SeveralDates(path, dates)
    if isinstance(wanted, int | np.integer) or re.fullmatch(r"\d{1,3}", str(wanted)):
        found = [i for i in range(len(dates)) if i == int(wanted)]
    else:
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(wanted)).replace(" ", "T")
        found = [i for i, date in enumerate(np.datetime_as_string(dates)) if date.startswith(text)]
        found = found or [i for i, date in enumerate(dates) if as_dates([text])[0] == date]
    if len(found) != 1:
        told = labels(dates)
        listed = ", ".join(told if len(told) <= 24 else [*told[:12], "…", *told[-12:]])
        raise InputError(
            f"{len(found) or 'None'} of the dates in {path} match --date {wanted}. Give one of "
            f"{listed}, or its number from 0."
        )
    return found[0]


def layers_by_date(titles: Sequence[str]) -> list[tuple[np.datetime64, dict[int, str]]]:
    """Each date of a stack of layers, with its layers and what is left of their titles.

    Earth Engine's `toBands()` puts each image's id or number before the names of its bands.
    """
    for size in (n for n in range(2, len(titles) // 2 + 1) if not len(titles) % n):
        groups = [range(*ends) for ends in pairwise(range(0, len(titles) + 1, size))]
        ids = [_image_id([titles[i] for i in group]) for group in groups]
        layers = [{i: titles[i][len(x) :] for i in g} for x, g in zip(ids, groups, strict=True)]
        if len(set(ids)) == len(ids) and len({tuple(x.values()) for x in layers}) == 1:
            dates = [in_name(name) for name in ids]
            if not np.isnat(dates).any() or all(re.fullmatch(r"(\d+_)+", name) for name in ids):
                return list(zip(dates, layers, strict=True))
    found: dict[np.datetime64, dict[int, str]] = {}
    for i, title in enumerate(titles):
        bare = re.sub(next(iter(IN_NAMES)), "", title, count=1)
        if bare == title or np.isnat(date := in_name(title)):
            return []
        found.setdefault(date, {})[i] = bare.strip("_-. ")
    return list(found.items()) if len(found) > 1 and min(map(len, found.values())) > 1 else []


def _image_id(titles: list[str]) -> str:
    words = zip(*(title.split("_")[:-1] for title in titles), strict=False)
    shared = "".join(f"{each[0]}_" for each in takewhile(lambda x: len(set(x)) == 1, words))
    return re.sub(r"(?i)(?<![a-z])(sur_refl|SR|ST|TOA)_$", "", shared)


def time_axis(data: xr.DataArray) -> str | None:
    return next((str(name) for name in data.dims if str(name).lower() in TIMES), None)


def is_stack(data: Any) -> bool:
    return isinstance(data, xr.DataArray) and data.ndim == 4 and time_axis(data) is not None
