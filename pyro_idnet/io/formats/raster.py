"""A raster opened by GDAL, and its map grid."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SMALL_CACHE_BYTES = 2**25
# Warning filters and GDAL's cache belong to the process, so threads take turns to change them.
_OPENING, _RESIZING = threading.Lock(), threading.Lock()


@contextmanager
def opened(path: Path | str) -> Iterator[Any]:
    import rasterio

    with rasterio.Env():
        with _OPENING, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path)
        with raster:
            yield raster


@contextmanager
def small_cache() -> Iterator[None]:
    """In here, GDAL soon forgets the blocks that it has read."""
    from rasterio.env import get_gdal_config, set_gdal_config

    with _RESIZING:
        size = get_gdal_config("GDAL_CACHEMAX")
        set_gdal_config("GDAL_CACHEMAX", min(size, SMALL_CACHE_BYTES))
        try:
            yield
        finally:
            set_gdal_config("GDAL_CACHEMAX", size)


def grid_of(raster: Any) -> tuple[Any, Any]:
    if raster.transform.is_identity or raster.transform.is_degenerate:
        return None, None
    is_on_earth = raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)
    return raster.crs if is_on_earth else None, raster.transform
