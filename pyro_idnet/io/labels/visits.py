"""Plots that were surveyed more than once."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from .names import words
from .records import Records, is_blank

DATE_WORDS = {"date", "visited", "year", "yr", "datetime", "timestamp", "today"}
SAME_VISIT = pd.Timedelta(days=14)  # a plot's quadrats may take some days
FORMS: tuple[str, ...] = "%Y-%m-%d", "%Y", "%Y%m%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"
FORMS += "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%B %d, %Y"


class Undated(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} doesn't give every label a date, and the stack has several. Add a column "
            "`date` with cells such as 2024-06-30, or name their image with --label-date."
        )


def of_image(records: Records, images: np.ndarray, image: int, notes: list[str]) -> np.ndarray:
    """Marks the records whose dates are nearest to that one of the images."""
    column = _column(records)
    if column is None or not (readings := _readings(records.columns[column])):
        raise Undated(records.path)
    if readings[0].isna().any():
        raise Undated(records.path)
    apart = [np.abs(dates.values.astype("M8[ns]")[:, None] - images) for dates in readings]
    if any((other.argmin(1) != apart[0].argmin(1)).any() for other in apart):
        raise InputError(
            f"In {records.path}, days can't be told from months. Write "
            f"{records.titles[column]!r} as 2024-06-30."
        )
    own = apart[0].argmin(1) == image
    if (far := own & (apart[0].min(1) > 4 * SAME_VISIT.to_numpy())).any():
        notes.append(f"These plots are over 8 weeks from any image: {records.named(far)}.")
    return own  # type: ignore[no-any-return]


def other_visits(
    records: Records, spots: list[object], image: np.datetime64 | None, notes: list[str]
) -> np.ndarray:
    """Marks the records that another visit to their pixel replaces: the last, or the nearest."""
    earlier = np.zeros(len(records), bool)
    if (column := _column(records)) is None:
        return earlier
    cells = records.columns[column]
    groups: dict[object, list[int]] = {}
    for row, spot in enumerate(spots):
        if spot is not None and not is_blank(cells[row]):
            groups.setdefault(spot, []).append(row)
    repeated = [rows for rows in groups.values() if len({cells[row] for row in rows}) > 1]
    if not repeated:
        return earlier
    readings = _readings(cells)
    outcomes = []
    for dates in readings:
        marked = earlier.copy()
        for rows in repeated:
            own = dates[rows]
            best = own.max() if image is None else own[np.abs(own - image).argmin()]
            marked[rows] = np.abs(own - best) > SAME_VISIT
        outcomes.append(marked)
    if not outcomes or any((marked != outcomes[0]).any() for marked in outcomes):
        raise InputError(
            f"In {records.path}, {records.name(repeated[0][0])} has several dates, whose order "
            f"is unclear. Write {records.titles[column]!r} as 2024-06-30, or keep one visit."
        )
    if outcomes[0].any():
        which = "latest was taken. If the image is older, delete the later rows"
        which = which if image is None else "one nearest to the image's was taken"
        notes.append(
            f"Of plots with several dates under {records.titles[column]!r}, the {which}. "
            f"Left out: {records.named(outcomes[0])}."
        )
    return outcomes[0]


def _column(records: Records) -> int | None:
    dated = [i for i, title in enumerate(records.titles) if words(title) & DATE_WORDS]
    return max(dated, key=lambda i: "date" in words(records.titles[i]), default=None)


def _readings(cells: list[str]) -> list[pd.DatetimeIndex]:
    """The dates in each order of day and month that fits them all."""
    days = [re.sub(r"[-./]", "-", re.split(r"[T ]\d\d?:", cell)[0]) for cell in cells]
    if all(re.fullmatch(r"\d{5}(\.\d+)?", cell) or is_blank(cell) for cell in cells):
        serials = pd.to_numeric(cells, errors="coerce")  # a spreadsheet's count of days
        return [pd.to_datetime(serials, unit="D", origin="1899-12-30")]
    found = (pd.to_datetime(days, format=form, errors="coerce") for form in FORMS)
    is_given = ~np.array(list(map(is_blank, cells)))
    return [dates for dates in found if dates[is_given].notna().all()]
