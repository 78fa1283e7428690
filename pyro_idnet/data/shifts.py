"""Whether a date's image lies shifted against the others'."""

from itertools import product

import numpy as np

from .clouds import brightness


def shifts(tiles: np.ndarray, reach: int = 4) -> np.ndarray:
    """(T, 2) rows and columns by which each date lies further on, or NaN where nothing tells.

    It is where the edges of (T, tiles, rows, columns, L) pixels best match their median over the
    dates, to a part of a pixel by a parabola. Of two dates, the second is held against the first.
    """
    level, found = brightness(tiles), np.full((len(tiles), 2), np.nan)
    if min(level.shape[2:]) <= 2 * reach:
        return found
    edges = np.stack([np.diff(level, axis=2)[..., 1:], np.diff(level, axis=3)[..., 1:, :]], 1)
    usual = (
        edges[0] if len(edges) == 2 else np.ma.median(np.ma.masked_invalid(edges), 0).filled(np.nan)
    )
    rows, columns = usual.shape[-2:]
    # Only the signs count, which no cloud can sway.
    padded = np.pad(np.sign(edges), [*[(0, 0)] * 3, *[(reach, reach)] * 2], constant_values=np.nan)
    usual = np.sign(usual)
    matches = np.zeros((len(edges), 2 * reach + 1, 2 * reach + 1))
    for down, across in product(range(2 * reach + 1), repeat=2):
        moved = padded[..., down : down + rows, across : across + columns]
        agree = (moved * usual).reshape(len(edges), -1)
        counts = np.isfinite(agree).sum(1)
        matches[:, down, across] = np.nansum(agree, 1) / counts.clip(1) * (counts >= 200)
    for date, match in enumerate(matches):
        peak = np.unravel_index(match.argmax(), match.shape)
        if match[peak] > 0.25:
            lines = match[:, peak[1]], match[peak[0]]
            found[date] = [
                _top(line, int(at)) - reach for line, at in zip(lines, peak, strict=True)
            ]
    return found


def _top(line: np.ndarray, at: int) -> float:
    if not 0 < at < len(line) - 1:
        return at
    before, top, after = line[at - 1 : at + 2]
    return float(at + (after - before) / max(4 * top - 2 * before - 2 * after, 1e-9))
