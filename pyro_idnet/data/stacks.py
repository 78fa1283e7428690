"""Several dates of one scene, with the covariates and the labels of each."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..io.dates import as_dates, labels, time_axis
from ..io.stack import Paths, read_dates
from .covariates import with_covariates
from .grids import require_same_grid
from .inputs import as_cube, as_cubes, listed

GIVE_DATES = "Give a DataArray of (time, y, x, band), or cubes that each have a coordinate `time`."


class Stack(NamedTuple):
    cubes: list[xr.DataArray]  # (y, x, band) in the order of their dates
    times: np.ndarray  # (T,) dates, or numbers of years
    order: np.ndarray  # (T,) the place of each among the dates as they were given

    @property
    def years(self) -> np.ndarray:
        if self.times.dtype.kind != "M":
            return self.times.astype(float)
        return (
            (self.times - np.datetime64("2000-01-01")) / np.timedelta64(1, "s") / (365.2425 * 86400)
        )  # type: ignore[no-any-return]


def read_stack(
    paths: Paths, *, dates: Any = None, lazy: bool = False, **options: Any
) -> xr.DataArray:
    """Read several dates of one scene, for `IDNet.fit` and `IDNet.series`.

    Args:
        paths: A netCDF file or a Zarr store with a time axis, or an export of Earth Engine's
            `toBands()`. Or a list of files or products' folders on one grid.
        dates: One for each image, in the order given, such as "2021-05-09". With None they come
            from the metadata, or else from the names.
        lazy: Whether to give a Dask array, which is read when needed.
        **options: Arguments of `read_cube`, which apply to every date.

    Returns:
        A DataArray (time, y, x, band) in the order of the dates, on the bands that they share.

    Example:
        >>> stack = idn.read_stack(["scene.hdr"] * 2, dates=["2021-05-09", "2021-06-18"])
        >>> stack.shape
        (2, 24, 24, 40)
    """
    found = joined(read_dates(paths, dates, **options))
    return found if lazy else found.load()


def joined(cubes: list[xr.DataArray]) -> xr.DataArray:
    """One stack of dated cubes. It lies where the first that is on a map does."""
    cubes, times, _ = as_stack(cubes)
    cubes = as_cubes(cubes)
    placed = next((cube for cube in cubes if "spatial_ref" in cube.coords), cubes[0])
    coords = {name: x.variable for name, x in placed.coords.items() if x.ndim < 2}
    coords |= {name: x.variable for name, x in cubes[0].coords.items() if x.dims == ("band",)}
    for name in (n for n, x in placed.coords.items() if x.ndim > 1):  # covariates, and stated noise
        if all(name in cube.coords for cube in cubes):
            coords[name] = xr.Variable.concat([cube[name].variable for cube in cubes], "time")
    sources = list(dict.fromkeys(cube.attrs.get("source", "") for cube in cubes))
    attrs = {"source": ", ".join(sources), "assumptions": _assumptions(cubes, labels(times))}
    values = xr.Variable.concat([cube.variable for cube in cubes], "time").data
    return xr.DataArray(
        values, coords | {"time": times}, ("time", "y", "x", "band"), attrs=attrs
    ).rename(None)


def _assumptions(cubes: list[xr.DataArray], dates: list[str]) -> str:
    """Each line once, with its dates unless all have it. Mere measurements may differ."""
    found: dict[str, tuple[str, list[str]]] = {}
    for cube, date in zip(cubes, dates, strict=True):
        for line in cube.attrs.get("assumptions", "").splitlines():
            found.setdefault(re.sub(r"(?i)(about|under) [\d.e+]+", "", line), (line, []))[1].append(
                date
            )
    lines = []
    for line, own in found.values():
        when = ", ".join(own) if len(own) < 4 else f"{len(own)} dates"
        lines.append(line if len(own) >= len(dates) else f"On {when}: {line}")
    return "\n".join(lines)


def as_stack(data: Any, covariates: Any = None, fewest: int = 1) -> Stack:
    """Covariates serve all dates, unless they have a time axis or come as a list."""
    if isinstance(data, xr.DataArray) and (axis := time_axis(data)) and data.ndim in (3, 4):
        times = data[axis].values if axis in data.coords else None
        cubes = [data.isel({axis: t}, drop=True) for t in range(data.sizes[axis])]
    else:
        axis, cubes = "time", listed(data)
        known = [cube.coords.get(axis) for cube in cubes if isinstance(cube, xr.DataArray)]
        dated = [time.values for time in known if time is not None and not time.ndim]
        times = np.array(dated) if len(dated) == len(cubes) else None
    if times is None:
        raise InputError(f"The dates of the stack are unknown. {GIVE_DATES}")
    if len(times := _checked(times)) < fewest:
        raise InputError("A series needs at least two dates. For one, use unmix.")
    each = covariates if isinstance(covariates, list | tuple) else None
    each = each or [_on_date(covariates, axis, t, len(cubes)) for t in range(len(cubes))]
    if len(each) != len(cubes):
        raise InputError(f"There are {len(cubes)} dates. Give a list with the covariates of each.")
    cubes = [as_cube(cube).drop_vars(axis, errors="ignore") for cube in cubes]
    for cube in [] if isinstance(data, xr.DataArray) else cubes[1:]:
        require_same_grid(cubes[0], cube)
    order = times.argsort()
    return Stack([with_covariates(cubes[t], each[t]) for t in order], times[order], order)


def _checked(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind not in "fiu":
        times = as_dates(times)
    if pd.isna(times).any():
        raise InputError(f"Not every `time` of the stack is a date. {GIVE_DATES}")
    unique, counts = np.unique(times, return_counts=True)
    if counts.max(initial=0) > 1:
        raise InputError(
            f"The stack has {counts.max()} images of {labels(unique)[counts.argmax()]}. Join them "
            'into one, as `stack.groupby("time").first()` does, or give each its time of day.'
        )
    return times


def _on_date(covariates: Any, axis: str, t: int, dates: int) -> Any:
    if not isinstance(covariates, Mapping):
        return covariates
    dated = [name for name, x in covariates.items() if axis in getattr(x, "dims", ())]
    if wrong := [name for name in dated if covariates[name].sizes[axis] != dates]:
        raise InputError(f"The covariate {wrong[0]} has other dates than the stack. Match them.")
    return {**covariates, **{name: covariates[name].isel({axis: t}, drop=True) for name in dated}}


def labels_by_date(given: Any, stack: Stack) -> Any:
    """A list with each date's labels, from labels whose dates go to the nearest image."""
    if isinstance(given, list | tuple) and len(given) == len(stack.order):
        return [given[t] for t in stack.order]
    if given is None or isinstance(given, list | tuple):
        return given
    if len(stack.order) == 1 and "time" not in getattr(given, "coords", ()):
        return given
    if not isinstance(given, xr.DataArray) or "time" not in given.coords:
        raise InputError(
            "The labels have no date, and the stack has several. Give them a coordinate `time`, as "
            '`labels.assign_coords(time="2021-06-01")` does, or give a list with each date\'s.'
        )
    given = given if "time" in given.dims else given.expand_dims("time")
    times = given["time"].values
    times = as_dates(times) if stack.times.dtype.kind == "M" else times
    if pd.isna(times).any() or (times.dtype.kind == "M") != (stack.times.dtype.kind == "M"):
        raise InputError("The labels' `time` is not of the stack's kind. Give dates for both.")
    apart = np.abs(times[:, None] - stack.times)
    found: list[Any] = [None] * len(stack.cubes)
    for visit in apart.min(1).argsort(kind="stable"):  # the nearest visit of a plot stands
        one, t = given.isel(time=visit, drop=True), apart[visit].argmin()
        taken = None if found[t] is None else found[t].notnull().any("endmember")
        found[t] = one if taken is None else found[t].where(taken, one)
    return found
