"""The binary files of ASD's spectroradiometers, of versions 1 to 8.

A header of 484 bytes is followed by the spectrum. From version 2 on, that is in counts whatever
the screen showed, and the white reference follows it.
"""

import re
import struct
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..stored import Stored

HEADER_BYTES = 484
MAX_FILE_BYTES = 2**24
NUMBER_TYPES = {0: "<f4", 1: "<i4", 2: "<f8"}
REFLECTANCE, RADIANCE = 1, 2
REFERENCE_HEADER = struct.Struct("<h16xH")  # whether one was taken, two times, a remark's length


def is_asd(start: bytes) -> bool:
    """Whether a file is a binary ASD spectrum. The text exports start with ASD too."""
    return bool(re.match(rb"ASD|as[2-9d]", start)) and b"\0\0\0" in start[:HEADER_BYTES]


def open_library(path: Path) -> Stored:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is too large for an ASD file: the limit is 16 MiB.")
    content = path.read_bytes()
    kind, first, step, number_type, count = struct.unpack_from("<B4xffB4xH", content, 186)
    if number_type not in NUMBER_TYPES or count < 2 or not (100 < first < 1e4 and 0 < step < 100):
        raise InputError(f"{path} has a damaged ASD header. Copy it again, or export it as text.")
    dtype = np.dtype(NUMBER_TYPES[number_type])
    target, white = np.frombuffer(content, dtype, count, HEADER_BYTES), None
    is_first_version = content.startswith(b"ASD")
    if not is_first_version:
        position = HEADER_BYTES + target.nbytes
        is_taken, remark = REFERENCE_HEADER.unpack_from(content, position)
        if is_taken or kind == REFLECTANCE:
            white = np.frombuffer(content, dtype, count, position + REFERENCE_HEADER.size + remark)
    with np.errstate(all="ignore"):
        has_white = white is not None and bool((white > 0).any())
        values = target / white if white is not None and has_white else target.astype(float)
    stored = Stored.of_spectra("ASD", values[None])
    stored.names = [path.name if path.suffix[1:].isdecimal() else path.stem]
    stored.wavelength, stored.wavelength_units = first + step * np.arange(count), "nm"
    if has_white:
        stored.notes.append("The target's counts were divided by the white reference's.")
    if has_white or (is_first_version and kind == REFLECTANCE):
        stored.quantity = "reflectance"
    else:
        stored.quantity = "radiance" if is_first_version and kind == RADIANCE else "counts"
        stored.notes.append("The file has no white reference, so it holds no reflectance.")
    return stored
