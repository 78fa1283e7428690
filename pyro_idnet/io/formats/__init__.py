"""One module for each format. A file is told by its first bytes, and then by its name."""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ...errors import InputError
from ..dates import in_metadata, layers_by_date
from ..stored import Layer, Layout, NotACube, NotAProduct, Stored
from ..titles import band_key
from ..wavelengths import Listed
from . import (
    arrays,
    asd,
    band_files,
    cells,
    emit,
    enmap,
    envi,
    envi_header,
    flags,
    foreign,
    gdal,
    grids,
    hdf5,
    hdfeos,
    hyperspy,
    jcamp,
    matlab,
    multispectral,
    netcdf3,
    npy,
    pages,
    prisma,
    profiles,
    references,
    sheets,
    spectra,
    text,
    usgs,
    wavelength_list,
    zarr_store,
)

SIGNATURES = {
    b"II*\0": "GeoTIFF",
    b"MM\0*": "GeoTIFF",
    b"II+\0": "GeoTIFF",
    b"MM\0+": "GeoTIFF",
    b"\x89HDF": "HDF5",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    b"MATLAB": "MATLAB",
    b"\x93NUMPY": "NumPy",
    b"PK\x03\x04": "NumPy archive",
}
TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".asc", ".sed", ".sig", ".xy", ".xye", ".dpt"}
LIBRARIES = {
    "ASD": asd.open_library,
    "USGS": usgs.open_library,
    "JCAMP-DX": jcamp.open_library,
    "GeoJSON": profiles.open_library,
    "GeoPackage": profiles.open_geopackage,
}
CONTAINERS = {
    "HDF5": lambda path: hyperspy.with_axes(path, hdf5.variables(path)),
    "Zarr": zarr_store.variables,
    "netCDF": netcdf3.variables,
    "MATLAB": matlab.variables,
    "NumPy": npy.variables,
    "NumPy archive": npy.archive_variables,
}


def open_cube(path: Path, layout: Layout) -> Stored:
    path = enmap.product_image(path)
    is_folder = path.is_dir() and not zarr_store.is_store(path)
    if is_folder or (band_files.is_metadata(path) and path.exists()):
        if stored := band_files.open_cube(path):
            return stored
        if not (scan := references.scan_in(path) if path.is_dir() else None):
            raise NotAProduct(path)
        path = scan
    stored = _open_file(path, layout)
    if not layout.keeps_counts and path.is_file():
        references.calibrate(stored, path, lambda file: _open_file(file, Layout()))
    if path.is_file() and not stored.names:
        flags.add_neighbours(stored, path)
    multispectral.describe(stored, path)
    if stored.shape[2] == 1 and band_key(path.stem):
        stored.notes.append("This is a single band. To read all of them, name their folder.")
    return stored


def _open_file(path: Path, layout: Layout) -> Stored:
    path, format = identify(path)
    if format == "text":
        return text.open_cube(path, layout)
    if format == "JCAMP-DX":  # as a table's are, its spectra may be samples to unmix
        return jcamp.open_library(path)
    if format in LIBRARIES:
        raise NotACube(path)
    if format == "ENVI":
        fields = envi_header.read_header(header := envi_header.find_header(path) or path)
        if not layout.axes and layers_by_date(envi_header.items(fields, "band names")):
            return gdal.open_raster(envi_header.find_data(header, fields), layout=layout)
        stored = envi.open_cube(path)
        stored.date = in_metadata(dict(fields))
        if stored.wavelength is None:
            enmap.add_metadata(stored, path)
        return stored
    if format == "GeoTIFF" and (stack := pages.open_cube(path, layout)):
        return stack
    if format not in CONTAINERS:
        stored = gdal.open_cube(path, layout)
        enmap.add_metadata(stored, path)
        return stored
    variables = CONTAINERS[format](path)
    if layout.variable is None:
        if prisma.is_product(variables):
            return prisma.open_cube(variables)
        emit.refuse_companion(path, variables)
    stored = arrays.open_cube(path, format, variables, layout)
    if format == "HDF5" and emit.is_swath(variables):
        stored.format, stored.is_swath, stored.transform = "EMIT", True, None
        stored.notes.append("The swath is read as measured; its look-up table maps the results.")
    elif any("downtrack" in variable.dims for variable in variables) and stored.transform is None:
        stored.notes.append("The swath has no look-up table that fits it, and so no map grid.")
    if format == "HDF5":
        emit.add_companions(stored, variables, path)
        hdfeos.describe(stored, variables, path)
    return stored


