"""result.nc, written a block of rows at a time."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from .rasters import map_grid
from .workers import maps_of


@contextmanager
def netcdf_writer(path: Path, result: xr.Dataset) -> Iterator[Callable[[slice, xr.Dataset], None]]:
    """Write all but the maps at once, and give a function that fills in rows of the maps."""
    result = _georeferenced(result)
    maps = maps_of(result).variables
    path.write_bytes(_all_but_maps(result))
    with _ForgivingFile(path, "r+") as disk, h5py.File(disk, "r+") as file:
        stored = {name: file[name] for name in maps}
        for array in stored.values():
            if array.dtype.kind == "f":
                # Declared only now, or HDF5 would first fill the whole variable with it.
                array.attrs["_FillValue"] = np.full(1, np.nan, array.dtype)

        def write(rows: slice, block: xr.Dataset) -> None:
            for name, variable in maps.items():
                where = tuple(rows if dim == "y" else slice(None) for dim in variable.dims)
                stored[name][where] = block.variables[name].transpose(*variable.dims).values
                disk.check()

        yield write
    disk.check()


def _all_but_maps(result: xr.Dataset) -> bytes:
    """A netCDF file in which the maps are declared, and take no room yet."""
    maps, memory = maps_of(result).variables, io.BytesIO()
    with h5netcdf.File(memory, "w") as file:
        # `to_netcdf` would first import dask.distributed, which takes longer than the writing.
        store = xr.backends.H5NetCDFStore(file, mode="w", lock=False)
        result.drop_vars(maps).drop_encoding().compute().dump_to_store(store)
        for dim in ("y", "x"):
            if dim not in file.dimensions:
                file.dimensions[dim] = result.sizes[dim]
        for name, variable in maps.items():
            declared = file.create_variable(name, variable.dims, variable.dtype)
            declared.attrs.update(variable.attrs)
            if "spatial_ref" in result.coords:
                declared.attrs["grid_mapping"] = "spatial_ref"
    return memory.getvalue()


def _georeferenced(result: xr.Dataset) -> xr.Dataset:
    """The result with the CF attributes by which GDAL places it."""
    result = result.assign_attrs(Conventions="CF-1.8")
    if not (grid := map_grid(result)):
        return result
    result = result.rio.write_transform(grid["transform"])
    if grid["transform"].b or grid["transform"].d:
        # GDAL prefers coordinates to the transform, and they can't describe a rotated grid.
        return result.drop_vars(["y", "x"], errors="ignore")
    return result.rio.write_coordinate_system() if "x" in result.coords else result


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which can crash on one, until `check` is called."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0

    def check(self) -> None:
        if self.error:
            raise self.error
