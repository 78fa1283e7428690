"""Clouds and shadows that no mask has caught, told by the dates around them."""

import numpy as np


def brightness(pixels: np.ndarray) -> np.ndarray:
    """In the log, and with the dark bands counting most, since a cloud lifts those most."""
    with np.errstate(all="ignore"):
        seen = np.isfinite(pixels)
        values, counts = np.where(seen, pixels, 0).clip(0), seen.sum(-1)
        floor = values.sum(-1, keepdims=True) / (20 * pixels.shape[-1])
        level = (np.log(values + floor) * seen).sum(-1) / counts
    return np.where(np.isfinite(level), level, np.nan)


def is_passing(level: np.ndarray, step: float = 0.4) -> np.ndarray:
    """Which of (T, ...) levels lie a step above or below those both before and after.

    Each side has two dates, since clouds come in runs. Of only two, neither is the odd one.
    """
    padded = np.pad(level, [(2, 2), *[(0, 0)] * (level.ndim - 1)], constant_values=np.nan)
    steps = [level - padded[first : first + len(level)] for first in (0, 1, 3, 4)]
    above = np.fmin(np.fmax(*steps[:2]), np.fmax(*steps[2:])) > step
    below = np.fmax(np.fmin(*steps[:2]), np.fmin(*steps[2:])) < -step
    # A clear date between clouds is darker than they are, so a shadow needs more dates against it.
    above &= sum(x > step for x in steps) > 1
    return above | (below & (sum(x < -step for x in steps) > 2))  # type: ignore[no-any-return]
