"""The dates of a netCDF file or a Zarr store, and its variables on one of them."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..dates import TIMES, UNKNOWN, as_dates, in_metadata
from ..scratch import Tiled, take_unpacked
from .variables import Variable, Variables, plain


def dates_along(dim: str, count: int, variables: Variables) -> np.ndarray:
    """By the CF conventions, or from texts or years. NaT where they can't be told."""
    named = (v for v in variables if v.name.rpartition("/")[2] == dim)
    for axis in (v for v in named if v.shape[0] == count and v.size <= 64 * count):
        values, units = axis.values(), str(axis.attrs.get("units", ""))
        if " since " in units:
            from xarray.coding.times import decode_cf_datetime

            with suppress(ImportError, OverflowError, ValueError):
                return as_dates(decode_cf_datetime(values, units, axis.attrs.get("calendar")))
        elif values.ndim == 2:  # classic netCDF keeps a text as a row of characters
            return as_dates(["".join(str(plain(x)) for x in row) for row in values])
        else:
            return as_dates(values)
    return np.full(count, UNKNOWN)


def only_date(variables: Variables) -> np.datetime64:
    """The date of a file that is no stack."""
    found = [dates_along(v.name, 1, variables)[0] for v in variables if v.name.lower() in TIMES]
    return next((x for x in found if not np.isnat(x)), in_metadata(variables[0].attrs))


def on_date(variable: Variable, dim: str, index: int) -> Variable:
    if dim not in variable.dims or len(variable.shape) < 2:
        return variable
    axis = variable.dims.index(dim)

    def without(values: Any) -> Any:
        return values and (*values[:axis], *values[axis + 1 :])

    return replace(
        variable,
        shape=without(variable.shape),
        dims=without(variable.dims),
        chunks=without(variable.chunks),
        take=partial(variable.take, date=(axis, index)),  # type: ignore[call-arg]
    )


def take_on_date(
    array: Any, axis: int, span: slice, date: tuple[int, int], name: Hashable = None
) -> np.ndarray:
    """A span of one of the other axes. Compressed tiles are kept under their `name`."""
    time, index = date

    def read(box: tuple[slice, ...]) -> list[np.ndarray]:
        box += (slice(None),) * (time - len(box))
        return [array[(*box[:time], index, *box[time:])]]

    if name is not None and array.dtype.kind in "fiu":
        shape, tile = (np.delete(x, time).tolist() for x in (array.shape, array.chunks))
        tiled = Tiled((name, date), shape, np.dtype(array.dtype), tile, read)
        if len(shape) > 1 and (values := take_unpacked(tiled, axis, span)) is not None:
            return values
    return read((slice(None),) * axis + (span,))[0]
