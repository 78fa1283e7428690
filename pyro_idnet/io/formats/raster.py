"""A raster opened by GDAL, and its map grid."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Warning filters belong to the process, so Dask's threads take turns to change them.
_OPENING = threading.Lock()


@contextmanager
def opened(path: Path | str) -> Iterator[Any]:
    import rasterio

    with rasterio.Env():
        with _OPENING, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path)
        with raster:
            yield raster


def grid_of(raster: Any) -> tuple[Any, Any]:
    if raster.transform.is_identity or raster.transform.is_degenerate:
        return None, None
    is_on_earth = raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)
    return raster.crs if is_on_earth else None, raster.transform
