"""A covariate from a raster, or from a column of a table of samples."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from . import formats
from .cleaning import fill_values, with_nan
from .formats import cells
from .formats.table import read_table
from .stored import Layout, Stored, by


def from_raster(path: Path, cube: xr.DataArray, spans: Sequence[slice], notes: list[str]) -> Any:
    """(y, x) or (y, x, band) as they are stored, with NaN for no-data. `spans` are the window's."""
    with formats.explaining(path):
        if formats.identify(path)[1] in formats.CONTAINERS:
            values, crs, transform = formats.open_mask(path)
            values = with_nan(np.atleast_3d(values), ())
        else:
            stored = formats.open_cube(path.absolute(), Layout(keeps_counts=True))
            values = with_nan(stored.read(slice(0, stored.shape[0])), fill_values(stored, None))
            crs, transform = stored.crs, stored.transform
    if values.shape[2] == cube.band.attrs.get("bands_in_file") and values.shape[2] > 1:
        values = values[..., cube.band.values]
    elif values.shape[2] not in (1, cube.shape[2]):
        raise InputError(
            f"{path} has {values.shape[2]} bands. Give a covariate one band, or one for each of "
            "the image's."
        )
    if transform is not None and "spatial_ref" in cube.coords:
        values = _placed(values, crs, transform, cube, notes)
    elif values.shape[:2] != cube.shape[:2]:
        whole, values = values.shape[:2], values[tuple(spans)]
        if values.shape[:2] != cube.shape[:2]:
            raise InputError(
                f"{path} is {by(whole)} and the image is {by(cube.shape[:2])}. Give a covariate on "
                "the image's grid, or give both a georeference."
            )
    if np.isnan(values).all():
        raise InputError(f"{path} has no value on the image. Check that it belongs to this scene.")
    return values[..., 0] if values.shape[2] == 1 else values


def _placed(
    values: np.ndarray, crs: Any, transform: Any, cube: xr.DataArray, notes: list[str]
) -> np.ndarray:
    """Whole numbers may be classes, which no mean suits."""
    from rasterio.warp import Resampling, reproject

    is_whole = not np.nan_to_num(values % 1).any()
    target, shared = cube.rio.transform(), crs or cube.rio.crs or "EPSG:3857"
    moved = np.full((values.shape[2], *cube.shape[:2]), np.nan, np.float32)
    reproject(
        np.moveaxis(values, 2, 0),
        moved,
        src_crs=shared,
        src_transform=transform,
        src_nodata=np.nan,
        dst_crs=cube.rio.crs or shared,
        dst_transform=target,
        dst_nodata=np.nan,
        resampling=Resampling.nearest if is_whole else Resampling.average,
    )
    if values.shape[:2] != cube.shape[:2] or not transform.almost_equals(target):
        how = "the value at its centre" if is_whole else "the mean over its area"
        notes.append(f"It has another grid, so each pixel took {how}.")
    return np.moveaxis(moved, 0, 2)


def from_own_column(path: Path, column: str, layout: Layout, notes: list[str]) -> np.ndarray:
    """(samples,) from beside the spectra, in the table that holds them."""
    with formats.explaining(path):
        stored: Stored = formats.open_cube(path.absolute(), layout)
    if (title := _title(column, list(stored.labels))) is None:
        others = ", ".join(stored.labels) or "none"
        raise InputError(
            f"{path} has no column {column!r} beside its bands, and there is no such file. Its "
            f"other columns are: {others}."
        )
    return _numbers(stored.labels[title], notes)


def from_table(path: Path, column: str, samples: Sequence[str], notes: list[str]) -> np.ndarray:
    """(samples,) from another table, whose rows are found by the samples' names."""
    with formats.explaining(path):
        table = read_table(path)
    if not any(table.titles):
        table.take_titles_from_first_row()
    if (title := _title(column, table.titles)) is None:
        raise InputError(f"{path} has no column {column!r}. It has {', '.join(table.titles)}.")
    own = table.titles.index(title)
    keys = [table.column(i) for i in range(len(table.titles)) if i != own]
    names = max(keys, key=lambda key: len({*key} & {*samples}), default=[])
    if not {*names} & {*samples} or len({*names}) < len(names) or len({*samples}) < len(samples):
        raise InputError(
            f"The rows of {path} can't be matched to the samples. Give it a column with each "
            f"sample's own name, once, such as {samples[0]!r}."
        )
    cell = dict(zip(names, table.column(own), strict=True))
    return _numbers([cell.get(sample, "") for sample in samples], notes)


def _title(column: str, titles: Sequence[str]) -> str | None:
    alike = (title for title in titles if title.lower() == column.lower())
    return column if column in titles else next(alike, None)


def _numbers(column: Sequence[str], notes: list[str]) -> np.ndarray:
    """Words are groups, which are numbered in alphabetical order."""
    values = [cells.number(cell) for cell in column]
    if None not in values:
        return np.array(values, np.float32)
    known = (cell for cell, x in zip(column, values, strict=True) if x is None or not math.isnan(x))
    groups = {word: number for number, word in enumerate(sorted(set(known)))}
    shown = ", ".join(f"{number} is {word!r}" for word, number in list(groups.items())[:12])
    notes.append(f"Its {len(groups)} words were numbered: {shown}{', …' * (len(groups) > 12)}.")
    return np.array([groups.get(cell, math.nan) for cell in column], np.float32)
