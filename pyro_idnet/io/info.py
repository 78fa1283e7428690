"""What a file holds, and what was assumed about it."""

import inspect
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from . import formats
from .axes import OWN_AXES
from .cube import read_cube
from .dates import SeveralDates, labels
from .library import read_library
from .stored import NotACube, NotAProduct

MAX_COUNTED_BYTES = 2**28


def describe(path: str | os.PathLike[str], **overrides: Any) -> dict[str, Any]:
    """Tell what a file holds and what was assumed about it, as `idnet info` does.

    Args:
        path: The file or folder of a cube or a library, or a file of plots or regions. A table of
            spectra is described as a library.
        **overrides: Arguments of `read_cube` or `read_library`. Those that only the other reader
            takes are ignored.

    Returns:
        A dictionary that is fit for JSON, with `path`, `kind` ("cube" or "library"), `format`,
        `bands`, `bands_in_file`, `wavelength_nm` (the least and the greatest) and `assumptions`. A
        cube adds `rows`, `columns`, `crs`, `transform` and `valid_pixels`, which is None above 256
        MiB. A stack is described by its first date, and adds its `dates`.
        A library adds the number of its `spectra`, and of those in each of its `materials`.
        For `kind` "plots" there are `path`, `assumptions`, the number of `plots`, their `columns`,
        how many hold each of the `materials`, and `placed_by`, or `shapes`, `crs` and `bounds`.

    Example:
        >>> facts = idn.io.describe("scene.hdr")
        >>> facts["kind"], facts["bands"]
        ('cube', 40)
    """
    column = overrides.get("classes")
    try:
        facts = _of_spectra(Path(path), overrides)
    except InputError:
        if plots := _of_plots(Path(path), column):
            return plots
        raise
    # Any table of numbers passes for spectra, and so does one of plots.
    plots = _of_plots(Path(path), column) if facts["format"] == "text" else None
    return plots or facts


def _of_plots(path: Path, column: str | None) -> dict[str, Any] | None:
    from .labels.summary import describe_plots

    return describe_plots(path, column) if path.is_file() else None


def _of_spectra(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    if overrides.get("classes") is None and not _is_library(path):
        try:
            cube = read_cube(path, lazy=True, **_taken_by(read_cube, overrides))
            if cube.attrs["format"] != "text":  # a table that only began like a map
                return _facts("cube", cube, _cube_facts(cube))
        except SeveralDates as stack:
            return _of_spectra(path, overrides | {"date": 0}) | {"dates": labels(stack.dates)}
        except NotACube:
            pass
        except NotAProduct:
            if not path.is_dir():
                raise
    library = read_library(path, **_taken_by(read_library, overrides))
    materials = Counter(library["material"].values.tolist())
    return _facts("library", library, {"spectra": len(library), "materials": dict(materials)})


def _is_library(path: Path) -> bool:
    """A table is described as a library, and so is a pattern."""
    return not path.exists() or formats.is_table(path)


def _taken_by(reader: Any, overrides: dict[str, Any]) -> dict[str, Any]:
    """The overrides without those that only the other reader knows."""
    other = read_library if reader is read_cube else read_cube
    only_other = set(inspect.signature(other).parameters) - set(
        inspect.signature(reader).parameters
    )
    return {name: value for name, value in overrides.items() if name not in only_other}


def _cube_facts(cube: xr.DataArray) -> dict[str, Any]:
    mapped = "spatial_ref" in cube.coords
    # Counting takes a pass over the file, which a large one isn't made to wait for.
    small = cube.nbytes <= MAX_COUNTED_BYTES
    return {
        "rows": cube.sizes["y"],
        "columns": cube.sizes["x"],
        "valid_pixels": int(cube.isel(band=0).count()) if small else None,
        "crs": cube.rio.crs.to_string() if mapped and cube.rio.crs else None,
        "transform": [float(value) for value in cube.rio.transform()[:6]] if mapped else None,
    }


def _facts(kind: str, data: xr.DataArray, own: dict[str, Any]) -> dict[str, Any]:
    nm = data["wavelength"].values if "wavelength" in data.coords else None
    return {
        "path": data.attrs["source"],
        "kind": kind,
        "format": data.attrs["format"],
        **own,
        "bands": data.sizes["band"],
        "bands_in_file": data["band"].attrs["bands_in_file"],
        "wavelength_nm": None if nm is None else np.round([nm.min(), nm.max()], 3).tolist(),
        **{
            axis: [float(data[axis].min()), float(data[axis].max())]
            for axis in OWN_AXES
            if axis in data.coords
        },
        "assumptions": data.attrs["assumptions"].splitlines(),
    }
