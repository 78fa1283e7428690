"""ENVI images and spectral libraries: a flat binary file, and a text header beside it.

GDAL refuses libraries, drops header lines that are long, and reads a truncated file as zeros.
So it is asked only for the map grid.
"""

import gzip
import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..stored import NotACube, Stored, by, check_size, take_array, take_raw
from . import cells, text
from .envi_header import INTERLEAVES, Header, describe, find_data, find_header, items, read_header
from .grids import envi_grid

TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}


def open_cube(path: Path) -> Stored:
    header, data, fields = _files(path)
    if _is_library(fields):
        raise NotACube(path)
    stored = _open(header, data, fields)
    describe(stored, fields)
    stored.crs, stored.transform = envi_grid(fields, stored.notes)
    return stored


def open_library(path: Path) -> Stored:
    header, data, fields = _files(path)
    stored = _open(header, data, fields)
    if stored.shape[2] == 1:
        spectra, notes = stored.read(slice(None))[..., 0], stored.notes
        bands = len(items(fields, "wavelength"))
        if bands == len(spectra) != spectra.shape[1]:
            spectra = spectra.reshape(-1, bands)
            notes.append("'samples' and 'lines' were swapped, to fit the count of wavelengths.")
            if _is_rougher(spectra, spectra.reshape(bands, -1).T):
                spectra = spectra.reshape(bands, -1).T
        stored = Stored.of_spectra("ENVI library", spectra)
        stored.notes = notes
    elif 1 not in stored.shape[:2] and "spectra names" not in fields:
        raise InputError(f"{path} is an image of {by(stored.shape)}, not a spectral library.")
    describe(stored, fields)
    count = stored.shape[0] * stored.shape[1]
    if names := items(fields, "spectra names"):
        if len(names) == count:
            stored.names = names
        elif stored.wavelength is not None and len(stored.wavelength) == stored.shape[2]:
            stored.notes.append(
                f"The {len(names)} names don't fit the spectra, and were set aside."
            )
        else:
            raise InputError(
                f"{header} lists {len(names)} spectra names for {count} spectra. "
                "Check 'samples' and 'lines', and that no name holds a comma."
            )
    if classes := cells.beside(data, f"{data.stem}.csv", f"{data.name}.csv"):
        text.add_classes(stored, classes)
    return stored


def _files(path: Path) -> tuple[Path, Path, Header]:
    header = find_header(path)
    assert header
    fields = read_header(header)
    return header, find_data(header, fields) if header == path else path, fields


def _is_library(fields: Header) -> bool:
    return "library" in fields.get("file type", "").lower() or "spectra names" in fields


def _open(header: Path, data: Path, fields: Header) -> Stored:
    def integer(key: str, default: int | None = None) -> int:
        if key not in fields and default is not None:
            return default
        if not re.fullmatch(r"\+?\d{1,30}(\.0*)?", fields.get(key, "")):
            found = f"is {fields[key][:40]!r}" if key in fields else "is missing"
            raise InputError(f"In the ENVI header {header}, {key!r} {found}. Give a whole number.")
        return int(fields[key].split(".")[0])

    notes = []
    size = (
        integer("lines"),
        integer("samples"),
        integer("bands", 1 if _is_library(fields) else None),
    )
    kind, byte_order = integer("data type"), integer("byte order", 0)
    named = data.suffix.lower()[1:]
    interleave = fields.get("interleave", named if named in INTERLEAVES else "bsq").lower()
    for key, value, known in [
        ("data type", kind, TYPES),
        ("byte order", byte_order, (0, 1)),
        ("interleave", interleave, INTERLEAVES),
    ]:
        if value not in known:
            choices = ", ".join(map(str, known))
            raise InputError(f"In {header}, {key!r} is {value}. Those that are read: {choices}.")
    dtype = np.dtype("<>"[byte_order] + TYPES[kind])
    if "byte order" not in fields and dtype.itemsize > 1:
        notes.append("The header gives no byte order; little-endian was taken ('byte order = 1').")
    if "interleave" not in fields and size[2] > 1:
        notes.append(f"The header gives no interleave; {interleave} was taken ('interleave = ').")
    if re.search("[1-9]", fields.get("major frame offsets", "")):
        raise InputError(f"{header} has frame offsets. Convert the file with gdal_translate.")

    offset, order = integer("header offset", 0), INTERLEAVES[interleave]
    shape = [size[order.index(axis)] for axis in range(3)]
    needed = offset + math.prod(size) * dtype.itemsize
    is_zipped = integer("file compression", 0)
    if is_zipped or 0 in size:
        check_size(header, size)
    content = _unzipped(data, 2 * needed) if is_zipped else None
    held = data.stat().st_size if content is None else len(content)
    # A few bytes of padding are common. A whole row, column or band more is a wrong header.
    if not 0 <= held - needed < math.prod(size) // max(size) * dtype.itemsize:
        raise InputError(
            f"{data} holds {held} bytes, but its header describes {needed} ({by(size)} of "
            f"{dtype.name}). The file is {'truncated' if held < needed else 'too long'}, or the "
            "header's size or data type is wrong."
        )
    if held > needed:
        notes.append(f"The last {held - needed} bytes were taken as padding ('header offset').")
    take = partial(take_raw, data, offset, dtype, shape)
    if content is not None:
        array = np.frombuffer(content, dtype, math.prod(size), offset).reshape(shape)
        take = partial(take_array, array)
    stored = Stored.of_array("ENVI", take, shape, dtype, order)
    stored.notes, stored.in_memory = notes, content is not None
    return stored


def _unzipped(path: Path, limit: int) -> bytearray:
    content = bytearray()
    with gzip.open(path) as file:
        while len(content) < limit and (part := file.read(2**24)):
            content += part
    return content


def _is_rougher(spectra: np.ndarray, others: np.ndarray) -> bool:
    first, second = (np.nanmedian(np.abs(np.diff(a.astype(float)))) for a in (spectra, others))
    return bool(first > second)
