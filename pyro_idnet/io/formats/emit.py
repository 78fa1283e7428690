"""EMIT's look-up table, mask and uncertainty. The cube itself is ordinary netCDF."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..stored import Layer, Stored, Take, by
from . import hdf5
from .variables import Variable, Variables, plain

UNCERTAINTY = "reflectanceuncertainty"
FIRST_MASK_BANDS = "cloud flag,cirrus flag,water flag,spacecraft flag,dilated flag,,,aggregate flag"


def refuse_companion(path: Path, variables: Variables) -> None:
    """A granule's other files hold cubes too, which are not to be unmixed."""
    cubes = {v.key for v in variables if len(v.shape) == 3} - {"bandmask"}
    if cubes == {UNCERTAINTY} or (cubes and re.match(r"EMIT_.*_RFLUNCERT_", path.name)):
        held = "the uncertainty of the reflectance"
    elif cubes == {"mask"} and _is_mask(variables):
        held = "flags of clouds"
    else:
        return
    raise InputError(
        f"{path} holds {held}, not spectra. Name the granule's RFL file: "
        "this one is then read with it, if both lie in one folder."
    )


def add_companions(stored: Stored, variables: Variables, path: Path) -> None:
    if (mask := _companion(path, "MASK")) and (layer := mask_in(mask, stored)):
        stored.layers.append(layer)
    file = _companion(path, "RFLUNCERT")
    held = hdf5.variables(file) if file else variables if is_swath(variables) else []
    found = [v for v in held if len(v.shape) == 3 and (file or v.key == UNCERTAINTY)]
    if found and UNCERTAINTY not in stored.quantity:
        _check_shape(file or path, found[0], stored.shape)
        stored.noise = partial(found[0].take, 0)
        stored.notes.append(f"Each value's noise was taken from {(file or path).name}.")


def mask_in(path: Path, stored: Stored) -> Layer | None:
    variables = hdf5.variables(path)
    if not _is_mask(variables):
        return None
    mask = next(v for v in variables if v.key == "mask" and len(v.shape) == 3)
    _check_shape(path, mask, (*stored.shape[:2], mask.shape[2]))
    names = FIRST_MASK_BANDS.split(",")
    if listed := [v for v in variables if v.key == "maskbands" and v.size == mask.shape[2]]:
        names = [str(plain(name)).lower() for name in listed[0].values()]
    elif mask.shape[2] < len(names):
        raise InputError(f"{path} doesn't name its flags. Fetch it again, or give --keep-flagged.")
    return Layer(path.name, partial(_flagged, mask.take, names))


def _is_mask(variables: Variables) -> bool:
    masks = [v for v in variables if v.key == "mask" and len(v.shape) == 3]
    is_named = any(v.key == "maskbands" for v in variables)
    return bool(masks) and (is_named or is_swath(variables) or "downtrack" in masks[0].dims)


def _flagged(take: Take, names: list[str], rows: slice) -> np.ndarray:
    raised = take(0, rows) > 0

    def any_of(words: str) -> np.ndarray:
        chosen = [i for i, name in enumerate(names) if re.search(words, name)]
        return np.any(raised[..., chosen], axis=2)

    if any(re.search("spectf.*flag", name) for name in names):
        # The older test, and the flags made from it, take bright sand and snow for cloud.
        return any_of("(spectf|cirrus|spacecraft).*flag")[..., None]
    # Water is ground, but it raises the aggregate flag too.
    bad = any_of("^(?!water|aggregate).*flag") | (any_of("aggregate") & ~any_of("^water"))
    return bad[..., None]


def _companion(path: Path, kind: str) -> Path | None:
    """The granule's file of another kind, which may be of a later version."""
    if not (named := re.fullmatch(r"(.*?)(?<![A-Z])RFL(_\d{3}(?=_))?(?![A-Z])(.*)", path.name)):
        return None
    pattern = re.escape(named[1] + kind) + r"(_\d{3})?" + re.escape(named[3])
    return max((f for f in path.parent.iterdir() if re.fullmatch(pattern, f.name)), default=None)


def _check_shape(path: Path, variable: Variable, shape: tuple[int, ...]) -> None:
    if variable.shape != shape or not variable.is_numeric:
        raise InputError(
            f"{path} holds {variable}, where {by(shape)} numbers would fit the image. "
            "Fetch the granule's own file, or move this one away."
        )


def is_swath(variables: Variables) -> bool:
    """Whether the file has a look-up table, whose grid the root attributes describe."""
    names = {variable.name for variable in variables}
    if "geotransform" not in variables[0].attrs:
        return False
    if {"location/glt_x", "location/glt_y"} <= names:
        return True
    # xarray saves the table at the root. After a crop, it no longer counts the same pixels.
    indices = [v for v in variables if v.name in ("downtrack", "crosstrack") and v.is_vector]
    is_whole = len(indices) == 2 and all((v.values() == np.arange(v.size)).all() for v in indices)
    is_cut = any(key.startswith("subset") for key in variables[0].attrs)
    is_measured = any("downtrack" in v.dims and len(v.dims) == 3 for v in variables)
    return {"glt_x", "glt_y"} <= names and is_measured and is_whole and not is_cut


def lookup_table(path: Path) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Each map pixel's row and column in the swath (-1 for none), the CRS and the transform."""
    from affine import Affine

    variables = hdf5.variables(path)
    tables = (variables.named(f"glt_{axis}", path).values() for axis in "yx")
    rows, columns = (np.fmax(table, 0).astype(np.int32) - 1 for table in tables)
    attrs = variables[0].attrs
    transform = Affine.from_gdal(*map(float, attrs["geotransform"]))
    return rows, columns, attrs.get("spatialref", "EPSG:4326"), transform
