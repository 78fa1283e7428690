"""What each section of the page lists, from the overview of a result."""

from typing import Any

import numpy as np
import xarray as xr

from ...data.names import is_unnamed
from ...ground_truth import checked
from ...thresholds import MAX_DARK_BRIGHTNESS
from ...trust import points
from ..matches import Catalogue
from . import charts


def materials(
    overview: xr.Dataset, spectra: charts.Spectra, catalogue: Catalogue | None
) -> list[dict[str, Any]]:
    abundance = overview.abundance.values
    shares = np.nansum(abundance, (0, 1)) / max(np.isfinite(abundance[..., 0]).sum(), 1)
    means, cards = overview.spectra.transpose("endmember", "band").values, []
    for index, (name, is_dark) in enumerate(zip(spectra.names, _are_dark(overview), strict=True)):
        matches = [] if catalogue is None else catalogue.closest(means[index])
        likeness = ""
        if catalogue and matches and is_unnamed(name) and matches[0].angle <= catalogue.alike:
            likeness = f"{matches[0].angle:.1f}° from {matches[0].name}"
        if catalogue and catalogue.span:
            chart = spectra.of_features(index, matches, catalogue)
        else:
            chart = spectra.of_one(index, matches)
        cards.append(
            {
                "name": name,
                "likeness": "dark" if is_dark and is_unnamed(name) else likeness,
                "is_dark": is_dark,
                "share": float(shares[index]),
                "line": spectra.styles[index],
                "matches": list(zip(matches, charts.MATCH_LINES, strict=False)),
                "chart": chart,
            }
        )
    return cards


def _are_dark(overview: xr.Dataset) -> list[bool]:
    """Whether each is found only in dark pixels, whose shape is mostly haze and noise."""
    known = np.isfinite(overview.abundance.values[..., 0])
    a, spectra = overview.abundance.values[known], overview.spectra.transpose("endmember", ...)
    if not len(a):
        return [False] * len(spectra)
    brightness = a @ abs(spectra.values).mean(1)
    if "illumination" in overview:
        brightness *= overview.illumination.values[known]
    # The purest pixels of a material show its own brightness, and the others that of their mixture.
    purest = (brightness[own >= 0.9 * own.max()] for own in a.T)
    return [bool(np.median(x) < MAX_DARK_BRIGHTNESS * brightness.mean()) for x in purest]


def labels(overview: xr.Dataset, spectra: charts.Spectra) -> list[dict[str, Any]]:
    """Each labelled material's scores, and its estimates against its labels."""
    if (known := checked(overview)) is None:
        return []
    known = known.rename({name: f"label_{name}" for name in known})
    cards = []
    for index, name in enumerate(spectra.names):
        one = known.isel(endmember=index)
        one = one.assign_coords(label=np.arange(one.sizes["label"]))
        one = one.isel(label=np.isfinite(one.label_abundance + one.label_estimate).values)
        if count := one.sizes["label"]:
            rmse, bias, coverage = (float(one[f"label_{x}"]) for x in ("rmse", "bias", "coverage"))
            cards.append(
                {
                    "name": name,
                    "count": count,
                    "rmse": points(rmse),
                    "bias": points(abs(bias)),
                    "is_high": bias > 0,
                    "coverage": None if np.isnan(coverage) else coverage,
                    "chart": charts.against_labels(one, spectra.styles[index][0]),
                }
            )
    return cards


def plots(overview: xr.Dataset, places: np.ndarray) -> list[dict[str, Any]]:
    """The labels that have a dot in the charts and a place on the map."""
    if not len(places) or (known := checked(overview)) is None:
        return []
    fractions = known.abundance.transpose("label", ...).values
    return [
        {
            "label": label,
            "row": int(row),
            "column": int(column),
            "known": charts.numbers(fractions[label].round(3)),
        }
        for label, (row, column) in enumerate(places[: charts.MAX_DOTS])
        if np.isfinite(row)
    ]


def confusion(overview: xr.Dataset) -> dict[str, Any]:
    """The shares that each class's held-out members came out as, and the errors in mixtures."""
    if "confusion" not in overview:
        return {}
    table = overview.confusion.transpose("held_out", "endmember").dropna("held_out")
    return {
        "rows": list(zip(table.held_out.values.tolist(), table.values.tolist(), strict=True)),
        "errors": [
            "–" if np.isnan(x) else points(x) for x in np.ravel(overview.get("held_out_rmse", []))
        ],
    }


def training(overview: xr.Dataset) -> dict[str, charts.Chart]:
    """The coverage on simulated pixels, and each term of the objective that was in use."""
    found = {"Coverage": charts.calibration(overview)} if "calibration" in overview else {}
    if "history" in overview:
        history = overview.history.transpose("term", ...).values
        for term, values in zip(overview.term.values, history, strict=True):
            if np.nan_to_num(values).any():
                found[str(term)] = charts.training(overview.epoch.values, values)
    return found
