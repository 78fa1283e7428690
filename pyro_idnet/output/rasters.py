"""Maps as GeoTIFF and ENVI, with a band for each material."""

import errno
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from .strips import LEAST_TILE, Writer, tile_shape

RECORDED = ("source", "preset", "seed", "settings", "format_version", "software", "date_created")
QUALITY = "quality"
QUALITY_MAPS = "unexplained check_p rmse illumination nonlinearity spikes refined_reliably"


def map_grid(data: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The CRS and transform as rasterio takes them, or nothing for a plain image."""
    if "spatial_ref" not in data.coords:
        return {}
    import rioxarray  # noqa: F401 (adds .rio)

    return {"crs": data.rio.crs, "transform": data.rio.transform()}


def raster_writer(path: Path, result: xr.Dataset) -> Writer:
    """Create a .tif or an ENVI .img, and return a function that fills in its rows.

    It has a band for each material of the variable that it is named after, or for each check.
    """
    height, width, name = result.sizes["y"], result.sizes["x"], path.stem
    checks = [check for check in QUALITY_MAPS.split() if check in result and name == QUALITY]
    materials = checks or [str(material) for material in result.endmember.values]
    layout: dict[str, Any] = {"driver": "GTiff", "interleave": "band", "sparse_ok": True}
    if width >= LEAST_TILE:  # or most of each tile would be padding
        layout["blockysize"], layout["blockxsize"], layout["tiled"] = *tile_shape(result), True
    if path.suffix == ".img":
        layout, materials = {"driver": "ENVI"}, [_header_text(text) for text in materials]
    layout |= {"height": height, "width": width, "count": len(materials), **map_grid(result)}
    with _opened(path, "w", dtype="float32", nodata=np.nan, **layout) as raster:
        raster.descriptions = materials
        raster.update_tags(**{key: result.attrs[key] for key in RECORDED if key in result.attrs})
    if path.suffix == ".img":
        _describe(path, result)

    def write(rows: slice, block: xr.Dataset) -> None:
        values = [block[check].values for check in checks] or block[name].values
        values = np.ascontiguousarray(values, np.float32)
        window = (rows.start, rows.stop), (0, width)
        # Closing empties GDAL's cache, which would grow with the scene. It also hides a
        # failure to write, so read the rows back.
        with _opened(path, "r+") as raster:
            raster.write(values, window=window)
        with _opened(path, "r") as raster:
            if (raster.read(window=window).view("u4") != values.view("u4")).any():
                raise OSError(errno.ENOSPC, f"{path.name} was cut short")

    return write


def optimise_for_cloud(path: Path) -> None:
    """Rewrite a GeoTIFF compressed, with overviews, and in the order that a web client reads."""
    plain = path.rename(path.with_suffix(".plain"))
    resampling = "nearest" if path.stem == QUALITY else "average"  # flags have no average
    options = {"compress": "deflate", "predictor": "yes", "level": 1, "bigtiff": "if_safer"}
    with _opened(plain, "r") as raster:
        try:
            rasterio.shutil.copy(raster, path, driver="COG", resampling=resampling, **options)
        except CPLE_BaseError as error:
            raise OSError(errno.ENOSPC, f"GDAL failed to write {path.name}") from error
    plain.unlink()


@contextmanager
def _opened(path: Path, mode: str, **profile: Any) -> Iterator[rasterio.io.DatasetWriter]:
    try:
        with rasterio.Env(GDAL_PAM_ENABLED=False):
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                raster = rasterio.open(path, mode, **profile)
            with raster:
                yield raster
    except (RasterioIOError, SystemError) as error:  # the latter where GDAL gives no reason
        raise OSError(errno.ENOSPC, f"GDAL failed to write {path.name}") from error


def _describe(path: Path, result: xr.Dataset) -> None:
    """Put the result's origin in the ENVI header, where GDAL has put the scratch file's path."""
    origin = "; ".join(
        f"{key}: {_header_text(str(result.attrs[key]))}"
        for key in RECORDED
        if key in result.attrs and key != "settings"
    )
    header = path.with_suffix(".hdr")
    header.write_bytes(header.read_bytes().replace(bytes(path), origin.encode(), 1))


def _header_text(text: str) -> str:
    """ENVI has no escapes, so swap the characters that would end a name or start a key."""
    return re.sub(r"\s+", " ", text.translate(str.maketrans("{},=", "();-")))
