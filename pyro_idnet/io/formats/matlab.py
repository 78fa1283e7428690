"""MATLAB files. Version 7.3 is HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..stored import take_transposed
from . import hdf5
from .variables import Variable, Variables


def variables(path: Path) -> Variables:
    """Fields of structs are named `outer.inner`, and cell arrays are arrays of objects."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError, matfile_version

    try:
        if matfile_version(path)[0] == 2:
            with hdf5.opened(path) as file:
                return Variables(_from_hdf5(path, file))
        content = loadmat(path, appendmat=False)
    except (MatReadError, TypeError, IndexError) as error:
        raise OSError(str(error)) from None
    names = [name for name in content if not name.startswith("__")]
    return Variables(found for name in names for found in _flattened(name, content[name]))


def _flattened(name: str, value: Any) -> Iterator[Variable]:
    if type(value) is not np.ndarray:  # sparse matrices, and objects that SciPy can't decode
        return
    if value.dtype.names is None:
        yield Variable.of(name, value)
        return
    for field in value.dtype.names:
        if value.size == 1:
            yield from _flattened(f"{name}.{field}", value[field].item())
        else:
            yield Variable.of(f"{name}.{field}", value[field])


def _from_hdf5(path: Path, group: Any) -> Iterator[Variable]:
    for key, node in group.items():
        if key.startswith("#") or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            continue
        if not hasattr(node, "shape"):
            yield from _from_hdf5(path, node)
            continue
        name = node.name.strip("/").replace("/", ".")
        if node.dtype.hasobject or node.attrs.get("MATLAB_class") == b"char":
            yield Variable.of(name, _decoded(node))
        elif "MATLAB_object_decode" not in node.attrs:
            shape = node.shape[::-1] or (1,)
            take = partial(take_transposed, partial(hdf5.take, path, node.name), len(shape))
            yield Variable(name, shape, node.dtype, take, chunks=node.chunks and node.chunks[::-1])


def _decoded(node: Any) -> np.ndarray:
    """Text and cells, as SciPy gives them for the older versions."""
    if not hasattr(node, "shape") or {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
        return np.empty(0)
    values = node[()].T
    if node.attrs.get("MATLAB_class") == b"char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    if not node.dtype.hasobject:
        return values
    cells = np.empty(values.shape, object)
    for index, reference in np.ndenumerate(values):
        cells[index] = _decoded(node.file[reference])
    return cells