def open_library(path: Path, layout: Layout) -> Stored:
    path, format = identify(path)
    if format in LIBRARIES:
        return LIBRARIES[format](path)
    if format in CONTAINERS:
        return spectra.open_library(path, format, CONTAINERS[format](path), layout)
    if format not in ("text", "ENVI"):
        raise InputError(f"{path} is no spectral library. Use an ENVI, CSV, text or MATLAB one.")
    stored = text.open_library(path, layout) if format == "text" else envi.open_library(path)
    multispectral.describe_library(stored)
    return stored


def open_layers(mask: Any, stored: Stored) -> list[Layer]:
    """The quality layers in the user's mask, if it is a product's own and not a plain one."""
    if not isinstance(mask, str | os.PathLike):
        return []
    with explaining(Path(mask)):
        path, format = identify(Path(mask))
        if format == "HDF5" and prisma.is_product(variables := hdf5.variables(path)):
            return prisma.error_matrix(variables)
        layer = emit.mask_in(path, stored) if format == "HDF5" else flags.in_file(path, stored)
    return [layer] if layer else []


def is_table(path: Path) -> bool:
    """Whether the file may as well be a library as a list of samples."""
    with explaining(path):
        if not path.is_file() or band_files.is_metadata(path):
            return False
        format = identify(path)[1]
        return format == "JCAMP-DX" or (format == "text" and not text.may_be_map(path))


def open_mask(path: Path) -> tuple[np.ndarray, Any, Any]:
    """A mask's values, and its CRS and transform where it has them."""
    with explaining(path):
        path, format = identify(path)
        if format in CONTAINERS:
            variables = CONTAINERS[format](path)
            found = [v for v in variables if len(v.shape) == 2]
            found = [variable for variable in found if "mask" in variable.key] or found
            if len(found) != 1:
                raise InputError(f"A mask file must hold one 2-D array; {path} has {len(found)}.")
            grid = grids.array_grid(found[0], list(found[0].dims or "yx"), variables, [])
            return found[0].values(), *grid
        stored = _open_file(path, Layout())
        if stored.shape[2] != 1:
            raise InputError(f"A mask must have one band, and {path} has {stored.shape[2]}.")
        values = stored.read(slice(0, stored.shape[0]))[..., 0]
        return np.where(values == stored.fill, 0, values), stored.crs, stored.transform


def listed_wavelengths(given: Any, stored: Stored) -> Listed | None:
    """The user's wavelengths, which may be the name of a file that lists them."""
    if not isinstance(given, str | os.PathLike):
        return None if given is None else Listed(np.ravel(given))
    with explaining(path := Path(given)):
        with open(path, "rb") as file:
            start = file.read(4096)
        if usgs.is_record(start):
            return Listed(usgs.read_record(path)[1])
        if start.startswith(b"\x93NUMPY"):
            return Listed(npy.variables(path)[-1].values().astype(float).ravel())
        return wavelength_list.read(path, stored.shape[2])


def identify(path: Path) -> tuple[Path, str]:
    """The file that holds the data, and its format."""
    if zarr_store.is_store(path):
        return path, "Zarr"
    with open(path, "rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError(f"{path} is empty. Fetch or write it again.")
    if sheets.is_workbook(path):
        foreign.refuse(path, start)  # some instruments use the container of Excel's old files
        return path, "text"
    if asd.is_asd(start):
        return path, "ASD"
    if usgs.is_record(start):
        return path, "USGS"
    if jcamp.is_jcamp(start):
        return path, "JCAMP-DX"
    if start.startswith(b"SQLite format 3") and profiles.has_features(path):
        return path, "GeoPackage"
    for signature, format in SIGNATURES.items():
        if start.startswith(signature):
            return path, format
    suffix = path.suffix.lower()
    if suffix == ".mat":  # version 4 has no signature
        return path, "MATLAB"
    if suffix == ".geojson":
        return path, "GeoJSON"
    if suffix in TEXT_SUFFIXES or suffix in (".kml", ".gpx"):  # GDAL would follow KML's links
        return path, "text"
    if not (header := envi_header.find_header(path)):
        foreign.refuse(path, start)
    else:
        fields = envi_header.read_header(header)
        data = envi_header.find_data(header, fields) if header == path else path
        if "nrows" in fields:  # ESRI's kind of header
            return data, "GDAL"
        return (data, "GeoTIFF") if data.suffix.lower() in (".tif", ".tiff") else (path, "ENVI")
    return path, "text" if cells.is_text(start) and not gdal.opens(path) else "GDAL"


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a broken file into one message."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path} can't be read: permission denied.") from None
    except MemoryError:
        raise InputError(f"{path} claims a size that is too large for memory.") from None
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error, struct.error) as error:
        reason = str(error.__cause__ or error).strip().rstrip(".")
        raise InputError(
            f"{path} can't be read, and may be truncated or damaged ({reason}). "
            "Fetch or write it again."
        ) from error
