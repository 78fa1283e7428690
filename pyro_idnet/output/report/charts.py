"""Charts as inline SVG. Only numbers and our own labels go into them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

LEFT, RIGHT, TOP, BOTTOM = 46, 14, 8, 36  # margins, in pixels


class Line(NamedTuple):
    """NaN in `y` breaks the line. `spread` is the half-width of a shaded band around it."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    dashes: str = "none"
    spread: np.ndarray | float = 0
    dots: bool = False  # in place of the line


def line_chart(lines: Sequence[Line], x_label: str, size: tuple[int, int] = (340, 170)) -> Markup:
    width, height = size
    x_range = _range([line.x for line in lines])
    y_range = _range([line.y + sign * line.spread for line in lines for sign in (-1, 1)], 0.04)

    def across(x: np.ndarray) -> np.ndarray:
        return np.interp(x, x_range, (LEFT, width - RIGHT)).round(1)

    def down(y: np.ndarray) -> np.ndarray:
        return np.interp(y, y_range, (height - BOTTOM, TOP)).round(1)

    def points(x: np.ndarray, y: np.ndarray) -> str:
        return " ".join(map("{},{}".format, across(x).tolist(), down(y).tolist()))

    parts = []
    for tick in _ticks(*y_range, max(5, height // 40)):
        parts.append(f'<path class="rule" d="M{LEFT},{down(tick)}H{width - RIGHT}"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{down(tick) + 4}" class="end">{tick:.5g}</text>')
    for tick in _ticks(*x_range, width // 55, whole=np.ptp(x_range) > 1 or x_label == "epoch"):
        parts.append(f'<text x="{across(tick)}" y="{height - BOTTOM + 15}">{tick:.6g}</text>')
    for line in lines:
        if line.dots:
            dots = "".join(map("M{},{}h0".format, across(line.x).tolist(), down(line.y).tolist()))
            parts.append(f'<path class="dots" d="{dots}" stroke="{line.colour}"/>')
            continue
        for run in _runs(np.isfinite(line.y)):
            x, y, spread = line.x[run], line.y[run], (line.spread + np.zeros(len(line.x)))[run]
            if spread.any() and np.isfinite(spread).all():
                outline = f"{points(x, y + spread)} {points(x[::-1], (y - spread)[::-1])}"
                parts.append(f'<polygon points="{outline}" fill="{line.colour}"/>')
            parts.append(  # h0 draws a dot where the run is a single point
                f'<path class="line" d="M{points(x, y)}h0" stroke="{line.colour}" '
                f'stroke-dasharray="{line.dashes}"/>'
            )
    return Markup(
        '<svg viewBox="0 0 {} {}" role="img">{}<text x="{}" y="{}">{}</text></svg>'
    ).format(width, height, Markup("".join(parts)), (LEFT + width - RIGHT) / 2, height - 4, x_label)


def _range(arrays: list[np.ndarray], margin: float = 0) -> tuple[float, float]:
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 1)
    pad = margin * (high - low) if high > low else abs(high) / 2 or 1
    return low - pad, high + pad


def _ticks(low: float, high: float, most: int, whole: bool = False) -> np.ndarray:
    """Round numbers between `low` and `high`: steps of 1, 2 or 5 times a power of ten."""
    rough = max((high - low) / most, whole)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    step = steps[steps >= rough][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0  # never -0


def _runs(known: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]
