"""From files of several dates to one cube for each."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from .cube import CHUNK_BYTES, read_cube
from .dates import UNKNOWN, SeveralDates, as_dates, in_name, labels
from .folders import files_under
from .scratch import using

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_dates(paths: Paths, dates: Any = None, **options: Any) -> list[xr.DataArray]:
    """Lazy cubes that each have a coordinate `time`, in the order of the files and their dates."""
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    if not files:
        raise InputError("Give a stack, or the files of its dates.")

    def read(path: Path, count: int, **more: Any) -> xr.DataArray:
        # A block has a chunk of every date and large results, but each read has its own cost.
        size = max(CHUNK_BYTES // min(2 * count, count + 24), 1)
        return read_cube(path, **options, **more, lazy=True, chunk_bytes=size)

    cubes, times = [], []
    with using():  # one scratch file for them all
        for path in files:
            try:
                cubes.append(read(path, len(files)))
                times.append(date_of(path, cubes[-1]))
            except SeveralDates as stack:
                count = len(stack.dates)
                cubes += [read(path, count * len(files), date=i) for i in range(count)]
                times += list(stack.dates)
    found = np.array(times) if dates is None else _given(dates, len(cubes))
    if np.isnat(found).any():
        raise InputError(
            f"The date of {cubes[np.isnat(found).argmax()].source} can't be told from its metadata "
            f"or its name. Give all {len(cubes)} in their order, as --dates 2021-05-09,2021-06-18 "
            "or `dates=`, or put each in its file's name."
        )
    if (repeated := (found[:, None] == found).sum(1) > 1).any():
        first, second = np.flatnonzero(found == found[repeated][0])[:2]
        raise InputError(
            f"Two images are both of {labels(found[[first]])[0]}: {cubes[first].source} and "
            f"{cubes[second].source}. Join tiles of one date first, or give --dates or `dates=`."
        )
    return [x.assign_coords(time=time) for x, time in zip(_on_all_bands(cubes), found, strict=True)]


def date_of(path: Path, cube: xr.DataArray) -> np.datetime64:
    """By its metadata, or else by its name, its files' names or its folder's."""
    if "date" in cube.attrs:
        return as_dates([cube.attrs["date"]])[0]  # type: ignore[no-any-return]
    path = path.absolute()
    own, above = in_name(path.name), in_name(path.parent.name)
    inside = [in_name(x.name) for x in files_under(path, depth=3)] if path.is_dir() else []
    days = {date.astype("M8[D]") for date in inside if not np.isnat(date)}
    found = [own, *(days if len(days) == 1 else ()), above]
    return next((date.astype("M8[ns]") for date in found if not np.isnat(date)), UNKNOWN)


def _given(dates: Any, count: int) -> np.ndarray:
    found = as_dates(dates)
    if len(found) != count or np.isnat(found).any():
        raise InputError(
            f"There are {count} images, and {(~np.isnat(found)).sum()} of the {len(found)} given "
            "dates can be read. Give one for each, such as 2021-05-09 or 2021-05-09T10:15."
        )
    return found


def _on_all_bands(cubes: list[xr.DataArray]) -> list[xr.DataArray]:
    """A band that is dead on one date is missing there, and stays on the others."""
    fullest = max(cubes, key=lambda cube: cube.sizes["band"])
    bands = {name: x.variable for name, x in fullest.coords.items() if x.dims == ("band",)}

    def widened(cube: xr.DataArray) -> xr.DataArray:
        is_alike = cube["band"].bands_in_file == fullest["band"].bands_in_file
        if not is_alike or not set(cube["band"].values) < set(fullest["band"].values):
            return cube
        wide = cube.drop_vars(bands.keys() - {"band"}, errors="ignore")
        return wide.reindex(band=bands["band"].values).assign_coords(bands).chunk(band=-1)

    return list(map(widened, cubes))
