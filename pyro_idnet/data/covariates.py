"""What else is known of each pixel. It travels with the cube, as more columns after the bands."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from .inputs import DIMS, as_cube, listed


def cubes_with_covariates(data: Any, given: Any) -> list[xr.DataArray]:
    """One cube with its covariates, or a list of each."""
    cubes = listed(data)
    each = (
        given if isinstance(given, list | tuple) else [given] * (len(cubes) if given is None else 1)
    )
    if len(each) != len(cubes):
        raise InputError(f"There are {len(cubes)} cubes. Give a list with the covariates of each.")
    return [with_covariates(as_cube(cube), x) for cube, x in zip(cubes, each, strict=True)]


def with_covariates(cube: xr.DataArray, given: Any) -> xr.DataArray:
    """As coordinates of the cube, they follow any choice of its pixels and bands."""
    if given is None:
        return cube
    if not isinstance(given, Mapping):
        raise InputError('Give the covariates by name, as covariates={"height": height}.')
    return cube.assign_coords({name: _on_cube(name, given[name], cube) for name in given})


def _on_cube(name: Any, given: Any, cube: xr.DataArray) -> xr.Variable:
    if not isinstance(name, str) or not name.isidentifier() or name in DIMS:
        raise InputError(f"{name!r} can't name a covariate. Use a part's argument, such as height.")
    if isinstance(given, xr.DataArray) and set(given.dims) <= set(DIMS):
        given = given.transpose(*DIMS, missing_dims="ignore")
        for axis in {"y", "x"} & set(given.indexes) & set(cube.indexes):
            if not given.indexes[axis].equals(cube.indexes[axis]):
                given = _aligned(name, given, cube, axis)
    try:
        values = (given if isinstance(given, xr.DataArray) else xr.DataArray(given)).data
    except (TypeError, ValueError):
        values = np.array(None)
    rows, columns, bands = cube.shape
    shapes: dict[tuple[int, ...], tuple[int, ...]]
    shapes = {(rows, columns): (rows, columns), (rows, columns, 1): (rows, columns)}
    shapes |= {cube.shape: cube.shape}
    if columns == 1:  # a list of pixels
        shapes = {(rows,): (rows, 1), (rows, bands): cube.shape} | shapes
    if values.shape not in shapes or values.dtype.kind not in "biuf":
        raise InputError(
            f"The covariate {name} has the shape {values.shape} and the type {values.dtype}. Give "
            f"numbers of shape {(rows, columns)}, or {cube.shape} for one in each band."
        )
    shape = shapes[values.shape]
    return xr.Variable(DIMS[: len(shape)], values.reshape(shape))


def _aligned(name: str, given: xr.DataArray, cube: xr.DataArray, axis: str) -> xr.DataArray:
    try:
        return given.sel({axis: cube[axis].values})
    except (KeyError, ValueError):
        raise InputError(
            f"The covariate {name} lies on another grid than the cube. Resample it to the "
            "cube's, or give its plain values."
        ) from None


def packed(cube: xr.DataArray, names: Collection[str]) -> xr.DataArray:
    """(y, x, L + D). A pixel has no data where it or one of its covariates has none."""
    if not names:
        return cube
    spectra = cube.variable.astype(np.float32)
    columns = [spectra]
    for name, width in widths(cube, names).items():
        values = cube[name].variable.astype(np.float32)
        sizes = dict(cube.sizes) | {"band": width}
        values = values.set_dims(sizes).transpose(*DIMS)
        if width > 1:  # a band that is missing needs none
            known = values.notnull()
            usual = values.sum("band") / known.sum("band").where(known.any("band"))
            values = values.where(known | np.isfinite(spectra), usual).astype(np.float32)
        columns.append(values)
    joined = xr.Variable.concat(columns, "band")
    if cube.chunks is None:
        joined = joined.compute()
    else:
        joined = joined.chunk(dict(zip(DIMS, (*cube.chunks[:2], -1), strict=True)))
    return xr.DataArray(
        joined, {axis: cube[axis].variable for axis in {"y", "x"} & set(cube.indexes)}
    )


def widths(cube: xr.DataArray, names: Collection[str]) -> dict[str, int]:
    """How many columns each covariate takes."""
    if missing := [name for name in names if name not in cube.coords]:
        raise InputError(
            f"The model needs the covariate {missing[0]}. Give it as "
            f'covariates={{"{missing[0]}": values}}, as a coordinate of the cube, or with '
            f"--covariate {missing[0]}=FILE."
        )
    return {name: cube[name].sizes.get("band", 1) for name in names}


def unpacked(rows: np.ndarray, sizes: dict[str, int]) -> tuple[np.ndarray, dict[str, Any]]:
    """(N, L) pixels from their rows of data, and the covariates as their coordinates."""
    edges = np.cumsum([rows.shape[1] - sum(sizes.values()), *sizes.values()])
    y, *columns = np.split(rows, edges[:-1], 1)
    named = {name: x for name, x in zip(sizes, columns, strict=True) if name != "wavelength"}
    return y, {
        n: ("pixel", x[:, 0]) if sizes[n] == 1 else (("pixel", "band"), x) for n, x in named.items()
    }
