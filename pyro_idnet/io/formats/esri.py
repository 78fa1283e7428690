"""A flat binary file under ESRI's kind of header, which GDAL reads but for a few things."""

import math
import re
from functools import partial
from pathlib import Path

from ...errors import InputError
from ..stored import Stored, take_raw
from . import cells
from .envi_header import INTERLEAVES, MAX_HEADER_BYTES


def mend(stored: Stored, data: Path, header: Path) -> None:
    """GDAL misses the key after a byte-order mark, and takes big-endian where ESRI would not."""
    text = cells.read_text(header, MAX_HEADER_BYTES).lower()
    fields = dict(re.findall(r"(?m)^[ \t]*([a-z]+)[ \t]+(\S+)", text))
    skipped = int(fields["skipbytes"]) if fields.get("skipbytes", "").isdecimal() else 0
    if stored.format != "EHdr" or fields.get("nbits") in ("1", "2", "4"):
        return
    held, needed = data.stat().st_size, skipped + math.prod(stored.shape) * stored.dtype.itemsize
    if held < needed:
        raise InputError(
            f"{data} holds {held} bytes, but its header describes {needed}. "
            "The file is truncated, or the header's size or data type is wrong."
        )
    order = INTERLEAVES.get(fields.get("layout", "bil"))
    if order is None or held > needed:  # its rows may be padded, which GDAL knows about
        return
    if "byteorder" not in fields and stored.dtype.itemsize > 1:
        stored.notes.append(
            "The header gives no byte order; little-endian was taken (BYTEORDER M)."
        )
    dtype = stored.dtype.newbyteorder(">" if fields.get("byteorder", "")[:1] == "m" else "<")
    shape = [stored.shape[order.index(axis)] for axis in range(3)]
    take = partial(take_raw, data, skipped, dtype, shape)
    stored.read = Stored.of_array(stored.format, take, shape, dtype, order).read
