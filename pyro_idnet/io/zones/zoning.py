"""Regions on a grid, and what a reader of their figures must be told about each."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..labels.grid import Grid
from ..region import OUTSIDE

MAX_REGIONS = 20_000
STRIP_PIXELS = 2**22


@dataclass
class Region:
    name: str
    size: float | None = None  # in pixels, as the file draws it on the image; None if unknown
    remarks: list[str] = field(default_factory=list)


@dataclass
class Zoning:
    grid: Grid
    numbers: np.ndarray  # (y, x)
    regions: dict[int, Region]


def unzoned(shape: tuple[int, int], largest: int) -> np.ndarray:
    """A grid with no region yet, of the smallest type that can number them."""
    return np.full(shape, OUTSIDE, np.min_scalar_type(-largest - 1))


def check_region_count(path: Path, count: int) -> None:
    if count > MAX_REGIONS:
        raise InputError(
            f"{path} has {count:,} regions in the image, and the limit is {MAX_REGIONS:,}. "
            "Merge some, or split the file."
        )
