"""What the report and the Matplotlib plots draw alike."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..io.axes import AXES, axis_of

# Okabe and Ito's colours, which stay apart with any colour vision. Past them, dashes vary.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#555555"
DASHES = (), (5, 3), (1, 3), (7, 3, 1, 3)
# Stops along viridis and magma (both CC0). Lightness rises steadily in each, so they read the
# same with any colour vision.
VIRIDIS = "#440154,#472d7b,#3b528b,#2c728e,#21918c,#28ae80,#5ec962,#addc30,#fde725"
MAGMA = "#000004,#1d1147,#51127c,#832681,#b73779,#e75263,#fc8961,#fec488,#fcfdbf"
EXPLAINED = ("explained", "#c9d6e3"), ("not explained", "#b85000")
# Words in a name, with the colours that a reader expects of them. The first line that fits counts.
EXPECTED: dict[str, tuple[str, ...]] = {
    "shade|shadow|char|coal": ("#222222",),
    "npv|dry|dead|litter|straw|senescent|non photosynthetic": ("#e69f00", "#b8a100"),
    "not|non|other": (),
    "snow|ice|cloud": ("#56b4e9", "#9aa7c7"),
    "water|lake|river|sea|ocean|blue": ("#0072b2", "#56b4e9"),
    "red|roof|tile|brick": ("#d55e00", "#cc79a7"),
    "tree|forest|wood|woodland|canopy|shrub": ("#00613f", "#009e73"),
    "veg|vegetation|grass|crop|leaf|lawn|meadow|pasture|green|gv|pv": ("#009e73", "#7fb800"),
    "soil|dirt|bare|sand|earth|bs": ("#8c510a", "#bf9550"),
    "road|asphalt|concrete|pavement|impervious|urban|built|bitumen|rock": ("#555555", "#999999"),
}

LineStyle = tuple[str, tuple[int, ...]]  # a colour and dashes


def line_styles(names: Iterable[str]) -> list[LineStyle]:
    """Water is blue and soil brown. Other materials take the colours that are left."""
    wishes = [_expected(name) for name in names]
    taken = {colour for colours in wishes for colour in colours[:1]}
    spare = [colour for colour in COLOURS if colour not in taken] or list(COLOURS)
    uses, chosen = Counter[str](), {}
    for index in sorted(range(len(wishes)), key=lambda index: not wishes[index]):
        colour = min(wishes[index] or spare, key=lambda colour: uses[colour])
        chosen[index] = colour, DASHES[uses[colour] % len(DASHES)]
        uses[colour] += 1
    return [chosen[index] for index in range(len(wishes))]


def _expected(name: str) -> tuple[str, ...]:
    words = " ".join(re.findall(r"[a-z]+", name.lower()))
    return next((x for kind, x in EXPECTED.items() if re.search(rf"\b({kind})(e?s)?\b", words)), ())


def spectral_curves(result: xr.Dataset) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The axis's label and positions, then the spectra and their sds (endmember, position).

    NaN breaks the curves at dropped bands, at detector overlaps, and at a jump in wavelength
    where the file's maker had already cut bands out.
    """
    label, position = "band", result.band.values.astype(float)
    gaps = abs(np.diff(position)) > 1
    if axis := axis_of(result):
        label = f"{AXES[axis].label} ({AXES[axis].units})"
        position = result[axis].values.astype(float)
        steps = np.diff(position)
        if steps.size:
            usual = np.median(steps)
            # Steps may widen along the range, so a jump is judged by its neighbours.
            beside = np.pad(abs(steps), 1, mode="reflect")
            gaps |= (steps * usual < 0) | (abs(steps) > 3 * np.maximum(beside[:-2], beside[2:]))
    mean = result.spectra.transpose("endmember", "band")
    sd = result.get("spectra_sd", 0 * mean).transpose("endmember", "band")
    position, means, sds = (
        np.insert(values, np.flatnonzero(gaps) + 1, np.nan, axis=-1)
        for values in (position, mean.values, sd.values)
    )
    return label, position, means, sds
