"""A laboratory scan in counts, with scans of a white panel and of the dark beside it."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..folders import files_under
from ..stored import Stored, by
from . import cells, envi_header

# Specim's cameras may take a second dark frame, at the white one's exposure.
ROLE = r"(whitedark|white|dark|black)(ref(?:erence)?|current|frame|cal(?:ib(?:ration)?)?)?"
MAX_REFERENCE_VALUES = 2**31
STRIP_VALUES = 2**23


def scan_in(folder: Path) -> Path | None:
    """The one scan in a camera's folder, which holds it directly or under `capture`."""
    headers = [file for file in files_under(folder, depth=1) if file.suffix.lower() == ".hdr"]
    homes = [folder / "capture", folder]
    for found in ([file for file in headers if file.parent == home] for home in homes):
        scans = [file for file in found if not re.search(ROLE, _letters(_stem(file)))]
        if len(scans) == 1 and len(found) > 1:
            return scans[0]
    return None


def calibrate(stored: Stored, path: Path, open_scan: Callable[[Path], Stored]) -> None:
    """Make `stored` read as (scan − dark) / (white − dark), if it has references."""
    header = envi_header.find_header(path)
    found = _references(header) if header else {}
    if header is None or not found or np.any(np.not_equal(stored.divisor, 1)):
        return
    if re.search(r"(?i)refl|_(rf|ref)$", f"{stored.quantity} {_stem(header)}"):
        return
    if "white" not in found:
        stored.notes.append("There is a dark reference but no white one, so neither was used.")
        return
    frames = {role: _frame(file, open_scan(file), stored) for role, file in found.items()}
    middle = stored.read(slice(stored.shape[0] // 2, stored.shape[0] // 2 + 1))
    if stored.dtype.kind == "f" and 0 < np.nanmax(middle, initial=0) <= 2 < frames["white"].mean():
        return  # the camera's software has done it
    dark = frames.get("dark", np.zeros((1, 1), np.float32))
    span = frames["white"] - frames.get("whitedark", dark)
    if not (span > 0).mean() > 0.5:
        raise InputError(
            f"The white reference {found['white']} is no brighter than the dark. "
            "Check the references, or keep the counts with --scale 1."
        )
    exposure = _exposure(header) / _exposure(found["white"])
    if math.isfinite(exposure) and exposure != 1:
        span = span * exposure
        stored.notes.append(f"The scan was exposed {exposure:.3g} times as long as the white.")
    span = np.where(span > 0, span, np.nan)
    stored.read = partial(_reflectance, stored.read, stored.fill, dark, span)
    stored.dtype, stored.fill, stored.quantity = np.dtype("f4"), None, "reflectance"
    names = " and ".join(file.name for file in found.values())
    stored.notes.append(f"Counts were made reflectance with {names} (--scale 1 keeps them).")


def _stem(header: Path) -> str:
    return re.sub(r"(?i)\.(raw|img|dat|bin|bil|bip|bsq)$", "", header.stem)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _references(header: Path) -> dict[str, Path]:
    """A scan's references. Those named after it come before those that serve the whole folder."""
    scan = _letters(_stem(header))
    if re.fullmatch(ROLE, scan) or re.search("(white|dark)ref", scan):
        return {}
    others = [f for f in sorted(header.parent.iterdir()) if f.suffix.lower() == ".hdr"]
    found: dict[str, Path] = {}
    is_plain = True
    for pattern in ROLE, ROLE + re.escape(scan), re.escape(scan) + ROLE:
        for file in others:
            if named := re.fullmatch(pattern, _letters(_stem(file))):
                found[named[1].replace("black", "dark")] = file
                is_plain &= not named[2]
    # On its own, white.hdr may as well be a scan of something white.
    return {} if is_plain and len(found) < 2 else found


def _frame(path: Path, reference: Stored, scan: Stored) -> np.ndarray:
    """The mean of a reference's lines, as (column, band)."""
    lines, columns, bands = reference.shape
    if bands != scan.shape[2] or math.prod(reference.shape) > MAX_REFERENCE_VALUES:
        raise InputError(
            f"The reference {path} is {by(reference.shape)}: it needs the scan's {scan.shape[2]} "
            f"bands, and at most {MAX_REFERENCE_VALUES:,} values. Move it away, or keep the "
            "counts with --scale 1."
        )
    step = max(1, STRIP_VALUES // (columns * bands))
    strips = (reference.read(slice(top, top + step)) for top in range(0, lines, step))
    frame = np.sum([strip.sum(0, float) for strip in strips], 0) / lines
    if columns != scan.shape[1]:
        scan.notes.append(f"{path.name} differs in width, so one mean spectrum of it was used.")
        frame = frame.mean(0, keepdims=True)
    return frame.astype(np.float32)


def _exposure(header: Path) -> float:
    fields = envi_header.read_header(header)
    stated = (fields[key] for key in ("tint", "integration time", "shutter") if key in fields)
    value = cells.number(next(stated, "").split(" ")[0])
    return value if value and value > 0 else math.nan


def _reflectance(
    read: Callable[[slice], np.ndarray],
    fill: float | None,
    dark: np.ndarray,
    span: np.ndarray,
    rows: slice,
) -> np.ndarray:
    counts = read(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        values = (counts.astype(np.float32) - dark) / span
    values[(counts == fill) if fill else (counts == 0).all(2)] = np.nan
    return values
