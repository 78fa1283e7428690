"""Finding the cube among a file's named arrays, and the order of its axes."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..dates import TIMES, position
from ..stored import Layout, NotACube, Stored, Take, check_size
from ..titles import band_key
from . import band_variables, named_layers, pixels, spectra, time_axis
from .grids import X_NAMES, Y_NAMES, array_grid
from .packing import screened
from .variables import Variable, Variables

ANCILLARY = r"uncert|unc$|err$|error|mask|quality|flag|^(lat|lon|elev|glt)"
MAX_MASK_CHECK_VALUES = 2**24
BAND_DIMS = r"band|wave|wl|wvl|lambda|channel|spectr|raman|theta|energy"


def open_cube(path: Path, format: str, variables: Variables, layout: Layout) -> Stored:
    notes: list[str] = []
    given, variables = variables, Variables(map(_squeezed, variables))
    if layout.variable is not None:
        cube = _named(path, variables, layout, notes)
    else:
        variables = band_variables.with_stacks(variables, notes)
        cube = _choose(path, variables, layout, notes)
    if cube.dates > 1 and not (layout.axes and len(cube.shape) == 3):
        time = next(dim for dim in cube.dims if dim.lower() in TIMES)
        check_size(path, (1, cube.dates))
        dates = time_axis.dates_along(time, cube.dates, variables)
        index = position(path, dates, layout.date)
        one = Variables(time_axis.on_date(variable, time, index) for variable in given)
        stored = open_cube(path, format, one, layout)
        stored.date, stored.is_of_stack = dates[index], True
        return stored
    is_plane = len(cube.dims) == 2 and {dim.lower() for dim in cube.dims} <= {*X_NAMES, *Y_NAMES}
    if is_plane and not (layout.axes or layout.shape):
        raise _single_band(cube)
    cube = screened(cube, notes)
    if len(cube.shape) == 2:
        check_size(path, (cube.size, 1))
        stored = pixels.open_cube(format, cube, variables, layout)
    else:
        order = _axis_order(path, cube, variables, layout.axes, notes)
        stored = Stored.of_array(format, cube.take, cube.shape, cube.dtype, order)
        stored.in_memory = cube.in_memory
        stored.block_rows = cube.chunks[order[0]] if cube.chunks else 1
        dims = [cube.dims[axis] for axis in order] if cube.dims else ["y", "x"]
        stored.crs, stored.transform = array_grid(cube, dims, variables, notes)
        if cube.dims:
            check_size(path, stored.shape)
            named_layers.describe(stored, cube, dims, variables)
        if "gdal" in variables[0].attrs and stored.transform and stored.transform.e > 0:
            _turn_north_up(stored)
    stored.notes[:0] = notes
    variables.describe(stored, cube)
    _add_mask(stored, variables)
    stored.date = time_axis.only_date(variables)
    return stored


def _named(path: Path, variables: Variables, layout: Layout, notes: list[str]) -> Variable:
    name = str(layout.variable)
    if "," in name and not any(variable.name == name for variable in variables):
        return band_variables.listed_stack(name, variables, path, notes)
    stacks = [v for v in band_variables.with_stacks(variables, notes) if v not in variables]
    family = [stack for stack in stacks if stack.name.rstrip("_*") == name.rstrip("_*")]
    cube = family[0] if len(family) == 1 else variables.named(name, path)
    if not _could_be_cube(cube):
        raise InputError(f"{cube} is no cube: that takes 2 or 3 axes of real numbers.")
    is_member = any(name in stack.raw[band_variables.TITLES] for stack in stacks)
    if is_member and not (layout.axes or layout.shape or cube.dates):
        raise _single_band(cube)
    return cube


def _single_band(plane: Variable) -> InputError:
    return InputError(
        f"{plane} is a single band. Name the file or store that holds all the bands, and list them "
        "with commas after --variable, or leave that out."
    )


def _could_be_cube(variable: Variable) -> bool:
    axes = len(variable.shape)
    is_matrix = axes == 2 and min(variable.shape) > 1
    return variable.is_numeric and (axes == 3 or is_matrix or (axes == 4 and variable.dates > 1))


def _choose(path: Path, variables: Variables, layout: Layout, notes: list[str]) -> Variable:
    arrays = [v for v in variables if _could_be_cube(v)]
    arrays = [v for v in arrays if not re.search(ANCILLARY, v.key)] or arrays
    if dated := [v for v in arrays if len(v.shape) == 4]:
        return dated[0]
    images = [v for v in arrays if len(v.shape) == 3 or pixels.stated_grid(v, variables)]
    unsaid = layout.shape is None and layout.axes is None
    if not images and unsaid and spectra.is_library(variables):
        raise NotACube(path)
    if not arrays:
        held = ", ".join([str(v) for v in variables if v.size][:20]) or "nothing that can be read"
        raise InputError(
            f"{path} has no cube, which takes 2 or 3 axes of numbers. It holds: {held}."
        )
    if len(arrays) == 1:
        return arrays[0]

    images = [v for v in images if not any(_is_flattened(v, other) for other in images)]
    # The unmixing literature calls the image Y, and keeps its truth beside it.
    usual = [v for v in images if v.name == "Yim"] or [
        v for v in images if v.name == "Y" and len(v.shape) == 2 and min(v.shape) > 3
    ]
    if any(v.key == "rhot" for v in images):  # ACOLITE keeps it beside the surface's reflectance
        usual = [v for v in images if v.key == "rhos"]
    if not images or max(v.size for v in arrays) > 3 * max(v.size for v in images):
        images = arrays
    listed = [v for v in images if any(w.size in v.shape for w in variables.wavelengths(v))]
    images = usual or listed or images
    largest = max(images, key=lambda v: v.size)
    rivals = [
        v
        for v in images
        if 3 * v.size > largest.size or (len(v.shape) == 3 and v.shape[2:] == largest.shape[2:])
    ]
    if len(rivals) > 1:
        raise InputError(
            f"{path} is ambiguous: the cube could be {' or '.join(map(str, rivals[:8]))}. "
            "Choose one with --variable."
        )
    notes.append(f"The variable {largest} was taken as the cube (--variable).")
    return largest


def _is_flattened(matrix: Variable, cube: Variable) -> bool:
    """Whether the matrix holds the cube's values over again."""
    if (len(matrix.shape), len(cube.shape), matrix.size) != (2, 3, cube.size) or not cube.in_memory:
        return False
    flat, whole = (np.nansum(v.values(), dtype=float) for v in (matrix, cube))
    return bool(np.isclose(flat, whole, rtol=1e-7))


