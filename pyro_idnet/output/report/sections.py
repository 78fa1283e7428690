"""What each section of the page lists, from the overview of a result."""

from typing import Any

import numpy as np
import xarray as xr

from ...data.names import is_unnamed
from ...thresholds import MAX_RIVAL_ANGLE
from ..drawing import line_style
from ..matches import closest_matches
from . import charts


def materials(
    overview: xr.Dataset, spectra: charts.Spectra, catalogue: xr.DataArray | None
) -> list[dict[str, Any]]:
    abundance = overview.abundance.values
    shares = np.nansum(abundance, (0, 1)) / max(np.isfinite(abundance[..., 0]).sum(), 1)
    means, cards = overview.spectra.transpose("endmember", "band").values, []
    for index, name in enumerate(spectra.names):
        matches = [] if catalogue is None else closest_matches(means[index], catalogue)
        alike = is_unnamed(name) and matches and matches[0].angle <= MAX_RIVAL_ANGLE
        cards.append(
            {
                "name": name,
                "likeness": f"{matches[0].angle:.1f}° from {matches[0].name}" if alike else "",
                "share": float(shares[index]),
                "line": line_style(index),
                "matches": list(zip(matches, charts.MATCH_LINES, strict=False)),
                "chart": spectra.of_one(index, matches),
            }
        )
    return cards


def labels(overview: xr.Dataset) -> list[dict[str, Any]]:
    """Each labelled material's cross-validated scores, and its estimates against its labels."""
    if "label_estimate" not in overview:
        return []
    cards = []
    for index, name in enumerate(overview.endmember.values):
        one = overview.drop_dims(["y", "x"]).isel(endmember=index)
        one = one.isel(label=np.isfinite(one.label_abundance + one.label_estimate).values)
        if count := one.sizes["label"]:
            scores = {key: float(one[f"label_{key}"]) for key in ("rmse", "bias", "coverage")}
            chart = charts.against_labels(one, line_style(index)[0])
            cards.append(scores | {"name": str(name), "count": count, "chart": chart})
    return cards


def confusion(overview: xr.Dataset) -> dict[str, Any]:
    """The shares that each class's held-out members came out as, and the errors in mixtures."""
    if "confusion" not in overview:
        return {}
    table = overview.confusion.transpose("held_out", "endmember").dropna("held_out")
    return {
        "rows": list(zip(table.held_out.values.tolist(), table.values.tolist(), strict=True)),
        "rmse": overview.held_out_rmse.values.tolist() if "held_out_rmse" in overview else [],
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
