"""Estimates against labels. None comes from a fit that saw its label."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from ..data.labels import fingerprints, labelled_pixels
from ..endmembers.naming import on_materials
from ..errors import InputError
from ..fitting.fit import Fit
from ..inference.intervals import interval
from ..posterior import posterior_of
from ..thresholds import NEGLIGIBLE_ABUNDANCE

TITLES = {
    "abundance": "the labelled fraction",
    "estimate": "its estimate, by a fit that did not see the label",
    "lower": "lower end of that estimate's interval",
    "upper": "upper end of that estimate's interval",
    "rmse": "root mean square of estimate minus label",
    "bias": "mean of estimate minus label",
    "coverage": "share of the labels inside their intervals",
}


def validate(fit: Fit, cubes: list[xr.DataArray], given: Any, level: float) -> xr.Dataset:
    """Pixels that the fit learned from take their cross-validated estimates."""
    notes: list[str] = []
    labels, parts = labelled_pixels(cubes, given, 0, notes), fit.parts
    labels = labels.rows(np.lexsort(labels.places.T[::-1]))
    fractions = on_materials(labels, fit.names)
    posterior = posterior_of(parts)
    with torch.no_grad():
        found = posterior.estimate(torch.as_tensor(labels.pixels, device=parts.device))
    mean = posterior.fractions(found.mean, found.variance).cpu().numpy()
    variance = found.variance.cpu().numpy()

    seen = np.zeros(len(mean), bool)
    if record := fit.cross_validation:
        rows = {mark: row for row, mark in enumerate(record.fingerprints.tolist())}
        place = np.array([rows.get(mark, -1) for mark in fingerprints(labels.pixels).tolist()])
        seen = place >= 0
        mean[seen], variance[seen] = record.mean[place[seen]], record.variance[place[seen]]
    if not np.isfinite(fractions + mean).any():
        raise InputError(
            "The fit has seen all these labels, and was not cross-validated. Give other labels, "
            "or fit with two labelled pixels or more, and with label_folds above 1."
        )
    scores = _scores(fit, fractions, mean, variance, level)
    return (
        scores.assign(
            n_labels=(scores.abundance + scores.estimate).count("label"),
            cross_validated=("label", seen),
        )
        .assign_coords(
            y_index=("label", labels.places[:, 1]), x_index=("label", labels.places[:, 2])
        )
        .assign_attrs(level=level, notes="\n".join(notes))
    )


def cross_validated(fit: Fit, level: float) -> dict[str, xr.Variable]:
    """The scores on the fit's own labels, as variables of a result."""
    record = fit.cross_validation
    if record is None or np.isnan(record.mean).all():
        return {}
    scores = _scores(fit, record.fractions.copy(), record.mean.copy(), record.variance, level)
    return {f"label_{name}": values.variable for name, values in scores.items()}


def _scores(
    fit: Fit, truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float
) -> xr.Dataset:
    ends = interval(torch.tensor(mean), torch.tensor(variance), level, fit.parts.survey.on)
    lower, upper = (end.numpy() for end in ends)
    table = {"abundance": truth, "estimate": mean, "lower": lower, "upper": upper}
    scores = xr.Dataset(
        {name: (("label", "endmember"), values) for name, values in table.items()},
        {"endmember": fit.names},
    )
    error = scores.estimate - scores.abundance
    label = scores.abundance.clip(0, 1)
    # A Beta interval nears 0 or 1 without reaching it, where labels do.
    above = (scores.lower <= label) | (scores.lower < NEGLIGIBLE_ABUNDANCE)
    below = (label <= scores.upper) | (scores.upper > 1 - NEGLIGIBLE_ABUNDANCE)
    size = error.count("label").where(lambda n: n > 0)
    totals = {"rmse": error**2, "bias": error, "coverage": above & below & error.notnull()}
    scores = scores.assign({k: (x.sum("label") / size).astype("f4") for k, x in totals.items()})
    scores["rmse"] **= 0.5
    for name, title in TITLES.items():
        scores[name].attrs["long_name"] = title
    return scores