def _axis_order(
    path: Path, cube: Variable, variables: Variables, axes: str | None, notes: list[str]
) -> list[int]:
    """The positions of y, x and band."""
    if axes is not None:
        return pixels.parse_axes(axes, ("y", "x", "band"))
    named = [i for i, dim in enumerate(cube.dims) if re.search(BAND_DIMS, dim.lower())]
    others = [i for i, dim in enumerate(cube.dims) if dim.lower() not in (*X_NAMES, *Y_NAMES)]
    named = named or (others if len(others) == 1 else [])  # such as to_array's `variable`
    counts = {vector.size for vector in variables.wavelengths(cube)}
    fitting = named or [axis for axis in (2, 0, 1) if cube.shape[axis] in counts]
    band = fitting[0] if fitting else 2
    if len(fitting) != 1:
        check_size(path, cube.shape)
        band = 0 if 0 in (fitting or [0]) and _has_bands_first(cube) else band
        notes.append(f"The {('first', 'second', 'last')[band]} axis was taken as bands (--axes).")
    y, x = (axis for axis in range(3) if axis != band)
    if cube.dims and cube.dims[y].lower() in X_NAMES and cube.dims[x].lower() in Y_NAMES:
        y, x = x, y
    return [y, x, band]


def _has_bands_first(cube: Variable) -> bool:
    """Whether a few spectra explain the array far better along its first axis than its last."""
    side = min(24, *cube.shape)
    if side < 12:
        return False
    first, second, third = (np.linspace(0, n - 1, side).astype(int) for n in cube.shape)
    slabs = [cube.take(0, slice(i, i + 1))[0][np.ix_(second, third)] for i in first]
    with np.errstate(over="ignore", invalid="ignore"):
        block = np.nan_to_num(np.array(slabs, np.float32), posinf=0, neginf=0).astype(float)
    if (block <= -999).any() or (block == 0).mean() > 0.05:  # fill would decide, not the spectra
        return False

    def unexplained(axis: int) -> float:
        values = np.linalg.svd(np.moveaxis(block, axis, 0).reshape(side, -1), compute_uv=False)
        return float(np.linalg.norm(values[side // 3 :]) + 1e-4 * values[0])

    # An image in stripes is simple along one axis too, but has no spectrum along it.
    has_spectrum = 2 * block.mean((1, 2)).std() > block.mean((0, 1)).std()
    return bool(has_spectrum and 2 * unexplained(0) < unexplained(2))


def _squeezed(variable: Variable) -> Variable:
    """Without an axis of one step: the first of four, or that of time or rasterio's one band."""
    shape, names = variable.shape, [dim.lower() for dim in variable.dims]
    single = [i for i, dim in enumerate(names) if shape[i] == 1 and dim in TIMES and len(shape) > 2]
    if shape[0] == 1 and (len(shape) == 4 or (len(shape) == 3 and names[:1] == ["band"])):
        single = single or [0]
    if not single or (names[:1] == ["band"] and len(shape) == 3 and not band_key(variable.name)):
        return variable

    def without(values: Any) -> Any:
        return values and (*values[: single[0]], *values[single[0] + 1 :])

    return replace(
        variable,
        shape=without(shape),
        dims=without(variable.dims),
        chunks=without(variable.chunks),
        take=partial(_take_squeezed, variable.take, single[0]),
    )


def _take_squeezed(take: Take, single: int, axis: int, span: slice) -> np.ndarray:
    return take(axis + (axis >= single), span).squeeze(single)


def _turn_north_up(stored: Stored) -> None:
    """GDAL writes netCDF from the bottom row up, and shows it the right way round."""
    a, b, c, d, e, f = stored.transform[:6]
    stored.transform = type(stored.transform)(a, b, c, d, -e, f + e * stored.shape[0])
    stored.read = partial(_flipped, stored.read, stored.shape[0])
    stored.layers = [
        layer._replace(flagged=partial(_flipped, layer.flagged, stored.shape[0]))
        for layer in stored.layers
    ]


def _flipped(read: Callable[[slice], np.ndarray], height: int, rows: slice) -> np.ndarray:
    start, stop, _ = rows.indices(height)
    return read(slice(height - stop, height - start))[::-1]


def _add_mask(stored: Stored, variables: Variables) -> None:
    """A mask may mark anything, so it is used only if all that it marks is one filler spectrum."""
    masks = [v for v in variables if "mask" in v.key and v.shape == stored.shape[:2]]
    if not masks or math.prod(stored.shape) > MAX_MASK_CHECK_VALUES:
        return
    cube = stored.read(slice(None))
    for mask in masks:
        for valid in mask.values() != 0, mask.values() == 0:
            filler = cube[~valid]
            if len(filler) > 1 and valid.any() and (filler == filler[0]).all():
                stored.valid = valid
                stored.unused = [name for name in stored.unused if not mask.name.endswith(name)]
                stored.notes.append(
                    f"The {len(filler)} pixels that {mask.name} marks repeat one spectrum, and "
                    "were taken as no-data (--mask)."
                )
                return
