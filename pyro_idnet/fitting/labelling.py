"""Learn the discrepancy from plots, and score it on those that it was not shown."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.labels import Labels, fingerprints
from ..data.plots import in_order
from ..endmembers.naming import closest, implied, in_their_names, on_materials
from ..inference import kriging
from ..inference.moments import abundance_moments
from ..parts.discrepancy import Clues
from ..parts.survey import Survey
from ..program.labels import Plots
from ..settings import Settings
from ..thresholds import MIN_PHYSICS_WEIGHT, PURE_SAMPLES
from . import notes
from .fit import CrossValidation, Fit
from .isolation import isolated


class Physics(NamedTuple):
    """A fitted mixing model, before the labels correct it."""

    fit: Fit
    pixels: Tensor  # its sample
    matched: list[int]  # the materials that took their names from the labels


def fit_with_plots(train: Callable[[Labels], Physics], labels: Labels, settings: Settings) -> Fit:
    """Only with `label_feedback` does the mixing model learn from labels, and so need refitting."""
    physics = train(labels)
    fit, marks = physics.fit, fingerprints(labels.pixels)
    fractions = on_materials(labels, fit.names)
    survey, wrong = _learned(physics, labels, settings.label_sd, list(range(len(fit.names))))

    mean, variance = np.full((2, *fractions.shape), np.nan, np.float32)
    for held_out in folds(labels, marks, settings.label_folds):
        seen = labels.rows(~held_out)
        fold = train(seen) if settings.label_feedback else physics
        found = _forecast(fold, seen, labels.pixels[held_out], settings.label_sd)
        for ours, theirs in zip(*(_columns(labels, p) for p in (physics, fold)), strict=True):
            mean[held_out, ours], variance[held_out, ours] = (x[:, theirs] for x in found)

    before = abundance_moments(fit.parts, fit.parts.rows(labels.pixels))[0].cpu().numpy()
    fit.parts.survey = survey
    record = CrossValidation(marks, fractions, mean, variance, labels.places[:, 1:], wrong, before)
    return replace(
        fit,
        cross_validation=record._replace(
            label_sd=np.array([settings.label_sd]), cubes=labels.places[:, 0]
        ),
        label_titles=labels.titles.tolist(),
        notes=[*fit.notes, *_describe(physics, labels), *notes.suspects(labels, wrong)],
    )


def folds(labels: Labels, marks: np.ndarray, n_folds: int) -> Iterator[np.ndarray]:
    """Masks of the labels to hold out. A polygon, neighbours, and copies of a pixel go together."""
    first, plot = in_order(labels.plots)
    _, earliest, spectrum = np.unique(marks, return_index=True, return_inverse=True)
    leader = first[plot][earliest][spectrum][first][plot]
    tiles = labels.tiles[leader]
    # The labels are in random order, and so are the groups by their first label.
    first, group = in_order(tiles if len(np.unique(tiles)) >= n_folds else leader)
    if (n_folds := min(n_folds, len(first))) > 1:
        yield from (group % n_folds == number for number in range(n_folds))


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

    survey, found = _learned(physics, seen, label_sd, order.tolist())[0], []
    for y in parts.rows(pixels).split(1024):
        forecast = survey.forecast(_clues(physics, survey, y, order.tolist()))
        found.append(torch.stack([forecast.fractions(), forecast.variance]))
    mean, variance = torch.cat(found, 1).cpu().numpy()
    return mean, variance


def _learned(
    physics: Physics, labels: Labels, label_sd: float, order: list[int]
) -> tuple[Survey, np.ndarray]:
    """What the labels teach, and each label's chance of being wrong."""
    parts, sample = physics.fit.parts, physics.pixels
    survey, (mean, variance) = copy.deepcopy(parts.survey), _moments(physics, sample, order)
    survey.describe.fit(sample[:, : parts.bands], mean)
    x, (first, plot) = (
        _clues(physics, survey, parts.rows(labels.pixels), order),
        in_order(labels.plots),
    )
    fractions = torch.tensor(implied(on_materials(labels, physics.fit.names))[first]).to(x.mean)
    plots = Plots(_averaged(x, torch.as_tensor(plot, device=parts.device)), fractions)
    pure = _pure_samples(physics, survey, order) or plots.rows(slice(0))
    # Its number of random draws depends on the labels, and must not change those of a later fold.
    with isolated(int(torch.randint(2**31, ())), parts.device, one_thread=False):
        wrong = kriging.learn(
            survey, plots, pure, survey.describe(sample, mean, variance), label_sd
        )
    return survey, wrong.cpu().numpy().astype(np.float32)[plot]


def _averaged(x: Clues, plot: Tensor) -> Clues:
    sizes = plot.bincount()[:, None]
    return Clues(*(v.new_zeros(len(sizes), v.shape[1]).index_add_(0, plot, v) / sizes for v in x))


def _pure_samples(physics: Physics, survey: Survey, order: list[int]) -> Plots | None:
    """Some of each class of the library. It has no covariates, so a model with any does without."""
    parts, start = physics.fit.parts, physics.fit.start
    if not start.has_library or parts.covariates.widths:
        return None
    given = (start.found == 0).nonzero()[:, 0].tolist()
    members = [(start.classes == k).nonzero()[:, 0] for k in given]
    each = max(1, PURE_SAMPLES // len(given))
    rows = torch.cat([own[torch.randperm(len(own))[:each]] for own in members])
    spectra = start.members[rows]
    rows = rows[spectra.norm(dim=1) > 0]  # shade is no spectrum of a pixel
    x = _clues(physics, survey, parts.rows(start.members[rows].numpy()), order)
    return Plots(x, torch.eye(parts.n_endmembers)[start.classes[rows].long()].to(x.mean))


def _clues(physics: Physics, survey: Survey, y: Tensor, order: list[int]) -> Clues:
    return survey.describe(physics.fit.parts.split(y)[0], *_moments(physics, y, order))  # type: ignore[no-any-return]


def _moments(physics: Physics, y: Tensor, order: list[int]) -> tuple[Tensor, Tensor]:
    mean, variance = abundance_moments(physics.fit.parts, y)
    return mean[:, order], variance[:, order]


def _describe(physics: Physics, labels: Labels) -> list[str]:
    theta = physics.fit.parts.survey.theta.values()
    sizes = ", ".join(f"{name} {float(x):.2g}" for name, x in theta.items() if x.numel() == 1)
    pixels, plots = len(labels.plots), len(np.unique(labels.plots))
    found = [f"Learned the discrepancy from {pixels:,} labelled pixels: {sizes}."]
    if plots < pixels:
        found.append(
            f"The {pixels:,} labelled pixels count as {plots:,} plots, since neighbours with the "
            "very same label were taken as one polygon."
        )
    if theta.get("rho", 1) < MIN_PHYSICS_WEIGHT:
        found.append(
            "The spectra themselves explain the labels better than the mixing model does, so "
            "the maps rest on the labels. The model's spectra may not be those of their materials."
        )
    return found
