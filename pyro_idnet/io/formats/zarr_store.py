"""Zarr stores of versions 2 and 3, as xarray writes them."""

import json
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..folders import MAX_ENTRIES
from ..stored import check_size, take_array
from .documents import read_json
from .time_axis import take_on_date
from .variables import Variable, Variables

METADATA = ".zarray", "zarr.json", ".zgroup"
MAX_DEPTH = 4


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in METADATA)


def variables(path: Path) -> Variables:
    found = Variables([Variable.of("", [])])
    with _explaining():
        for folder in _nodes(path, MAX_DEPTH):
            node = _opened(folder)
            attrs = dict(node.attrs)
            if not hasattr(node, "shape"):
                found[0] = Variable.of("", [], attrs) if folder == path else found[0]
                continue
            check_size(path, (1, *node.chunks))
            dims = getattr(node.metadata, "dimension_names", None)
            dims = tuple(map(str, attrs.pop("_ARRAY_DIMENSIONS", dims) or ()))
            if node.metadata.zarr_format == 2 and node.metadata.fill_value is not None and dims:
                attrs["_FillValue"] = node.metadata.fill_value  # this is where xarray keeps it
            elif isinstance(attrs.get("_FillValue"), str):
                attrs["_FillValue"] = np.frombuffer(b64decode(attrs["_FillValue"]), "<f8")
            name = folder.relative_to(path).as_posix() if folder != path else path.stem
            dims = dims if len(dims) == node.ndim else ()
            take = partial(_take, folder)
            shape, dtype = node.shape or (1,), np.dtype(node.dtype)
            found.append(Variable(name, shape, dtype, take, attrs, dims, node.chunks or None))
    return found


def _nodes(folder: Path, depth: int) -> Iterator[Path]:
    """Groups and arrays. The many files of an array's chunks are never listed."""
    yield folder
    if depth and not hasattr(_opened(folder), "shape"):
        for child in sorted(islice(folder.iterdir(), MAX_ENTRIES)):
            if is_store(child) and not child.is_symlink():
                yield from _nodes(child, depth - 1)


def _opened(folder: Path) -> Any:
    import zarr

    stated = [read_json(folder / name) for name in METADATA if (folder / name).is_file()]
    codecs = [each.get(key) for each in stated for key in ("filters", "compressor", "codecs")]
    if "pickle" in json.dumps(codecs).lower():
        raise InputError(
            f"{folder} holds pickled objects, which are never loaded. Save the store without it."
        )
    if any("shape" in each for each in stated):
        return zarr.open_array(folder, mode="r")
    return zarr.open_group(folder, mode="r", use_consolidated=False)


def _take(folder: Path, axis: int, span: slice, date: tuple[int, int] | None = None) -> np.ndarray:
    with _explaining():
        array = _opened(folder)
        if date:
            return take_on_date(array, axis, span, date, folder)
        return take_array(array, axis, span) if array.shape else np.atleast_1d(array[()])


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    # These are how zarr and its codecs report damage.
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError) as error:
        raise OSError(str(error)) from None
