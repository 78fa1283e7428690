"""The EnMAP-Box's libraries in GeoJSON: each feature has a profile, with its own x and y."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..stored import Stored
from .documents import read_json


def open_library(path: Path) -> Stored:
    content = read_json(path)
    try:
        return _from_features([feature["properties"] for feature in content["features"]])
    except (AttributeError, LookupError, OverflowError, StopIteration, TypeError, ValueError):
        raise InputError(
            f"{path} is no spectral library: each feature needs a profile, and all of them the "
            "same wavelengths. Export the spectra as CSV, or as an ENVI library."
        ) from None


def _from_features(features: list[dict[str, Any]]) -> Stored:
    profiles = [next(v for v in f.values() if isinstance(v, dict) and "y" in v) for f in features]
    first = profiles[0]
    spectra = np.array([profile["y"] for profile in profiles], float)
    if spectra.ndim != 2 or any(p.get(k) != first.get(k) for p in profiles for k in ("x", "xUnit")):
        raise ValueError
    stored = Stored.of_spectra("GeoJSON", spectra)
    if "x" in first:
        stored.wavelength = np.array(first["x"], float).reshape(-1)
        stored.wavelength_units = str(first.get("xUnit", ""))
    if first.get("bbl"):
        stored.good_bands = np.array(first["bbl"], float).reshape(-1)
    titles = [title for title, value in features[0].items() if not isinstance(value, dict | list)]
    stored.labels = {
        title: ["" if f.get(title) is None else str(f[title]) for f in features] for title in titles
    }
    stored.names = next((stored.labels[t] for t in titles if t.lower() == "name"), None)
    return stored
