"""HDF5, and netCDF-4, which is stored as HDF5. NEON's and EMIT's products are of this kind."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..scratch import Tiled, take_unpacked
from ..stored import take_array
from .time_axis import take_on_date
from .variables import Variable, Variables


class _CheckedFile(io.FileIO):
    """Checks each heap of strings as HDF5 reads it, since HDF5 loops forever on a damaged one."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if bytes(buffer[:5]) == b"GCOL\x01":
            self._check_heap(start)
            self.seek(start + count)
        return count

    def _check_heap(self, start: int) -> None:
        def record(position: int) -> tuple[int, int]:
            self.seek(position)
            fields = self.read(16)
            return int.from_bytes(fields[:2], "little"), int.from_bytes(fields[8:], "little")

        position, end = start + 16, start + record(start)[1]
        while position + 16 <= end:
            index, size = record(position)
            step = 16 + (size + 7) // 8 * 8 if index else size  # index 0 is the free space
            if not 0 < step <= end - position:
                raise OSError("a heap of strings is damaged")
            position += step


@contextmanager
def opened(path: Path, *, only_numbers: bool = False) -> Iterator[Any]:
    import h5py

    try:
        source = nullcontext(path) if only_numbers else _CheckedFile(path)
        with source as disk, h5py.File(disk, "r") as file:
            yield file
    # These are how h5py reports damage inside a file.
    except (KeyError, OverflowError, RuntimeError, TypeError) as error:
        raise OSError(*error.args) from None


def take(
    path: Path,
    name: str,
    axis: int,
    span: slice,
    *,
    only_numbers: bool = True,
    date: tuple[int, int] | None = None,
) -> np.ndarray:
    with opened(path, only_numbers=only_numbers) as file:
        dataset = file[name]
        if date:
            kept_as = (path, name) if _is_filtered(dataset) else None
            return take_on_date(dataset, axis, span, date, kept_as)
        if dataset.ndim > 1 and dataset.dtype.kind in "fiu" and _is_filtered(dataset):
            tiled = Tiled(
                (path, name),
                dataset.shape,
                dataset.dtype,
                dataset.chunks,
                lambda box: [dataset[box]],
            )
            if (values := take_unpacked(tiled, axis, span)) is not None:
                return values
        return take_array(dataset, axis, span) if dataset.shape else np.atleast_1d(dataset[()])


def _is_filtered(dataset: Any) -> bool:
    """h5py's `compression` knows only its own filters, and not Zstandard or the like."""
    return bool(dataset.id.get_create_plist().get_nfilters())


def variables(path: Path) -> Variables:
    import h5py

    def add(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        name, attrs = str(name), _attributes(node)  # a damaged name comes as bytes
        # netCDF stores a dimension without coordinates as a dataset that holds nothing.
        if "not a netCDF variable" in str(attrs.get("NAME")):
            return
        dims = tuple((axis[0].name or "").split("/")[-1] if len(axis) else "" for axis in node.dims)
        reader = partial(take, path, name, only_numbers=not node.dtype.hasobject)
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
    return {str(key): node.attrs[key] for key in node.attrs if key not in links}
