"""The bands of Landsat and Sentinel-2 that see the ground, and which sensor a name points to."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .titles import band_key


class Sensor(NamedTuple):
    name: str
    naming: str  # of its products
    bands: dict[str, tuple[float, float]]  # the nominal centre and width, in nm


def _numbered(first: int, *bands: tuple[float, float] | None) -> dict[str, tuple[float, float]]:
    return {f"B{number}": band for number, band in enumerate(bands, first) if band}


_MSS = (550, 100), (650, 100), (750, 100), (950, 300)
OLI = Sensor(
    "Landsat OLI",
    r"L[CO]0[89]_|L[CO][89]\d{13}|HLS\.L30",
    _numbered(1, (443, 16), (482, 60), (561, 57), (655, 37), (865, 28), (1609, 85), (2201, 187)),
)
TM = Sensor(
    "Landsat TM or ETM+",
    r"L(T0[45]|E07)_|L(T[45]|E7)\d{13}",
    _numbered(1, (485, 70), (560, 80), (660, 60), (830, 140), (1650, 200), None, (2215, 270)),
)
MSI = Sensor(
    "Sentinel-2",
    r"S2[A-D]_|T\d\d[A-Z]{3}_\d{8}T|HLS\.S30|SENTINEL[-_ ]?2",
    _numbered(1, (443, 20), (490, 65), (560, 35), (665, 30), (705, 15), (740, 15), (783, 20))
    | _numbered(8, (842, 115), (945, 20), None, (1610, 90), (2190, 180))
    | {"B8A": (865, 20)},
)
SENSORS = (
    OLI,
    TM,
    MSI,
    Sensor("Landsat MSS", r"LM0[1-3]_|LM[1-3]\d{13}", _numbered(4, *_MSS)),
    Sensor("Landsat MSS", r"LM0[45]_|LM[45]\d{13}", _numbered(1, *_MSS)),
)


def named_sensor(*names: str) -> Sensor | None:
    """The sensor of the first of these names that is a product's."""
    found = (s for n in names for s in SENSORS if re.search(rf"(?i)(?<![a-z0-9])({s.naming})", n))
    return next(found, None)


def titled_sensor(titles: Sequence[str]) -> Sensor | None:
    """The one sensor that has bands of these titles."""
    keys = set(map(band_key, titles)) - {None}
    if any(map(is_landsat_reflectance, titles)):  # band 6 of the older sensors is thermal
        return OLI if "B6" in keys else TM if keys == set(TM.bands) else None
    if not keys <= {*MSI.bands, "B10"}:
        return None
    skips = ("B12" in keys and "B10" not in keys) or keys == {"B2", "B3", "B4", "B8"}
    return MSI if "B8A" in keys or skips else None


def is_landsat_reflectance(title: str) -> bool:
    """Collection 2 has SR_B4, where Collection 1, which had no offset, had sr_band4."""
    return bool(re.search(r"(?i)(?<![a-z])SR_B\d(?!\d)", title))
