"""What a file says about itself, before anything is assumed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

# take(axis, span) reads a span of one axis of an array, and the whole of its other axes.
# Each is a partial of a plain function that opens the file anew, so Dask workers can run it.
Take = Callable[[int, slice], np.ndarray]

MAX_BYTES = 2**40
MAX_ROW_BYTES = 2**29


class NotACube(InputError):
    """The file holds a spectral library."""

    def __init__(self, path: Path | str) -> None:
        super().__init__(
            f"{path} holds a spectral library, not an image. "
            "Give it as --library, or open it with read_library."
        )


class NotALibrary(InputError):
    """The table holds an image."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is a map of x, y, band and value, not a spectral library.")


class NotAProduct(InputError):
    """The folder has no image, though it may have spectra."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is not an image, nor a product with one. Name the image file.")


class NoTable(InputError):
    """The text is prose, as a folder of spectra may well hold some."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds no table of numbers, and is in no other known format.")


class NoFlags(Exception):
    """A quality layer was scaled or averaged with the bands, so its bits mean nothing."""


@dataclass(frozen=True)
class Layout:
    """The user's word on where the data lies in the file."""

    variable: str | None = None
    axes: str | None = None
    shape: tuple[int, int] | None = None
    pixel_order: str | None = None
    keeps_counts: bool = False  # references beside a scan are not to be used
    date: Any = None  # which of a stack's


class Layer(NamedTuple):
    """A product's own word on which of its values are bad."""

    name: str
    flagged: Callable[[slice], np.ndarray]  # a span of rows, as (y, x, 1) or (y, x, band)


class Inference(NamedTuple):
    """Why a scale and an offset are thought to apply, where only a name speaks for them."""

    reason: str
    floor: float  # stored values that are often lower can't have this offset


@dataclass
class Stored:
    """Values as (y, x, band). A library has one spectrum to a row, and a single column."""

    format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]  # a span of rows
    block_rows: int = 1  # the rows that are decompressed together
    in_memory: bool = False
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    wavelength_units: str = ""
    axis: str | None = None  # one of OWN_AXES, which has `positions` in place of wavelengths
    positions: np.ndarray | None = None
    edges: np.ndarray | None = None  # (band, 2) in nm, of flat-topped bands
    sorts_bands: bool = False  # the sensor numbers them out of order
    good_bands: np.ndarray | None = None
    left_out: dict[int, str] = field(default_factory=dict)  # layers that are no bands, by title
    fill: float | None = None
    other_fills: tuple[float, ...] = ()  # such as the count that stands for saturation
    divisor: np.ndarray | float = 1.0  # physical = stored / divisor + offset
    offset: np.ndarray | float = 0.0
    inference: Inference | None = None
    offset_is_known: bool = False  # even if it is 0
    zero_is_fill: bool = False  # in any one band
    quantity: str = ""  # the file's words for what the values are
    valid: np.ndarray | None = None  # (y, x)
    layers: list[Layer] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # quality layers that nothing here applies
    date: np.datetime64 | None = None  # of the image, by its metadata
    is_of_stack: bool = False
    platform: str = ""  # the file's own word on its sensor
    companions: list[str] = field(default_factory=list)  # names of the product's other layers
    noise: Callable[[slice], np.ndarray] | None = None  # each value's sd, read as the values are
    band_names: list[str] | None = None
    tags: list[dict[str, str]] = field(default_factory=list)  # of each band
    crs: Any = None
    transform: Any = None
    is_swath: bool = False  # a look-up table in the file puts it on the map
    names: list[str] | None = None
    is_titled: bool = False  # its names are only the titles of columns
    labels: dict[str, list[str]] = field(default_factory=dict)  # columns of a class table
    band_numbers: np.ndarray | None = None  # of the cube that a library's spectra came from
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)  # notes that lapse if wavelengths are given

    @classmethod
    def of_cube(cls, format: str, cube: np.ndarray) -> "Stored":
        return cls(format, cube.shape, cube.dtype, cube.__getitem__, in_memory=True)

    @classmethod
    def of_spectra(cls, format: str, spectra: np.ndarray) -> "Stored":
        return cls.of_cube(format, spectra[:, None, :])

    @classmethod
    def of_array(
        cls, format: str, take: Take, shape: Sequence[int], dtype: np.dtype, order: Sequence[int]
    ) -> "Stored":
        """`order` gives the positions of y, x and band among the array's axes."""
        return cls(format, tuple(shape[i] for i in order), dtype, partial(_rows, take, order))


def _rows(take: Take, order: Sequence[int], rows: slice) -> np.ndarray:
    return take(order[0], rows).transpose(order)


def take_array(array: Any, axis: int, span: slice) -> np.ndarray:
    return array[(slice(None),) * axis + (span,)]


def take_transposed(take: Take, ndim: int, axis: int, span: slice) -> np.ndarray:
    return take(ndim - 1 - axis, span).T


def take_raw(
    path: Path, offset: int, dtype: np.dtype, shape: Sequence[int], axis: int, span: slice
) -> np.ndarray:
    """Read from a flat binary file. A lasting memory map would keep what it touched resident."""
    start, stop, _ = span.indices(shape[axis])
    part = np.empty((*shape[:axis], stop - start, *shape[axis + 1 :]), dtype)
    runs = part.reshape(math.prod(shape[:axis]), -1).view(np.uint8)
    step = math.prod(shape[axis + 1 :]) * dtype.itemsize
    stride = shape[axis] * step  # from one run to the next
    with open(path, "rb") as file:
        if axis == len(shape) - 1 > 0:  # runs too short and too many for a read each
            group = max(1, 2**24 // stride)
            for i in range(0, len(runs), group):
                batch = runs[i : i + group]
                mapped = np.memmap(file, np.uint8, "r", offset + i * stride, (len(batch), stride))
                batch[:] = mapped[:, start * step : stop * step]
            return part
        for i, run in enumerate(runs):
            file.seek(offset + i * stride + start * step)
            if file.readinto(run.data) != len(run):
                raise InputError(f"{path} ends before its data does. Fetch or write it again.")
    return part


def check_size(path: Path, shape: Sequence[int]) -> None:
    """Refuse a size that no real scene has, before anything is allocated for it."""
    if 0 in shape:
        raise InputError(f"{path} is empty: its size is {by(shape)}.")
    if 4 * math.prod(shape) > MAX_BYTES or 4 * math.prod(shape[1:]) > MAX_ROW_BYTES:
        raise InputError(
            f"{path} claims a size of {by(shape)}, which is too large: the limits are 1 TiB in "
            "all and 512 MiB a row. Check its header, or cut it into tiles."
        )


def by(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
