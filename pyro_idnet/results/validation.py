"""Estimates against labels. None comes from a fit that saw its label."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from ..data.labels import Labels, fingerprints, labelled_pixels, spectra_at
from ..endmembers.naming import on_materials
from ..errors import InputError
from ..fitting.fit import CrossValidation, Fit
from ..inference.intervals import interval
from ..posterior import Posterior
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


class Estimates(NamedTuple):
    """Estimates at N labelled pixels, row by row. The arrays are (N, K), but for `seen`."""

    labels: Labels
    fractions: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    seen: np.ndarray  # whether the fit learned from it, so that it has its fold's estimate
    notes: list[str]
    cubes: int  # how many they were sought in

    def rows(self, which: np.ndarray) -> "Estimates":
        arrays = {name: getattr(self, name)[which] for name in self._fields[1:5]}
        return self._replace(labels=self.labels.rows(which), **arrays)


def estimates(fit: Fit, cubes: list[xr.DataArray], posterior: Posterior, given: Any) -> Estimates:
    notes: list[str] = []
    labels, parts = labelled_pixels(cubes, given, 0, notes, fit.parts.bands), fit.parts
    labels = labels.rows(np.lexsort(labels.places.T[::-1]))
    fractions = on_materials(labels, fit.groups.names)
    with torch.no_grad():
        found = posterior.estimate(parts.rows(labels.pixels))
    mean = posterior.fractions(found.mean, found.variance)[:, posterior.shown].cpu().numpy()
    variance = found.variance[:, posterior.shown].cpu().numpy()

    seen = np.zeros(len(mean), bool)
    if record := fit.cross_validation:
        rows = {mark: row for row, mark in enumerate(record.fingerprints.tolist())}
        place = np.array([rows.get(mark, -1) for mark in fingerprints(labels.pixels).tolist()])
        seen = place >= 0
        mean[seen], variance[seen] = (x[place[seen]] for x in _regrouped(fit, record)[1:])
    return Estimates(labels, fractions, mean, variance, seen, notes, len(cubes))


def scored(fit: Fit, found: Estimates, level: float, weights: Any = 1.0) -> xr.Dataset:
    """`weights` say how many pixels each labelled fraction stands for."""
    if not np.isfinite(found.fractions + found.mean).any():
        raise InputError(
            "The fit has seen all these labels, and was not cross-validated. Give other labels, "
            "or fit with two labelled pixels or more, and with label_folds above 1."
        )
    scores = _scores(fit, found.fractions, found.mean, found.variance, level, weights)
    places = {"y_index": found.labels.places[:, 1], "x_index": found.labels.places[:, 2]}
    return (
        scores.assign(
            n_labels=(scores.abundance + scores.estimate).count("label"),
            cross_validated=("label", found.seen),
        )
        .assign_coords(
            {k: ("label", x) for k, x in (places | {"plot_name": found.labels.titles}).items()}
        )
        .assign_attrs(level=level, notes="\n".join(found.notes), cubes=found.cubes)
    )


def cross_validated(fit: Fit, level: float) -> dict[str, xr.Variable]:
    """The fit's own labels and their scores, as variables of a result. Wrong ones don't count."""
    if (record := fit.cross_validation) is None:
        return {}
    right = (record.p_wrong < 0.5) | (record.p_wrong >= 0.5).all()
    weights = right[:, None] if len(right) else 1.0
    scores = _scores(fit, *_regrouped(fit, record), level, weights)
    if np.isnan(record.mean).all():
        scores = scores[["abundance"] * bool(len(right))]
    if len(right):  # which a model of format 3 knows nothing of
        scores["p_wrong"] = "label", record.p_wrong.copy()
        scores["name"] = "label", np.array(fit.label_titles)
        scores["uncorrected"] = ("label", "endmember"), fit.groups.summed(record.uncorrected)
        scores.abundance.attrs["kind"] = "plots" if fit.parts.survey.on else "pure"
    return {f"label_{name}": values.variable for name, values in scores.items()}


def label_places(fit: Fit, cube: xr.DataArray) -> np.ndarray:
    """The (N, 2) rows and columns of the fit's labels, or NaN for those of another cube.

    To read them all would be to read the cube again, so the first of each fitted cube tells.
    """
    record = fit.cross_validation
    assert record is not None
    found = np.full((len(record.fingerprints), 2), np.nan, np.float32)
    inside = np.flatnonzero((record.places < cube.shape[:2]).all(1))
    inside = inside[record.places[inside, 0].argsort(kind="stable")]
    cubes = record.cubes[inside] if len(record.cubes) else inside
    _, first, source = np.unique(cubes, return_index=True, return_inverse=True)
    pixels = spectra_at([cube], np.insert(record.places[inside[first]], 0, 0, axis=1))
    same = inside[(fingerprints(pixels) == record.fingerprints[inside[first]])[source]]
    found[same] = record.places[same]
    return found


def _regrouped(fit: Fit, record: CrossValidation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The folds kept no covariances, so a merged material has its estimates and no intervals."""
    groups = fit.groups
    return (
        groups.summed(record.fractions),
        groups.summed(record.mean),
        groups.unmerged(record.variance),
    )


def _scores(
    fit: Fit, truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float, weights: Any
) -> xr.Dataset:
    ends = interval(torch.tensor(mean), torch.tensor(variance), level, fit.parts.survey.on)
    lower, upper = (end.numpy() for end in ends)
    table = {"abundance": truth, "estimate": mean, "lower": lower, "upper": upper}
    scores = xr.Dataset(
        {name: (("label", "endmember"), values) for name, values in table.items()},
        {"endmember": fit.groups.names},
    )
    error = scores.estimate - scores.abundance
    label = scores.abundance.clip(0, 1)
    # A Beta interval nears 0 or 1 without reaching it, where labels do.
    above = (scores.lower <= label) | (scores.lower < NEGLIGIBLE_ABUNDANCE)
    below = (label <= scores.upper) | (scores.upper > 1 - NEGLIGIBLE_ABUNDANCE)
    holds = (above & below).where((error + scores.lower).notnull())
    for name, x in {"rmse": error**2, "bias": error, "coverage": holds}.items():
        counted = x.notnull() * np.broadcast_to(weights, x.shape)
        total = counted.sum("label").where(lambda n: n > 0)
        scores[name] = ((x * counted).sum("label") / total).astype("f4")
    scores["rmse"] **= 0.5
    for name, title in TITLES.items():
        scores[name].attrs["long_name"] = title
    return scores
