"""HDF5, and netCDF-4, which is stored as HDF5. NEON's and EMIT's products are of this kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..stored import take_array
from .variables import Variable, Variables


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (KeyError, RuntimeError) as error:  # how h5py reports damage inside a file
        raise OSError(*error.args) from None


def take(path: Path, name: str, axis: int, span: slice) -> np.ndarray:
    with opened(path) as file:
        dataset = file[name]
        return take_array(dataset, axis, span) if dataset.shape else np.atleast_1d(dataset[()])


def variables(path: Path) -> Variables:
    import h5py

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        attrs = _attributes(node)
        # netCDF stores a dimension without coordinates as a dataset that holds nothing.
        if "not a netCDF variable" in str(attrs.get("NAME")):
            return
        dims = tuple((axis[0].name or "").split("/")[-1] if len(axis) else "" for axis in node.dims)
        reader = partial(take, path, name)
        dims = dims if any(dims) else ()
        found.append(
            Variable(name, node.shape or (1,), node.dtype, reader, attrs, dims, node.chunks)
        )

    with opened(path) as file:
        found = Variables([Variable.of("", [], _attributes(file))])
        file.visititems(add)
    return found


def _attributes(node: Any) -> dict[str, Any]:
    links = ("DIMENSION_LIST", "REFERENCE_LIST")
    return {key: node.attrs[key] for key in node.attrs if key not in links}
