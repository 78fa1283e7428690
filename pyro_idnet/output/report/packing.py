"""Whole numbers as compressed text. `scripts/unpack.js` reads them back."""

import base64
import zlib

import numpy as np

LARGEST = 2**30


def pack(numbers: np.ndarray) -> str:
    """Rounded, with NaN for any that is not finite or is past `LARGEST`.

    NaN, 0, -1, 1, ... become 0, 1, 2, 3, ... All their low bytes come first, then the next bytes
    and so on, as far as any is not zero, so that small numbers leave long runs.
    """
    numbers = np.rint(numbers).ravel()
    known = abs(numbers) < LARGEST
    whole = np.where(known, numbers, 0).astype("<i4")
    codes = ((whole << 1) ^ (whole >> 31)) + known
    width = max(1, (int(codes.max(initial=0)).bit_length() + 7) // 8)
    planes = codes.view(np.uint8).reshape(-1, 4)[:, :width].T
    # Noisy numbers have no repeats worth the search, and runs alone are found far sooner.
    return deflated(bytes([width]) + planes.tobytes(), zlib.Z_RLE)


def deflated(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    compressor = zlib.compressobj(strategy=strategy)
    return base64.b64encode(compressor.compress(data) + compressor.flush()).decode()
