"""Learn the discrepancy from labels, and score it on those that it was not shown."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.labels import Labels, fingerprints
from ..endmembers.naming import closest, implied, in_their_names, on_materials
from ..inference import kriging
from ..inference.moments import abundance_moments
from ..parts.survey import Survey
from ..settings import Settings
from ..thresholds import MIN_PHYSICS_WEIGHT
from .fit import CrossValidation, Fit


class Physics(NamedTuple):
    """A fitted mixing model, before the labels correct it."""

    fit: Fit
    pixels: Tensor  # its sample
    matched: list[int]  # the materials that took their names from the labels


def fit_with_labels(train: Callable[[Labels], Physics], labels: Labels, settings: Settings) -> Fit:
    """Only with `label_feedback` does the mixing model learn from labels, and so need refitting."""
    physics = train(labels)
    fit, marks = physics.fit, fingerprints(labels.pixels)
    fractions = on_materials(labels, fit.names)
    survey = _learned(physics, labels, settings.label_sd, list(range(len(fit.names))))

    mean, variance = np.full((2, *fractions.shape), np.nan, np.float32)
    for held_out in folds(labels.tiles, marks, settings.label_folds):
        seen = labels.rows(~held_out)
        fold = train(seen) if settings.label_feedback else physics
        found = _forecast(fold, seen, labels.pixels[held_out], settings.label_sd)
        for ours, theirs in zip(*(_columns(labels, p) for p in (physics, fold)), strict=True):
            mean[held_out, ours], variance[held_out, ours] = (x[:, theirs] for x in found)

    fit.parts.survey = survey
    return replace(
        fit,
        cross_validation=CrossValidation(marks, fractions, mean, variance, labels.places[:, 1:]),
        notes=[*fit.notes, *_describe(physics, len(marks))],
    )


def folds(tiles: np.ndarray, marks: np.ndarray, n_folds: int) -> Iterator[np.ndarray]:
    """Masks of the labels to hold out. Neighbours, and copies of a spectrum, go together."""
    _, first, spectrum = np.unique(marks, return_index=True, return_inverse=True)
    enough = len(np.unique(tiles[first])) >= n_folds
    groups = (tiles[first] if enough else first)[spectrum]
    # The labels are in random order, and so are the groups by their first label.
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    if (n_folds := min(n_folds, len(first))) > 1:
        fold = first.argsort().argsort()[group] % n_folds
        yield from (fold == number for number in range(n_folds))


def _columns(labels: Labels, physics: Physics) -> list[int]:
    names = physics.fit.names
    return [names.index(name) for name in in_their_names(labels, names)]


@torch.no_grad()
def _forecast(
    physics: Physics, seen: Labels, pixels: np.ndarray, label_sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """The names too are matched anew, so that nothing comes from the labels of these pixels."""
    parts, matched = physics.fit.parts, physics.matched
    fractions = on_materials(seen, physics.fit.names)
    estimates = abundance_moments(parts, parts.rows(seen.pixels))[0]
    order = np.arange(parts.n_endmembers)
    places = closest(fractions[:, matched], estimates[:, matched].cpu().numpy())
    order[matched] = order[matched][places]

    survey, found = _learned(physics, seen, label_sd, order.tolist()), []
    for y in parts.rows(pixels).split(1024):
        x = survey.describe(parts.split(y)[0], *_moments(physics, y, order.tolist()))
        forecast = survey.forecast(x)
        found.append(torch.stack([forecast.fractions(), forecast.variance]))
    mean, variance = torch.cat(found, 1).cpu().numpy()
    return mean, variance


def _learned(physics: Physics, labels: Labels, label_sd: float, order: list[int]) -> Survey:
    survey, sample = copy.deepcopy(physics.fit.parts.survey), physics.pixels
    y = physics.fit.parts.rows(labels.pixels)
    fractions = torch.tensor(implied(on_materials(labels, physics.fit.names))).to(y.device)
    mean, variance = _moments(physics, sample, order)
    survey.describe.fit(sample[:, : physics.fit.parts.bands], mean)
    x = survey.describe(physics.fit.parts.split(y)[0], *_moments(physics, y, order))
    kriging.learn(survey, x, fractions.double(), survey.describe(sample, mean, variance), label_sd)
    return survey


def _moments(physics: Physics, y: Tensor, order: list[int]) -> tuple[Tensor, Tensor]:
    mean, variance = abundance_moments(physics.fit.parts, y)
    return mean[:, order], variance[:, order]


def _describe(physics: Physics, n_labels: int) -> list[str]:
    theta = physics.fit.parts.survey.theta.values()
    sizes = ", ".join(f"{name} {float(x):.2g}" for name, x in theta.items() if x.numel() == 1)
    notes = [f"Learned the discrepancy from {n_labels:,} labelled pixels: {sizes}."]
    if theta.get("rho", 1) < MIN_PHYSICS_WEIGHT:
        notes.append(
            "The mixing model explains little of the labels, so the maps rest on the labels. "
            "The spectra may not be those of the materials that they name."
        )
    return notes
