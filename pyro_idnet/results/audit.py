"""Design-based areas: the map's total, corrected by its errors at a probability sample of plots.

This is the difference estimator (Särndal, Swensson and Wretman 1992, section 6.3). It is unbiased
whatever the model has wrong, and a better map only makes its interval narrower.
"""

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.special import stdtrit

from ..data.plots import is_mixed
from ..data.regions import numbered
from ..errors import InputError
from ..fitting.fit import Fit
from ..ground_truth import named
from ..posterior import Posterior
from . import areas, designs, validation
from .designs import Design
from .maps import ENDS
from .plan import one_error


@torch.no_grad()
def audit(
    fit: Fit,
    cube: xr.DataArray,
    posterior: Posterior,
    given: object,
    regions: np.ndarray | None,
    how: pd.DataFrame | np.ndarray | None,
    level: float,
) -> xr.Dataset:
    found = validation.estimates(fit, [cube], posterior, given)
    if found.seen.any() and (not fit.parts.survey.on or np.isnan(found.mean[found.seen]).all()):
        raise InputError(
            f"The fit has learned from {found.seen.sum():,} of these labels, and they can't be "
            "cross-fitted. Audit a fit that hasn't seen them, or one with plots and label_folds."
        )
    model, mapped = areas.with_mapped_totals(fit, cube, posterior, regions, level)
    places, region = found.labels.places[:, 1:], numbered(regions, cube)[1]
    if isinstance(how, pd.DataFrame):
        design = designs.of_plan(how, places, region, int(model.pixels.sum()))
    else:
        design = designs.of_strata(how, cube, fit.parts.bands, places, region)
    inside = np.where(design.stratum >= 0, region[*places.T], -1)
    if (inside >= 0).sum() < 2:
        raise InputError(
            "Fewer than 2 labels lie on plots of the sample, inside the regions. Check that the "
            "labels, the design and the regions belong together."
        )
    error = found.fractions - found.mean
    weights = _weights(design, np.isfinite(error))
    figures = _corrected(model, mapped, design, inside, weights, error, found.variance, level)
    used, weights = found.rows(inside >= 0), weights[inside >= 0]
    scores = validation.scored(fit, used, level, weights)
    plots = np.bincount(inside + 1, minlength=len(mapped) + 1)[1:]
    return (
        scores.assign(
            {
                f"area{end}": (("region", "endmember"), x)
                for end, x in zip(ENDS, figures, strict=True)
            }
        )
        .assign({f"model_{name}": x for name, x in model.items()})
        .assign(_accuracy(used, weights) | {"unvisited": xr.Variable((), len(design.unvisited))})
        .assign_coords(plots=("region", plots), mapped=fit.groups.names)
        .assign_attrs(notes="\n".join([*found.notes, *_notes(design, used, plots, how)]))
    )


def _weights(design: Design, known: np.ndarray) -> np.ndarray:
    """(N, K) how many pixels each label stands for. Plots without one are missing at random."""
    known = known & (design.stratum >= 0)[:, None]
    visited = np.zeros((len(design.drawn), known.shape[1]))
    np.add.at(visited, design.stratum, known)
    response = (visited / design.drawn.clip(1)[:, None])[design.stratum]
    chance = design.inclusion[:, None] * response
    return np.divide(1, chance, out=np.zeros(known.shape), where=known)


def _corrected(
    model: xr.Dataset,
    mapped: np.ndarray,
    design: Design,
    region: np.ndarray,
    weights: np.ndarray,
    error: np.ndarray,
    expected: np.ndarray,
    level: float,
) -> list[np.ndarray]:
    """(regions, K) totals, their sds and their intervals, or NaN with fewer than 2 labels.

    A few plots often miss a rare material's large errors. So the variance allows for one such
    error, and is never less than the model `expected` of these plots.
    """
    total, variance, counts = np.zeros((3, *mapped.shape))
    left = (1 - 1 / weights.clip(1)) * (weights > 0)  # the finite population's correction
    for r in np.unique(region[region >= 0]):
        own = weights * (region == r)[:, None]
        z, scatter = own * np.nan_to_num(error), np.zeros(error.shape[1])
        for h in np.unique(design.stratum[region == r]):
            rows = design.stratum == h
            n = (weights[rows] > 0).sum(0)
            centred = z[rows] - z[rows].sum(0) / n.clip(1) * (n > 1)
            scatter = scatter + (left[rows] * centred**2).sum(0) * n / (n - 1).clip(1)
        total[r], counts[r] = mapped[r] + z.sum(0), (own > 0).sum(0)
        doubt = left * np.nan_to_num(expected) * (own > 0)
        unseen = one_error(own.sum(0) / counts[r].clip(1), doubt.max(0))
        variance[r] = np.maximum(scatter + unseen, (own**2 * doubt).sum(0))
    total, sd = (np.where(counts > 1, x, np.nan) for x in (total, np.sqrt(variance)))
    reach, size = stdtrit((counts - 1).clip(1), (1 + level) / 2) * sd, model.pixels.values[:, None]
    return [total.clip(0, size), sd, (total - reach).clip(0, size), (total + reach).clip(0, size)]


def _accuracy(found: validation.Estimates, weights: np.ndarray) -> dict[str, xr.Variable]:
    """Pontius and Cheuk's (2006) matrix for fractions, as shares of the regions.

    What the map and the label agree on lies on the diagonal. The map's surplus of one material is
    shared out among those that it has too little of.
    """
    whole = (weights > 0).all(1)
    true, mapped, share = found.fractions[whole], found.mean[whole], weights[whole, :1]
    agreed, share = np.minimum(true, mapped).clip(0), share / max(share.sum(), 1e-30)
    surplus, lack = (mapped - agreed).clip(0), (true - agreed).clip(0)
    lack = lack / lack.sum(1, keepdims=True).clip(1e-12)
    matrix = np.diag((share * agreed).sum(0)) + (share * surplus).T @ lack
    matrix, dims = matrix if whole.any() else matrix * np.nan, ("mapped", "endmember")
    users, producers = (
        matrix.diagonal() / np.where(x > 0, x, np.nan) for x in (matrix.sum(1), matrix.sum(0))
    )
    return {
        "error_matrix": xr.Variable(dims, matrix),
        "accuracy": xr.Variable((), matrix.trace()),
        "users_accuracy": xr.Variable("endmember", users),
        "producers_accuracy": xr.Variable("endmember", producers),
    }


def _notes(design: Design, used: validation.Estimates, plots: np.ndarray, how: object) -> list[str]:
    notes, few = [design.note], (plots < 2).sum()
    if design.unvisited:
        notes.append(f"Plots without a label count as missed by chance: {named(design.unvisited)}.")
    if strays := (design.stratum < 0).sum():
        notes.append(f"Labels that are no part of the sample were left out: {strays:,}.")
    if seen := used.seen.sum():
        notes.append(f"The fit learned from {seen:,} of the plots, whose errors were cross-fitted.")
    if few:
        notes.append(f"Regions with fewer than 2 plots get no audited areas: {few:,}.")
    if how is None and not is_mixed(used.fractions).any():
        notes.append("No label is a mixture. If they were picked as pure, the audit doesn't hold.")
    return notes
