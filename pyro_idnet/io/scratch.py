"""A compressed file's tiles, kept unpacked on disk, so that each is decompressed only once.

A run passes over a cube several times, a few rows at a time. A row of tiles can be far taller
than that, and too large for memory.
"""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from typing import IO, Any, NamedTuple

import numpy as np

Box = tuple[slice, ...]
BOX_BYTES = 2**23  # small tiles are unpacked together, since opening a file has its cost
DISK_SHARE, MAX_BYTES = 0.25, 2**34


class Tiled(NamedTuple):
    """An array that is stored in tiles."""

    name: Hashable
    shape: Sequence[int]
    dtype: np.dtype
    tile: Sequence[int]
    # Gives a box whole, or in pieces along the first axis if spans are taken of another.
    read: Callable[[Box], Iterable[np.ndarray]]

    def boxes(self, axis: int, span: slice) -> list[Box]:
        """Groups of whole tiles that cover a span of one axis. They grow along that one last."""
        size = [min(pair) for pair in zip(self.tile, self.shape, strict=True)]
        for i in sorted(reversed(range(len(size))), key=lambda i: i == axis):
            times = max(1, BOX_BYTES // (math.prod(size) * self.dtype.itemsize))
            size[i] = min(size[i] * times, self.shape[i])
        firsts = [range(0, end, step) for end, step in zip(self.shape, size, strict=True)]
        firsts[axis] = range(span.start - span.start % size[axis], span.stop, size[axis])
        cuts = (
            [slice(first, min(first + step, end)) for first in along]
            for along, step, end in zip(firsts, size, self.shape, strict=True)
        )
        return list(product(*cuts))


class Scratch:
    """One temporary file, which has no name and so can't outlive the process."""

    def __init__(self, most: float = MAX_BYTES) -> None:
        self.most, self.lock = most, threading.Lock()
        self.file: IO[bytes] | None = None
        self.offsets: dict[Hashable, int] = {}
        self.end = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (0,)  # a Dask worker gets a new copy with each task, so it keeps nothing

    def take(self, array: Tiled, axis: int, span: slice) -> np.ndarray | None:
        """None if there is no room for the span's tiles."""
        boxes = array.boxes(axis, span)
        others = [n for i, n in enumerate(array.shape) if i != axis]
        height = boxes[-1][axis].stop - boxes[0][axis].start
        values = np.empty((span.stop - span.start, *others), array.dtype)
        with self.lock:  # which also keeps several large tiles from being in memory at once
            if not (file := self._opened()) or height * values[0].nbytes > self.most:
                return None
            for box in boxes:
                rows, rest = box[axis], box[:axis] + box[axis + 1 :]
                first, last = max(rows.start, span.start), min(rows.stop, span.stop)
                target = values[(slice(first - span.start, last - span.start), *rest)]
                part = target if target.flags.c_contiguous else np.empty_like(target, order="C")
                if (offset := self._unpacked(file, array, axis, box)) is None:
                    return None
                file.seek(offset + (first - rows.start) * part[0].nbytes)
                file.readinto(part.reshape(-1).view(np.uint8))  # type: ignore[attr-defined]
                target[:] = part
        return np.moveaxis(values, 0, axis)

    def _opened(self) -> IO[bytes] | None:
        if self.file is None and self.most:
            try:
                free = shutil.disk_usage(tempfile.gettempdir()).free
                self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            except OSError:
                self.most = 0
            else:
                self.most = min(self.most, DISK_SHARE * free)
                weakref.finalize(self, self.file.close)
        return self.file

    def _unpacked(self, file: IO[bytes], array: Tiled, axis: int, box: Box) -> int | None:
        """Where the box lies in the file, with that axis first."""
        key = array.name, axis, *(span.start for span in box)
        if key not in self.offsets:
            sides = [span.stop - span.start for span in box]
            size = math.prod(sides) * array.dtype.itemsize
            if self.end + size > self.most:
                self.offsets, self.end = {}, 0
            place = self.end
            for piece in array.read(box):
                rows = np.moveaxis(piece, axis, 0)
                if not _write(file, rows, place, size // sides[axis]):
                    self.offsets, self.end, self.most = {}, 0, 0
                    file.truncate(0)  # the disk is full, and others need it
                    return None
                place += rows[0].nbytes
            self.offsets[key], self.end = self.end, self.end + size
        return self.offsets[key]


def _write(file: IO[bytes], rows: np.ndarray, first: int, stride: int) -> bool:
    """Whether there was room for all the rows."""
    try:
        for number, row in enumerate(rows):
            file.seek(first + number * stride)
            if file.write(np.ascontiguousarray(row).reshape(-1).view(np.uint8).data) != row.nbytes:
                return False
    except OSError:
        return False
    return True


# Set only for the length of a `using` block. It spares every format's reader an argument.
_IN_USE: ContextVar[Scratch | None] = ContextVar("scratch", default=None)


@contextmanager
def using(scratch: Scratch | None = None) -> Iterator[Scratch]:
    """Reads in this block go through that scratch file, or an outer block's, or a new one."""
    scratch = scratch or _IN_USE.get() or Scratch()
    token = _IN_USE.set(scratch)
    try:
        yield scratch
    finally:
        _IN_USE.reset(token)


def take_unpacked(array: Tiled, axis: int, span: slice) -> np.ndarray | None:
    """A span of one axis, or None if it is better read straight from the file."""
    scratch, rows = _IN_USE.get(), range(array.shape[axis])[span]
    if scratch is None or rows.step != 1 or not 0 < len(rows) < array.shape[axis]:
        return None
    return scratch.take(array, axis, slice(rows.start, rows.stop))
