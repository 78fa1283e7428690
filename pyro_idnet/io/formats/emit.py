"""EMIT's look-up table. The cube itself is ordinary netCDF."""

from pathlib import Path
from typing import Any

import numpy as np

from . import hdf5
from .variables import Variables


def is_swath(variables: Variables) -> bool:
    """Whether the root attributes describe the table's grid, and so not the cube's own."""
    names = {variable.name for variable in variables}
    has_table = {"location/glt_x", "location/glt_y"} <= names
    return has_table and "geotransform" in variables[0].attrs


def lookup_table(path: Path) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Each map pixel's row and column in the swath (-1 for none), the CRS and the transform."""
    from affine import Affine

    variables = hdf5.variables(path)
    tables = (variables.named(f"location/glt_{axis}", path).values() for axis in "yx")
    rows, columns = (np.fmax(table, 0).astype(np.int32) - 1 for table in tables)
    attrs = variables[0].attrs
    transform = Affine.from_gdal(*map(float, attrs["geotransform"]))
    return rows, columns, attrs.get("spatialref", "EPSG:4326"), transform
