"""A result's maps, handed a block of rows at a time to every file that holds them."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from .netcdf import netcdf_writer
from .rasters import raster_writer
from .strips import Strips, Writer
from .workers import Blocks


def write_maps(
    netcdf: Path, rasters: Iterable[Path], result: xr.Dataset, blocks: Blocks, observer: Writer
) -> None:
    """Each raster holds what it is named after. The `observer` sees each block too."""
    writers = [raster_writer(path, result) for path in rasters]
    with netcdf_writer(netcdf, result) as (write_tiles, write_spectra):
        strips = Strips(result, [write_tiles, *writers])
        for rows, block in blocks:
            for write in strips.add, write_spectra, observer:
                write(rows, block)
