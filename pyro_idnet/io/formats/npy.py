"""NumPy's .npy and .npz. Arrays of objects are never loaded, since that would run a pickle."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZIP_STORED, ZipFile

from numpy.lib import format as npy

from ...errors import InputError
from ..stored import by, take_raw, take_transposed
from .variables import Variable, Variables


def variables(path: Path) -> Variables:
    with open(path, "rb") as file:
        variable = _variable(path, "array", file, path.stat().st_size, 0)
    if variable.dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded. Save numbers.")
    return Variables([variable])


def archive_variables(path: Path) -> Variables:
    found = Variables()
    with ZipFile(path) as archive, open(path, "rb") as raw:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path} is an archive with no NumPy array. Unpack it, or save a workbook as CSV."
            )
        for member in members:
            # A member's bytes follow a header of 30 bytes and two fields whose lengths end it.
            raw.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            with archive.open(member) as file:
                variable = _variable(path, member.filename[:-4], file, member.file_size, start)
                if variable.dtype.hasobject:
                    continue
                if member.compress_type != ZIP_STORED:
                    file.seek(0)
                    variable = Variable.of(variable.name, npy.read_array(file, allow_pickle=False))
            found.append(variable)
    return found


def _variable(path: Path, name: str, file: IO[bytes], held: int, start: int) -> Variable:
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    shape, offset = shape or (1,), file.tell()
    needed = offset + math.prod(shape) * dtype.itemsize
    if held < needed and not dtype.hasobject:
        raise InputError(
            f"{path} holds {held} bytes, but its header describes {needed} ({by(shape)} of "
            f"{dtype.name}). The file is truncated, or its header's size is wrong."
        )
    take = partial(take_raw, path, start + offset, dtype, shape[::-1] if is_fortran else shape)
    if is_fortran:
        take = partial(take_transposed, take, len(shape))
    return Variable(name, shape, dtype, take)
