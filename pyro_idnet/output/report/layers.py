"""The maps, as numbers that the page both colours and reads out. See `scripts/layers.js`."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..drawing import EXPLAINED, MAGMA, VIRIDIS
from .packing import pack

FRACTION_UNIT = 0.001

# Variable: its title, what it means, and the least top of its colour scale.
FIT_MAPS = {
    "rmse": ("Residual", "RMS difference of pixel and fit, in the image's units", 1e-6),
    "nonlinearity": ("Nonlinearity", "share of the fit that is not a plain sum of spectra", 0.05),
    "illumination": ("Illumination", "brightness, as a multiple of the spectra's own", 0.02),
    "unexplained": ("Unexplained", "where the materials can't make the pixel", 1),
}


def layers(overview: xr.Dataset) -> dict[str, Any]:
    mean, lower, upper = (
        np.rint(overview[name].transpose("endmember", ...).values.astype(float) / FRACTION_UNIT)
        for name in ("abundance", "abundance_lower", "abundance_upper")
    )
    picture = _stretched(overview.quicklook.values, overview.attrs["true_colour"])
    return {
        "picture": pack(np.moveaxis(picture, -1, 0)),
        "fractions": {
            "unit": FRACTION_UNIT,
            "mean": pack(mean),
            "below": pack(mean - lower),
            "above": pack(upper - mean),
            "widthTop": _scale_top(FRACTION_UNIT * (upper - lower), 0.01),
        },
        "fitMaps": [_fit_map(name, overview[name].values) for name in FIT_MAPS if name in overview],
        "scales": {"fraction": VIRIDIS.split(","), "doubt": MAGMA.split(","), "flag": EXPLAINED},
    }


def _fit_map(name: str, values: np.ndarray) -> dict[str, Any]:
    title, note, least_top = FIT_MAPS[name]
    top, bottom = _scale_top(values, least_top), 0.0
    if name == "illumination":  # it varies about 1, and a scale from 0 would hide how
        top, bottom = (round(1 + s * _scale_top(s * (values - 1), least_top), 3) for s in (1, -1))
    decimals = 0 if name == "unexplained" else max(0, 2 - math.floor(math.log10(top - bottom)))
    about = {"name": name, "title": title, "note": note, "decimals": decimals}
    about |= {"top": top, "bottom": bottom}
    return about | {"values": pack(values.astype(float) * 10**decimals)}


def _stretched(colours: np.ndarray, true_colour: bool) -> np.ndarray:
    """From 0 to 255. True colours share one stretch, since one for each would change the hues."""
    known = np.isfinite(colours).all(-1)
    if not known.any():
        return np.full(colours.shape, np.nan)
    low, high = np.percentile(colours[known], [0.5, 99.5], axis=None if true_colour else 0)
    if true_colour:
        low = max(low, 0) / 2  # a black point at the darkest blue would make all colours garish
    stretched = ((colours - low) / np.where(high > low, high - low, 1)).clip(0, 1)
    return np.where(known[..., None], 255 * stretched**0.8, np.nan)


def _scale_top(values: np.ndarray, least: float) -> float:
    """A round top for a colour scale, which a few wild pixels can't stretch."""
    known = values[np.isfinite(values)]
    top = max(float(np.percentile(known, 99.5)) if known.size else 0, least)
    digit = 10.0 ** (math.floor(math.log10(top)) - 1)
    return float(f"{math.ceil(round(top / digit, 3)) * digit:.2g}")
