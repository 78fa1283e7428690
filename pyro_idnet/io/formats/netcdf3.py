"""Classic netCDF, which isn't HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..stored import take_array
from .time_axis import take_on_date
from .variables import Variable, Variables


def _opened(path: Path) -> Any:
    from scipy.io import netcdf_file

    class File(netcdf_file):
        def __del__(self) -> None:
            """SciPy would warn here about a damaged file that it had failed to open."""

    try:
        return File(path, mmap=True)
    except (TypeError, IndexError, KeyError) as error:
        raise OSError(str(error)) from None


def _take(
    path: Path, name: str, axis: int, span: slice, date: tuple[int, int] | None = None
) -> np.ndarray:
    with _opened(path) as file:
        if date:
            return take_on_date(file.variables[name].data, axis, span, date).copy()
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
