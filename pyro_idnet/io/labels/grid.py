"""A grid of pixels on a map. Pixel coordinates are (column, row), from the top left corner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError


class OffImageError(InputError):
    """A file may be sound, but nothing in it lies on this image."""


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, int]
    transform: Any = None  # from pixel coordinates to the map's
    crs: Any = None
    # For a swath this is its map grid, and each cell holds a pixel's flat index, or -1.
    lookup: np.ndarray | None = None

    def to_pixels(self, x: np.ndarray, y: np.ndarray, crs: Any = None) -> np.ndarray:
        """Points (N, 2), not finite where the projection has none. No `crs` means the grid's."""
        if (project := projection(crs, self.crs)) is not None:
            x, y = project(x, y)
        if self.crs is not None and self.crs.is_geographic and self.bounds[2] > 180:
            # Cut on the far side of the world, so that a polygon may jut out of the image.
            x = np.where(x < (self.bounds[0] + self.bounds[2]) / 2 - 180, x + 360, x)
        # Rounded, so that a point on an edge falls to the same side wherever the edge is.
        with np.errstate(all="ignore"):
            return np.column_stack(apply(~self.transform, x, y)).round(7)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        rows, columns = self.shape
        x, y = apply(self.transform, np.array([0, columns] * 2), np.array([0, 0, rows, rows]))
        return x.min(), y.min(), x.max(), y.max()

    def holds(self, points: np.ndarray) -> np.ndarray:
        inside = np.asarray(((points >= 0) & (points < self.shape[::-1])).all(1))
        if self.lookup is not None:
            columns, rows = points[inside].astype(int).T
            inside[inside] = self.lookup[rows, columns] >= 0
        return inside


def apply(transform: Any, x: Any, y: Any) -> tuple[Any, Any]:
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def composed(outer: Any, inner: Any) -> Any:
    from affine import Affine

    return Affine(*(np.reshape(outer[:9], (3, 3)) @ np.reshape(inner[:9], (3, 3))).flat[:6])


def as_crs(crs: Any) -> Any:
    """A CRS on the Earth, or None: GeoPackages have an entry for coordinates that have none."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if not crs:
        return None
    try:
        found = CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"The CRS {str(crs)[:60]!r} is not known. Give an EPSG code.") from None
    is_on_earth = found.is_projected or found.is_geographic
    return found if is_on_earth and not found.name.lower().startswith("undefined") else None


def projection(source: Any, target: Any) -> Any:
    """The function from one CRS to another, or None if there is nothing to do."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    if source is None or target is None or source == target:
        return None
    try:
        return Transformer.from_crs(source, target, always_xy=True).transform
    except ProjError:
        raise InputError(
            f"The file's CRS, {source.name}, can't be converted to the cube's, {target.name}. "
            "Check both."
        ) from None
