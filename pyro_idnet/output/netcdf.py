"""result.nc or change.nc, written a block of rows at a time."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from .conventions import conventional, rotated_axes
from .rasters import map_grid
from .workers import maps_of


@contextmanager
def netcdf_writer(path: Path, result: xr.Dataset) -> Iterator[Callable[[slice, xr.Dataset], None]]:
    """Write all but the maps at once, and give a function that fills in rows of the maps."""
    result = conventional(result)
    maps, axes = maps_of(result), rotated_axes(result)
    if "spatial_ref" in result.coords:  # CF wants the axes of a map last, whatever else it has
        maps = maps.transpose(..., "y", "x")
    path.write_bytes(_all_but_maps(result, maps, axes))
    with _ForgivingFile(path, "r+") as disk, h5py.File(disk, "r+") as file:
        stored = {name: file[name] for name in maps}
        for array in stored.values():
            if array.dtype.kind == "f":
                # Declared only now, or HDF5 would first fill the whole variable with it.
                array.attrs["_FillValue"] = np.full(1, np.nan, array.dtype)

        def write(rows: slice, block: xr.Dataset) -> None:
            for name, variable in maps.variables.items():
                where = tuple(rows if dim == "y" else slice(None) for dim in variable.dims)
                stored[name][where] = block.variables[name].transpose(*variable.dims).values
                disk.check()
            y, x = np.ogrid[rows, : result.sizes["x"]]
            for name, ((across, down, corner), _) in axes.items():
                file[name][rows] = corner + across * (x + 0.5) + down * (y + 0.5)

        yield write
    disk.check()


def _all_but_maps(result: xr.Dataset, maps: xr.Dataset, axes: dict[str, Any]) -> bytes:
    """A netCDF file in which the maps are declared, and take no room yet."""
    memory, grid = io.BytesIO(), map_grid(result)
    is_mapped = grid and (grid["crs"] or "x" not in result.coords)
    with h5netcdf.File(memory, "w") as file:
        # `to_netcdf` would first import dask.distributed, which takes longer than the writing.
        store = xr.backends.H5NetCDFStore(file, mode="w", lock=False)
        result.drop_vars(maps.variables).compute().dump_to_store(store)
        for dim in ("y", "x"):
            if dim not in file.dimensions:
                file.dimensions[dim] = result.sizes[dim]
        for name, (_, attrs) in axes.items():
            file.create_variable(name, ("y", "x"), "f8").attrs.update(attrs)
        for key, variable in maps.variables.items():
            declared = file.create_variable(key, variable.dims, variable.dtype)
            declared.attrs.update(variable.attrs)
            if is_mapped:
                declared.attrs["grid_mapping"] = "spatial_ref"
            if axes:
                declared.attrs["coordinates"] = " ".join(axes)
    return memory.getvalue()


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
