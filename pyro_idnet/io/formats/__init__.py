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
from ..stored import Layout, NotACube, Stored
from . import (
    arrays,
    cells,
    emit,
    envi,
    envi_header,
    gdal,
    hdf5,
    matlab,
    netcdf3,
    npy,
    pages,
    prisma,
    spectra,
    text,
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
TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".asc", ".sed", ".sig"}
CONTAINERS = {
    "HDF5": hdf5.variables,
    "netCDF": netcdf3.variables,
    "MATLAB": matlab.variables,
    "NumPy": npy.variables,
    "NumPy archive": npy.archive_variables,
}


def open_cube(path: Path, layout: Layout) -> Stored:
    path, format = identify(path)
    if format == "text":
        text.open_library(path, Layout())  # says what is wrong if it is no library either
        raise NotACube(path)
    if format == "ENVI":
        stored = envi.open_cube(path)
        if stored.wavelength is None:
            gdal.add_product_metadata(stored, path)
        return stored
    if format == "GeoTIFF" and (stack := pages.open_cube(path, layout)):
        return stack
    if format not in CONTAINERS:
        return gdal.open_cube(path)
    variables = CONTAINERS[format](path)
    if layout.variable is None and prisma.is_product(variables):
        return prisma.open_cube(variables)
    stored = arrays.open_cube(path, format, variables, layout)
    if emit.is_swath(variables):
        stored.format, stored.is_swath, stored.transform = "EMIT", True, None
        stored.notes.append("The swath is read as measured; its look-up table maps the results.")
    return stored


def open_library(path: Path, layout: Layout) -> Stored:
    path, format = identify(path)
    if format == "text":
        return text.open_library(path, layout)
    if format == "ENVI":
        return envi.open_library(path)
    if format in CONTAINERS:
        return spectra.open_library(path, format, CONTAINERS[format](path), layout)
    raise InputError(f"{path} is no spectral library. Use an ENVI, CSV, text or MATLAB one.")


def open_mask(path: Path) -> np.ndarray:
    with explaining(path):
        path, format = identify(path)
        if format in CONTAINERS:
            found = [v for v in CONTAINERS[format](path) if len(v.shape) == 2]
            found = [variable for variable in found if "mask" in variable.key] or found
            if len(found) != 1:
                raise InputError(f"A mask file must hold one 2-D array; {path} has {len(found)}.")
            return found[0].values()
        stored = open_cube(path, Layout())
        if stored.shape[2] != 1:
            raise InputError(f"A mask must have one band, and {path} has {stored.shape[2]}.")
        values = stored.read(slice(0, stored.shape[0]))[..., 0]
        return np.where(values == stored.fill, 0, values)


def listed_wavelengths(given: Any) -> Any:
    """The user's wavelengths, which may be the name of a text file that lists them."""
    if not isinstance(given, str | os.PathLike):
        return given
    with explaining(Path(given)):
        return cells.number_list(Path(given))


def identify(path: Path) -> tuple[Path, str]:
    """The file that holds the data, and its format."""
    path = gdal.product_image(path)
    with open(path, "rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError(f"{path} is empty. Fetch or write it again.")
    for signature, format in SIGNATURES.items():
        if start.startswith(signature):
            return path, format
    suffix = path.suffix.lower()
    if suffix == ".mat":  # version 4 has no signature
        return path, "MATLAB"
    if suffix in TEXT_SUFFIXES:
        return path, "text"
    if header := envi_header.find_header(path):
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
