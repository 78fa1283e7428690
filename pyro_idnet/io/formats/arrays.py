"""Finding the cube among a file's named arrays, and the order of its axes."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..stored import Layout, NotACube, Stored, Take, check_size
from . import pixels, spectra
from .grids import X_NAMES, Y_NAMES, array_grid
from .variables import Variable, Variables

ANCILLARY = r"uncert|error|mask|quality|flag|^(lat|lon|elev|glt)"
MAX_MASK_CHECK_VALUES = 2**24
BAND_DIMS = r"band|wave|wl|wvl|lambda|channel|spectr"


def open_cube(path: Path, format: str, variables: Variables, layout: Layout) -> Stored:
    notes: list[str] = []
    if layout.variable is not None:
        cube = _squeezed(variables.named(layout.variable, path))
        if not _could_be_cube(cube):
            raise InputError(f"{cube} is no cube: that takes 2 or 3 axes of real numbers.")
    else:
        variables = _with_stacked_bands(variables)
        cube = _choose(path, variables, layout, notes)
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
        if "gdal" in variables[0].attrs and stored.transform and stored.transform.e > 0:
            _turn_north_up(stored)
    stored.notes[:0] = notes
    variables.describe(stored, cube)
    _add_mask(stored, variables)
    return stored


def _could_be_cube(variable: Variable) -> bool:
    shape = variable.shape
    return variable.is_numeric and (len(shape) == 3 or (len(shape) == 2 and min(shape) > 1))


def _choose(path: Path, variables: Variables, layout: Layout, notes: list[str]) -> Variable:
    arrays = [v for v in map(_squeezed, variables) if _could_be_cube(v)]
    arrays = [v for v in arrays if not re.search(ANCILLARY, v.key)] or arrays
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
    """Without a leading axis of one step, as for time in netCDF."""
    if len(variable.shape) != 4 or variable.shape[0] != 1:
        return variable
    return replace(
        variable,
        shape=variable.shape[1:],
        dims=variable.dims[1:],
        chunks=variable.chunks and variable.chunks[1:],
        take=partial(_take_first, variable.take),
    )


def _take_first(take: Take, axis: int, span: slice) -> np.ndarray:
    return take(axis + 1, span)[0]


def _with_stacked_bands(variables: Variables) -> Variables:
    """Join netCDF's bands where each is a variable: Band1 from GDAL, or rhos_443 from ACOLITE."""
    families: dict[tuple[str, tuple[int, ...]], dict[float, Variable]] = {}
    for v in variables:
        if len(v.dims) == 2 and (named := re.fullmatch(r"(.*?)(\d+)", v.name)):
            families.setdefault((named[1], v.shape), {})[float(named[2])] = v
    for (prefix, shape), family in families.items():
        if len(family) < 3:
            continue
        bands = [family[number] for number in sorted(family)]
        raw = dict(bands[0].raw)
        if min(family) >= 300:
            raw["wavelength"] = sorted(family)
        for key in "wavelength", "fwhm", "bbl":
            if all(key in band.attrs for band in bands):
                raw[key] = [float(band.attrs[key]) for band in bands]
        take = partial(_take_stacked, [band.take for band in bands])
        dims, chunks = (*bands[0].dims, "band"), bands[0].chunks
        stack = Variable(prefix, (*shape, len(bands)), bands[0].dtype, take, raw, dims, chunks)
        variables = Variables([*(v for v in variables if v not in bands), stack])
    return variables


def _take_stacked(takes: list[Take], axis: int, span: slice) -> np.ndarray:
    return np.moveaxis(np.array([take(axis, span) for take in takes]), 0, -1)


def _turn_north_up(stored: Stored) -> None:
    """GDAL writes netCDF from the bottom row up, and shows it the right way round."""
    a, b, c, d, e, f = stored.transform[:6]
    stored.transform = type(stored.transform)(a, b, c, d, -e, f + e * stored.shape[0])
    stored.read = partial(_flipped, stored.read, stored.shape[0])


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
                stored.notes.append(
                    f"The {len(filler)} pixels that {mask.name} marks repeat one spectrum, and "
                    "were taken as no-data (--mask)."
                )
                return
