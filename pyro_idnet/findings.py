"""One line of a verdict."""

from typing import Literal, NamedTuple

LEVEL = 0.9


class Finding(NamedTuple):
    kind: Literal["ok", "note", "CAUTION"]  # a caution means that the intervals may not hold
    text: str
    step: str = ""  # what to do about a caution
    measured: bool = False  # whether it rests on ground truth
    fatal: bool = False  # whether it fails for most of the pixels
    check: str = ""  # the name of the check that found it


def points(error: float) -> str:
    """In percentage points, with no more digits than an error is known to."""
    return f"{100 * error:.0f}" if error >= 0.03 else f"{100 * error:.1f}"
