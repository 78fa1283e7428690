"""A result's maps, handed a block of rows at a time to every file that holds them."""

from collections.abc import Callable, Iterable
from pathlib import Path

import xarray as xr

from .netcdf import netcdf_writer
from .rasters import raster_writer
from .workers import Blocks


def write_maps(
    netcdf: Path,
    rasters: Iterable[Path],
    result: xr.Dataset,
    blocks: Blocks,
    observer: Callable[[slice, xr.Dataset], None],
) -> None:
    """Each raster holds the variable that it is named after. The `observer` sees each block too."""
    writers = [raster_writer(path, result, path.stem) for path in rasters]
    with netcdf_writer(netcdf, result) as write_netcdf:
        for rows, block in blocks:
            for write in (write_netcdf, *writers, observer):
                write(rows, block)
