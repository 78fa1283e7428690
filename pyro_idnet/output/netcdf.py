"""result.nc, change.nc or series.nc, written a block of rows at a time."""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from .conventions import conventional, rotated_axes
from .rasters import map_grid
from .strips import Writer, tile_shape
from .workers import maps_of

MAX_EXACT_VALUES = 10**6  # of one variable; past them, the maps are rounded so as to compress
FRACTIONS, QUANTUM = ("abundance", "change", "p_", "nonlinearity"), 2.0**-13
SIGNIFICANT_BITS = 12  # are kept of the other maps, such as an sd, which must not become 0


@contextmanager
def netcdf_writer(path: Path, result: xr.Dataset) -> Iterator[tuple[Writer, Writer]]:
    """Write all but the maps at once, and give the functions that fill in their rows.

    The first takes whole strips of tiles. The second takes the maps of spectra, in any blocks.
    """
    result, tile = conventional(result), tile_shape(result)
    maps, axes = maps_of(result), rotated_axes(result)
    if "spatial_ref" in result.coords:  # CF wants the axes of a map last, whatever else it has
        maps = maps.transpose(..., "y", "x")
    tiled = maps.drop_dims("band", errors="ignore")
    tile = min(tile[0], result.sizes["y"]), min(tile[1], result.sizes["x"])
    is_large = max(x.size for x in tiled.values()) > MAX_EXACT_VALUES
    path.write_bytes(_all_but_maps(result, maps, axes, tile))
    with _ForgivingFile(path, "r+") as disk, h5py.File(disk, "r+") as file:
        stored = {name: file[name] for name in maps}
        for array in stored.values():
            # Declared only now, or HDF5 would first fill the whole variable with it.
            array.attrs["_FillValue"] = np.full(1, np.nan, array.dtype)

        def write_tiles(rows: slice, strip: xr.Dataset) -> None:
            for name in map(str, tiled):
                values = strip[name].values
                _write_tiles(
                    stored[name], rows.start, _rounded(name, values) if is_large else values
                )
                disk.check()
            y, x = np.ogrid[rows, : result.sizes["x"]]
            for name, ((across, down, corner), _) in axes.items():
                file[name][rows] = corner + across * (x + 0.5) + down * (y + 0.5)

        def write_spectra(rows: slice, block: xr.Dataset) -> None:
            for name, variable in maps.drop_vars(tiled).variables.items():
                where = tuple(rows if dim == "y" else slice(None) for dim in variable.dims)
                stored[name][where] = block.variables[name].transpose(*variable.dims).values
                disk.check()

        yield write_tiles, write_spectra
    disk.check()


def _rounded(name: str, values: np.ndarray) -> np.ndarray:
    """Still plain floats, which any reader takes, but with zeros for the bits that say nothing."""
    if name.startswith(FRACTIONS) and not name.endswith("_sd"):
        return np.rint(values / QUANTUM) * QUANTUM  # type: ignore[no-any-return]
    half = np.uint32(1 << (23 - SIGNIFICANT_BITS))
    return ((values.view("u4") + half) & ~(2 * half - 1)).view("f4")  # type: ignore[no-any-return]


def _write_tiles(array: h5py.Dataset, top: int, strip: np.ndarray) -> None:
    height, width = array.chunks[-2:]
    for layer in np.ndindex(strip.shape[:-2]):
        for left in range(0, strip.shape[-1], width):
            part, tile = strip[layer][:, left : left + width], np.zeros((height, width), "<f4")
            tile[: len(part), : part.shape[1]] = part
            array.id.write_direct_chunk((*layer, top, left), _shuffled_and_deflated(tile))


def _shuffled_and_deflated(tile: np.ndarray) -> bytes:
    """What HDF5's own two filters would make, in less time: noise is not searched for repeats."""
    planes = np.ascontiguousarray(tile.view("u1").reshape(-1, 4).T)
    pieces = [b"\x78\x01"]  # zlib's header
    for number, plane in enumerate(planes, 1):
        is_noise = np.bincount(plane[::16]).max() < len(plane[::16]) / 8
        deflater = zlib.compressobj(int(not is_noise), wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
        end = zlib.Z_FINISH if number == len(planes) else zlib.Z_SYNC_FLUSH
        pieces += deflater.compress(plane), deflater.flush(end)
    return b"".join(pieces) + zlib.adler32(planes.data).to_bytes(4)


def _all_but_maps(
    result: xr.Dataset, maps: xr.Dataset, axes: dict[str, Any], tile: tuple[int, int]
) -> bytes:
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
            chunks = *[1] * (variable.ndim - 2), *tile
            packing = {"chunks": chunks, "shuffle": True, "compression": "gzip"}
            packing = {} if "band" in variable.dims else packing
            declared = file.create_variable(key, variable.dims, "<f4", **packing)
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
