"""The pixels and bands that a product's own quality layers flag."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, listed
from .cleaning import without_bands
from .stored import Layer, NoFlags, Stored

STRIP_VALUES = 2**26
MAX_FLAGGED_SHARE = 0.1  # of a band's pixels; with more, the band goes and the pixels stay


def chosen_layers(stored: Stored, asked: list[Layer], mask: Any, keep_flagged: bool) -> list[Layer]:
    """The layers to apply, with a note on those that are there and aren't applied."""
    layers = asked or ([] if keep_flagged else stored.layers)
    used = {layer.name for layer in layers}
    if isinstance(mask, str | os.PathLike):
        used.add(os.path.basename(mask))
    present = [layer.name for layer in stored.layers] + stored.unused
    idle = [name for name in present if name not in used]
    if idle:
        stored.notes.append(
            f"These quality layers were not used: {listed(idle, most=6)}. "
            "A --mask that you make from one must be nonzero at the pixels to keep."
        )
    return layers


def unflagged(
    stored: Stored, layers: list[Layer], bands: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """The pixels (y, x) that no layer flags, or None for all, and the bands that are left."""
    if not layers:
        return None, bands
    clear, used = np.ones(stored.shape[:2], bool), []
    for layer in layers:
        try:
            clear, bands = _applied(layer, stored, clear, bands)
            used.append(layer.name)
        except NoFlags:
            stored.notes.append(
                f"The flags of {layer.name} were not used: they are no whole numbers, as after "
                "scaling or averaging. Mask clouds before that step, or give a --mask."
            )
    if not used:
        return None, bands
    names, kept = ", ".join(used), np.count_nonzero(clear)
    if not kept:
        raise InputError(
            f"Every pixel is flagged as cloudy or faulty by {names}. "
            "Choose a clearer scene, or read it all the same with --keep-flagged."
        )
    stored.notes.append(
        f"{clear.size - kept:,} of {clear.size:,} pixels are flagged by {names}, and were taken "
        "as no-data (--keep-flagged)."
    )
    return clear, bands


def _applied(
    layer: Layer, stored: Stored, clear: np.ndarray, bands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    clear, by_band = clear.copy(), layer.flagged(slice(0, 1)).shape[2] == stored.shape[2]
    if by_band:
        why = f"that {layer.name} flags in many pixels (--keep-flagged)"
        bands = without_bands(bands, _often_flagged(layer, stored, bands), why, stored)
    for rows in _strips(stored):
        clear[rows] &= ~layer.flagged(rows)[..., bands if by_band else slice(None)].any(2)
    return clear, bands


def _often_flagged(layer: Layer, stored: Stored, bands: np.ndarray) -> np.ndarray:
    flagged, pixels = np.zeros(len(bands)), 0
    for rows in _strips(stored):
        flags = layer.flagged(rows)[..., bands]
        sound = flags[np.count_nonzero(flags, 2) <= len(bands) / 2]
        flagged, pixels = flagged + np.count_nonzero(sound, 0), pixels + len(sound)
    return flagged > MAX_FLAGGED_SHARE * pixels


def _strips(stored: Stored) -> Iterator[slice]:
    height = max(1, STRIP_VALUES // math.prod(stored.shape[1:]))
    return (slice(top, top + height) for top in range(0, stored.shape[0], height))
