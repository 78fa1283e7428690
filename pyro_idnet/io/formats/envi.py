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
from ..wavelengths import from_names
from . import cells, table
from .grids import envi_grid

Header = dict[str, str]

TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# Where y, x and band stand among the stored axes.
INTERLEAVES = {"bsq": (1, 2, 0), "bil": (0, 2, 1), "bip": (0, 1, 2)}
DATA_SUFFIXES = ["", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".lib"]
OTHER_SUFFIXES = {".hdr", ".csv", ".txt", ".json", ".xml", ".png", ".jpg", ".sta", ".enp", ".prj"}
MAX_HEADER_BYTES = 2**25
FIELD = re.compile(r"^[ \t]*([^=\n;#{}]+)=[ \t]*(?:\n\s*(?={))?(\{[^{}]*\}|.*)", re.MULTILINE)


def find_header(path: Path) -> Path | None:
    if path.suffix.lower() == ".hdr":
        return path
    return cells.beside(path, f"{path.name}.hdr", f"{path.stem}.hdr")


def find_data(header: Path, fields: Header) -> Path:
    stem = header.stem.lower()
    found = [
        path
        for path in sorted(header.parent.iterdir())
        if stem in (path.name.lower(), path.stem.lower(), path.name.lower().rsplit(".", 2)[0])
        and path.suffix.lower() not in OTHER_SUFFIXES
        and path.is_file()
    ]
    is_tiff = "tif" in (fields.get("file type", "") + fields.get("interleave", "")).lower()
    endings = [".tif", ".tiff"] * is_tiff + [f".{fields.get('interleave')}".lower()] + DATA_SUFFIXES
    usual = [path for ending in endings for path in found if path.name.lower() == stem + ending]
    if not usual and len(found) != 1:
        raise InputError(
            f"No data file was found beside the header {header}. "
            f"Put it there as {header.stem}.img, or name the data file instead."
        )
    return (usual or found)[0]


def read_header(path: Path) -> Header:
    text = cells.read_text(path, MAX_HEADER_BYTES)
    if re.search(r"^\s*nrows\s+\d", text, re.IGNORECASE | re.MULTILINE):
        return {"nrows": ""}
    fields: Header = {}
    for key, value in FIELD.findall(re.sub(r"(?m)^[ \t]*;.*", "", text)):
        key, value = " ".join(key.lower().replace("_", " ").split()), value.strip()
        if value.startswith("{") and "}" not in value and key != "description":
            raise InputError(f"In {path}, the list {key!r} has no closing brace. Is it truncated?")
        if value.startswith("{"):
            value = value.removeprefix("{").removesuffix("}").strip()
        else:
            value = re.sub(r"\s*;.*|\s+#.*", "", value).strip("\"'")
        if value and fields.setdefault(key, value) != value and key != "description":
            raise InputError(f"{path} gives {key!r} twice, with different values. Remove one.")
    return fields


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
        bands = len(_items(fields, "wavelength"))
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
    if names := _items(fields, "spectra names"):
        if len(names) != count:
            raise InputError(
                f"{header} lists {len(names)} spectra names for {count} spectra. "
                "Check 'samples' and 'lines', and that no name holds a comma."
            )
        stored.names = names
    if classes := cells.beside(data, f"{data.stem}.csv", f"{data.name}.csv"):
        table.add_classes(stored, classes)
    return stored


def describe(stored: Stored, fields: Header) -> None:
    """Add what a header says about bands and values. GeoTIFFs may have one beside them too."""
    bands = stored.shape[2]
    if "wavelength" in fields:
        stored.wavelength, stored.fwhm = _numbers(fields, "wavelength"), _numbers(fields, "fwhm")
        stored.wavelength_units = fields.get("wavelength units", "")
    elif len(names := _items(fields, "band names")) == bands and stored.wavelength is None:
        stored.wavelength, stored.wavelength_units = from_names(names)
        stored.fwhm = _numbers(fields, "fwhm")
    if "bbl" in fields:
        stored.good_bands = _numbers(fields, "bbl")
    if (fill := _numbers(fields, "data ignore value")) is not None:
        stored.fill = float(fill[0])
    stored.quantity += fields.get("data units", "") or "".join(_items(fields, "z plot titles")[1:])
    factor = _numbers(fields, "reflectance scale factor")
    if factor is not None and factor[0] != 1:
        # Some writers give the multiplier instead.
        stored.divisor = 1 / factor[0] if 0 < factor[0] < 1 else factor[0]
        return
    for prefix in "data", "data reflectance":
        gain, offset = (_numbers(fields, f"{prefix} {kind} values") for kind in ("gain", "offset"))
        if any(values is not None and len(values) not in (1, bands) for values in (gain, offset)):
            raise InputError(f"The header's {prefix} gains or offsets don't fit its {bands} bands.")
        if gain is not None and gain.all():
            stored.divisor = 1 / gain
        if offset is not None:
            stored.offset = offset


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
    check_size(header, size) if integer("file compression", 0) or 0 in size else None
    content = _unzipped(data, 2 * needed) if integer("file compression", 0) else None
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


def _items(fields: Header, key: str) -> list[str]:
    if key not in fields:
        return []
    return [" ".join(item.split()) for item in fields[key].removesuffix(",").split(",")]


def _numbers(fields: Header, key: str) -> np.ndarray | None:
    if key not in fields:
        return None
    items = re.findall(r"[^,\s]+", fields[key])
    values = [cells.number(item) for item in items]
    if None in values or not values:
        wrong = items[values.index(None)] if values else fields[key]
        raise InputError(f"The ENVI header's {key!r} holds {wrong[:40]!r}, which is no number.")
    return np.array(values)
