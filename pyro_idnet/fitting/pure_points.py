"""Points that were picked for being pure join the library: they give p(y | class), and no more."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.labels import Labels, fingerprints
from ..data.plots import classes
from ..endmembers.naming import as_in_library, on_materials
from ..inference.confusion import without_their_own
from ..inference.wrong_labels import among_pure_points, angles
from ..parts import Discrepancy
from ..thresholds import BLENDS, TRIAL_PIXELS
from . import notes
from .fit import CrossValidation, Fit
from .labelling import Physics, folds
from .problem import Problem


def fit_with_pure_points(
    train: Callable[[Labels], Physics], labels: Labels, problem: Problem
) -> Fit:
    labels = labels.rows(classes(labels.fractions) >= 0)
    known, kinds = problem.known or {}, classes(labels.fractions)
    pixels = problem.filled(labels.pixels)[:, : len(problem.bands)].astype(float)
    names = dict.fromkeys([*as_in_library(labels, list(known)), *known])
    library = [known.get(name, pixels[:0]) for name in names]
    discrepancy = problem.chosen.get("label_discrepancy") or Discrepancy()
    wrong = among_pure_points(discrepancy, pixels, kinds, labels.plots, library)

    right = labels.rows((wrong < 0.5) | (wrong >= 0.5).all())
    physics = train(right)
    fit, marks = physics.fit, fingerprints(labels.pixels)
    fractions = on_materials(labels, fit.names)
    mean, variance, before = np.full((3, *fractions.shape), np.nan, np.float32)
    some = np.arange(len(marks)) < TRIAL_PIXELS
    for held_out in folds(labels, marks, problem.settings.label_folds):
        rows, hidden = held_out & some, pixels[held_out]
        y = fit.parts.rows(labels.pixels[rows])
        mean[rows], variance[rows] = without_their_own(fit.parts, fit.start, y, hidden)
    if given := [name for name in fit.names if name in known]:
        apart = np.stack([angles(pixels, known[name][:BLENDS]).min(1) for name in given], 1)
        before[:, [fit.names.index(name) for name in given]] = np.eye(len(given))[apart.argmin(1)]
    places, wrong = labels.places[:, 1:], wrong.astype(np.float32)
    record = CrossValidation(marks, fractions, mean, variance, places, wrong, before)
    return replace(
        fit,
        cross_validation=record._replace(cubes=labels.places[:, 0]),
        label_titles=labels.titles.tolist(),
        notes=[*fit.notes, *notes.suspects(labels, wrong)],
    )
