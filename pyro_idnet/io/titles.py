"""Bands that are known by a title, such as B8A, SR_B4 or swir1."""

import re
from collections.abc import Sequence
from typing import NamedTuple

MAX_TITLED_BANDS = 64  # with more, titles only count the bands
NUMBERED = re.compile(
    r"(?i)(?<![a-z0-9])(?:b|band|channel|ch|e?tm|oli)[ _.]?0*(\d{1,4}a?)(?![a-z0-9])"
)
STATED_NM = r"(?i)(?<=[a-z])[\W_]{0,2}([4-9]\d\d) ?(nm)?\)?$"


class Colour(NamedTuple):
    spellings: str
    nm: float  # its usual centre, and the least and the most that sensors have
    low: float
    high: float


COLOURS = {
    "coastal": Colour("coastal(aerosol|blue)?|aerosols?|ultrablue", 443, 420, 455),
    "blue": Colour("blue", 485, 455, 520),
    "green_i": Colour("greeni", 531, 513, 549),
    "green": Colour("green", 560, 520, 590),
    "yellow": Colour("yellow", 608, 590, 625),
    "red": Colour("red", 660, 625, 690),
    "rededge1": Colour("(vegetation)?rededge1|re1", 705, 695, 720),
    "rededge": Colour("rededge|re", 717, 695, 750),
    "rededge2": Colour("(vegetation)?rededge2|re2", 740, 725, 755),
    "rededge3": Colour("(vegetation)?rededge3|re3", 783, 765, 795),
    "nir": Colour("nir1?|nearinfrared|nearir|broadnir|nirbroad", 842, 796, 900),
    "nir08": Colour("nir08|nir2|narrownir|nirnarrow|(vegetation)?rededge4|re4", 865, 820, 900),
    "nir09": Colour("nir09|watervapou?r", 945, 930, 960),
    "swir1": Colour("swir(1|16)?|shortwaveinfrared1", 1610, 1550, 1750),
    "swir2": Colour("swir22?|shortwaveinfrared2", 2200, 2050, 2350),
}

# What products keep beside their bands. Each is a word of a layer's title.
QUALITY = (
    r"b?q[ac]\d*|[a-z]*quality|scl|[a-z]*mask\d?|msk|[a-z]*flags?|udm\d?|clouds?|cld|cl[mp]|snw"
    r"|state(qa)?|radsat|cs_cdf|^cs$"
)
OTHER_LAYERS = (
    QUALITY,
    r"^st_\w+|(st|bt)_b\d+|vcid|lwir\d*|tirs?\d?|thermal|temperature|lst",
    r"[sv][az]a|[sv]zen|raz|[a-z]*(zenith|azimuth|angle)[a-z]*",
    r"ao[td]\d*|wvp|opacity|cirrus",
    r"[gm]?nd[a-z]{2}|evi2?|m?savi2?|nbr2?|tci|visual|alpha|pan|panchro(matic)?",
    r"elev(ation)?|d[est]m|slope|aspect|lat(itude)?|lon(gitude)?|doy|day_?of_?year|date|time|count",
    r"num_observations|obscov|iobs|orbit|granule|q_scan",
)


def _has_word(words: str, title: str) -> bool:
    return bool(re.search(rf"(?i)(?<![a-z0-9])({words})(?![a-z0-9])", title[:200]))


def is_quality(title: str) -> bool:
    return _has_word(QUALITY, title)


def is_other_layer(title: str) -> bool:
    return _has_word("|".join(OTHER_LAYERS), title)


def other_layers(titles: Sequence[str]) -> dict[int, str]:
    """The layers of a stack that are no bands."""
    others = {i: title for i, title in enumerate(titles) if is_other_layer(title)}
    keyed = {i for i, title in enumerate(titles) if band_key(title)}
    if keyed <= set(others):  # a word that all the bands share, as in cloud_free_B4, says nothing
        others = {i: title for i, title in others.items() if i not in keyed}
    return others if len(titles) - len(others) > 1 else {}


def colour_nm(title: str) -> float:
    """Drone cameras with two bands of a colour put the wavelength after it, as in Red-650."""
    stated = re.search(STATED_NM, title)
    return float(stated[1]) if stated else COLOURS[str(band_key(title))].nm


def band_key(title: str) -> str | None:
    """One spelling for all that mean the same band: B4 for SR_B4 and B04, swir1 for SWIR_16."""
    if re.search(r"(?i)(?<![a-z])(st|bt)_b", title):  # a temperature
        return None
    if found := NUMBERED.findall(title):
        return f"B{found[-1].upper()}"
    title = title[:200]  # the patterns are slow on a damaged one
    word = re.sub(r"(?i)^(sr|toa|boa|nbart?)_|[ _](mean|median|band|refl\w*)$|\(.*\)", "", title)
    word = re.sub(STATED_NM, "", word)
    word = re.sub(r"[\W_]", "", word.lower())
    return next((key for key, c in COLOURS.items() if re.fullmatch(c.spellings, word)), None)


def place(key: str) -> float:
    """Sorts keys along the spectrum: B8A comes after B8, and before B11."""
    return COLOURS[key].nm if key in COLOURS else float(key[1:].replace("A", ".5"))


def are_band_titles(titles: Sequence[str]) -> bool:
    """Whether most name a band, and none the same one as another."""
    if len(titles) > MAX_TITLED_BANDS:
        return False
    others = other_layers(titles)
    keyed = {title: band_key(title) for i, title in enumerate(titles) if i not in others}
    keys = [
        colour_nm(title) if key in COLOURS else key for title in titles if (key := keyed.get(title))
    ]
    return 2 <= len(keys) == len(set(keys)) and 3 * len(keys) > len(titles) - len(others)


def only_count(titles: Sequence[str]) -> bool:
    """Whether titles such as band 1, band 2 may be mere positions."""
    keys = [band_key(title) if NUMBERED.match(title) else None for title in titles]
    return bool(keys) and any(
        keys == [f"B{i + first}" for i in range(len(keys))] for first in (0, 1)
    )
