"""The model before training: its materials, their start, and the parts built on that."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..data.inputs import positions_of
from ..data.labels import Labels
from ..data.sampling import Sample
from ..endmembers import Start
from ..endmembers.bundles import nearest_in_angle
from ..parts import BilinearMixing, LinearEndmembers, Parts
from ..parts.spectra import likeliest_order
from ..program.tuples import BundleTuples, TupleSource
from ..settings import PRESETS, TUPLE_SETTINGS
from ..thresholds import STRAIGHTENING_ROUNDS
from .likelihood import check_likelihood
from .materials import KEPT, LEFT_OUT, Materials
from .mixing_choice import choose_mixing
from .presets import build_parts
from .problem import Problem
from .validation import check_prior


class Beginning(NamedTuple):
    materials: Materials
    sample: Sample
    start: Start
    parts: Parts
    tuples: TupleSource | None
    rivals: np.ndarray  # the residual that each mixing function leaves
    outliers: list[Sample]  # the pixels that the start did without


def begin(problem: Problem, labels: Labels | None = None) -> Beginning:
    """The searches take mixing for linear or bilinear. Any other is taken out of the pixels."""
    chosen, mixing = problem.chosen, problem.chosen.get("mixing")
    bilinear = problem.settings.nonlinear and isinstance(mixing, BilinearMixing | None)
    materials, start = _search(problem, problem.sample, problem.n_endmembers, labels, bilinear)
    sample, outliers = materials.sample, materials.outliers
    choice = choose_mixing(problem, sample, start, materials.names)

    if (curve := choice.curve) is not None:
        chosen, image, count = chosen | {"mixing": curve.mixing}, start, len(start.spectra)
        asked = problem.n_endmembers if problem.has_library else count
        notes, count_gap = materials.notes, materials.count_gap
        for remaining in reversed(range(STRAIGHTENING_ROUNDS if start.learned.any() else 1)):
            materials, start = _search(problem, curve.straightened(sample), asked, labels, False)
            if remaining:
                curve.move_to(start.spectra)
        if start.learned.all() and not start.variability.numel():
            start = replace(start, spectra=curve.likeliest_spectra(sample, start.spectra))
        if not problem.has_library:
            materials.notes, materials.count_gap = notes, count_gap  # which the first search made
        seen = "peak", "centre", "axes", "projection"
        start = replace(start, **{name: getattr(image, name) for name in seen})
    # A user's part may explain the same misfit, or be built for the library as it came.
    elif not chosen.keys() & {"mixing", "endmembers", "encoder"}:
        start = materials.with_pure_pixels(start, positions_of(problem.bands))
    materials.notes += choice.notes
    start = replace(start, positions=torch.tensor(positions_of(problem.bands)).float())
    if problem.known is None and labels is None and "spectra_prior" in chosen:
        order = likeliest_order(copy.deepcopy(chosen["spectra_prior"]), start)
        start = materials.reordered(start, order)
    if labels is not None:
        start = materials.named(
            start, labels, in_order=problem.known is None and not start.has_library
        )

    parts = build_parts(start, problem.preset, problem.settings, copy.deepcopy(chosen))
    if curve is not None:  # `setup` has made its parameters anew
        parts.mixing.load_state_dict(dict(curve.mixing.named_parameters()), strict=False)
    check_prior(parts)
    if problem.gaussian is not None:
        parts.guesses.follow(problem.gaussian)
    check_likelihood(parts, start, problem.likelihood, problem.gaussian is not None)
    parts.to(problem.device)
    tuples = problem.tuples or _bundle_tuples(problem, materials, start, parts)
    return Beginning(materials, sample, start, parts, tuples, choice.residuals, outliers)


def _search(
    problem: Problem, sample: Sample, count: int | None, labels: Labels | None, bilinear: bool
) -> tuple[Materials, Start]:
    settings = replace(problem.settings, nonlinear=bilinear)
    materials = Materials(sample, settings, problem.seed, list(problem.notes), labels)
    materials.measured_noise = problem.measured_noise
    materials.fate = KEPT if problem.keeps_outliers else LEFT_OUT
    if problem.known is None and labels is not None and labels.kind == "pure":
        start = materials.from_pure_points(count, positions_of(problem.bands))
    elif problem.known is None:
        start = materials.from_image(count)
    elif problem.has_library:
        # A user's own model of the spectra may have a shift of its own, which ours would hide.
        may_shift = "endmembers" not in problem.chosen
        start = materials.from_library(count, problem.known, positions_of(problem.bands), may_shift)
    else:
        start = materials.from_bundles(count, problem.known, problem.around)
    covariates = materials.sample.examples(problem.covariate_widths)
    return materials, replace(start, covariates=covariates, ordinary=torch.tensor(problem.ordinary))


def _bundle_tuples(
    problem: Problem, materials: Materials, start: Start, parts: Parts
) -> BundleTuples | None:
    """Fixed or known spectra need no tuples. A setting of theirs that was changed brings them."""
    settings, usual, bundles = problem.settings, PRESETS[problem.preset], materials.bundles
    asked = any(getattr(settings, name) != getattr(usual, name) for name in TUPLE_SETTINGS)
    frozen = start.known and isinstance(parts.endmembers, LinearEndmembers)
    if not asked and (frozen or not bundles):
        return None
    if not bundles:
        pixels = materials.sample.pixels
        members = nearest_in_angle(pixels, start.spectra.numpy(), settings.bundle_size)
        bundles = [pixels[rows] for rows in members]
    if settings.bundle_size != usual.bundle_size:
        bundles = [bundle[: settings.bundle_size] for bundle in bundles]
    return BundleTuples(bundles, settings.tuple_snr, parts.device)
