"""Classic netCDF, which isn't HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..stored import take_array
from .variables import Variable, Variables


def _opened(path: Path) -> Any:
    from scipy.io import netcdf_file

    try:
        return netcdf_file(path, mmap=True)
    except (TypeError, IndexError, KeyError) as error:
        raise OSError(str(error)) from None


def _take(path: Path, name: str, axis: int, span: slice) -> np.ndarray:
    with _opened(path) as file:
        return take_array(np.atleast_1d(file.variables[name].data), axis, span).copy()


def variables(path: Path) -> Variables:
    with _opened(path) as file:
        arrays = [
            Variable(
                name,
                array.shape or (1,),
                array.data.dtype,
                partial(_take, path, name),
                array._attributes,
                array.dimensions,
            )
            for name, array in file.variables.items()
        ]
        return Variables([Variable.of("", [], file._attributes), *arrays])
