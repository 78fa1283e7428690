"""Arrays as users have them, made into cubes on the model's bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..io.axes import AXES, axis_of
from ..io.dates import is_stack
from ..io.matching import MAX_BROAD_BANDS
from ..io.sensors import are_nominal
from ..io.wavelengths import EDGES
from ..thresholds import MAX_BAND_SHIFT, MIN_BAND_COVER

DIMS = "y", "x", "band"
MIN_FINER = 1.5  # times closer together, from which bands are another sensor's
SAME_BAND = 0.01  # nm, or another axis's unit: no more than rounding


def as_cube(data: Any) -> xr.DataArray:
    """A (y, x, band) cube. A list of N pixels becomes N rows of one column."""
    if not isinstance(data, xr.DataArray):
        if hasattr(data, "detach"):
            data = data.detach().cpu().numpy()
        try:
            if np.ma.isMaskedArray(data):
                data = np.ma.filled(data.astype(np.float32), np.nan)
            data = xr.DataArray(data if hasattr(data, "dask") else np.asarray(data))
        except (TypeError, ValueError):
            data = xr.DataArray()
    if is_stack(data):
        raise InputError(
            "This is a stack of dates, and a cube is of one. Choose one, as `stack.isel(time=0)` "
            "does, or follow them all with `series`."
        )
    if not 1 <= data.ndim <= 3 or data.dtype.kind not in "fiu" or not data.size:
        raise InputError(
            "Give a cube of numbers as (rows, columns, bands), or pixels as (pixels, bands). "
            "`read_cube` makes one from a file."
        )
    band = next((name for name in ("band", "wavelength") if name in data.dims), data.dims[-1])
    if band == "wavelength" and band in data.coords:
        data = data.assign_coords(band=(band, np.arange(data.sizes[band]))).swap_dims(
            {band: "band"}
        )
    elif band != "band":
        data = data.drop_vars("band", errors="ignore").rename({band: "band"})
    unknown = [name for name in data.dims if name not in DIMS]
    missing = [name for name in DIMS if name not in data.dims]
    data = data.drop_vars(missing, errors="ignore").rename(
        dict(zip(unknown, missing, strict=False))
    )
    data = data.expand_dims(missing[len(unknown) :]).transpose(*DIMS)
    if "band" not in data.coords:
        data = data.assign_coords(band=np.arange(data.sizes["band"]))
    return data


def listed(data: Any) -> list[Any]:
    """One cube or several, as a list."""
    several = isinstance(data, Sequence) and len(data) and getattr(data[0], "ndim", 0) >= 2
    return list(data) if several else [data]


def as_cubes(data: Any) -> list[xr.DataArray]:
    """One cube or several, on the bands that they all have."""
    cubes = [_without_empty_bands(as_cube(cube)) for cube in listed(data)]
    shared = bands_of(cubes[0])
    for cube in cubes[1:]:
        found = _locate(shared, cube) >= 0
        if found.mean() < MIN_BAND_COVER:
            raise InputError(
                f"The cubes have different bands: {_describe(shared)} against "
                f"{_describe(bands_of(cube))}. Fit cubes from one sensor together."
            )
        shared = shared.isel(band=found)
    return [on_bands(cube, shared) for cube in cubes]


def bands_of(cube: xr.DataArray) -> xr.DataArray:
    """The `band` coordinate, with `wavelength` or another axis where it is known."""
    band = cube["band"]
    band = band.drop_vars([name for name in band.coords if name not in ("band", *AXES)])
    return band.assign_attrs(bands_in_file=int(band.attrs.get("bands_in_file", len(band))))


def positions_of(bands: xr.DataArray) -> np.ndarray:
    """Where the bands lie: their wavelengths or the like, or else their order."""
    if (axis := axis_of(bands)) and np.isfinite(bands[axis].values).all():
        return bands[axis].values.astype(float)
    return np.arange(len(bands), dtype=float)


def on_bands(cube: xr.DataArray, bands: xr.DataArray) -> xr.DataArray:
    """The cube with just the model's bands, in their order."""
    place = _locate(bands, cube)
    if (place < 0).any() and _is_finer(bands_of(cube), bands):
        raise InputError(
            f"The model was fitted on coarser bands: it has {_describe(bands)}, and the cube has "
            f"{_describe(bands_of(cube))}. A model can't be resampled to a finer sensor. Fit again "
            "on this cube, without a library or with one of finer spectra."
        )
    if (place < 0).any():
        raise InputError(
            f"The model was fitted on other bands: it has {_describe(bands)}, and the cube, with "
            f"{_describe(bands_of(cube))}, lacks {(place < 0).sum()} of them. Read the cube with "
            "the options that the fit had. A model can't be resampled to another sensor: for that, "
            "fit again on this cube, with the first fit's spectra.csv as the library."
        )
    return cube if np.array_equal(place, np.arange(cube.sizes["band"])) else cube.isel(band=place)


def _locate(bands: xr.DataArray, cube: xr.DataArray) -> np.ndarray:
    """Where each band is in the cube, or −1."""
    theirs = bands_of(cube)
    if (axis := axis_of(bands)) and axis in theirs.coords:
        gap = np.abs(bands[axis].values[:, None] - theirs[axis].values)
        close = gap <= MAX_BAND_SHIFT * np.median(np.abs(np.diff(bands[axis].values)))
        if _is_finer(theirs, bands) and bands.bands_in_file != theirs.bands_in_file:
            # Some narrow band lies near any centre, and is no stand-in for a broad one.
            close &= (gap < SAME_BAND) & (not are_nominal(bands[axis].values))
        if all(edge in cube.coords for edge in EDGES):
            low, high = (cube[edge].values for edge in EDGES)
            close &= (low <= bands[axis].values[:, None]) & (bands[axis].values[:, None] <= high)
        # Where detectors overlap, two bands may have one wavelength.
        gap = gap + 1e-6 * (bands.values[:, None] != theirs.values)
        return np.where(close.any(1), np.where(close, gap, np.inf).argmin(1), -1)
    if bands.bands_in_file == theirs.bands_in_file:
        same = bands.values[:, None] == theirs.values
        return np.where(same.any(1), same.argmax(1), -1)
    plain = "bands_in_file" not in cube["band"].attrs and len(theirs) == len(bands)
    return np.arange(len(bands)) if plain else np.full(len(bands), -1)


def _is_finer(bands: xr.DataArray, others: xr.DataArray) -> bool:
    """Whether these lie much closer together than the others."""
    axis = axis_of(bands)
    if axis is None or axis not in others.coords or len(bands) <= max(len(others), MAX_BROAD_BANDS):
        return False
    own, theirs = (np.abs(np.diff(each[axis].values)) for each in (bands, others))
    return bool(len(theirs) and MIN_FINER * np.median(own) < np.median(theirs))


def _without_empty_bands(cube: xr.DataArray) -> xr.DataArray:
    """A band that is NaN throughout would void every pixel. `read_cube` drops its own."""
    if cube.chunks is not None:
        return cube
    filled = np.isfinite(cube.values).any((0, 1))
    if filled.all() or not filled.any():
        return cube
    return cube.assign_coords(band=bands_of(cube)).isel(band=filled)


def _describe(bands: xr.DataArray) -> str:
    if (axis := axis_of(bands)) is None:
        return f"{len(bands)} bands"
    low, high = bands[axis].values.min(), bands[axis].values.max()
    return f"{len(bands)} bands from {low:.0f} to {high:.0f} {AXES[axis].units}"
