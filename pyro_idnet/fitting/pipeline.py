"""From cubes to a fit: sample, search, build the parts, train, check, learn from labels."""

from functools import partial

import numpy as np
import torch

from ..data.blocks import has_data
from ..data.labels import Labels, labelled_pixels
from ..data.names import default_names
from ..data.plots import kind_of
from ..data.sampling import Sample, joined, windows
from ..endmembers import Start
from ..endmembers.naming import implied, on_materials
from ..inference.correlation import learn_neighbourhood
from ..inference.diagnostics import diagnose
from ..inference.svi import Inference, Trainer
from ..parts import BilinearMixing, LinearMixing, Parts
from ..parts.missing import without
from ..program.tuples import SurveyTuples
from ..settings import PRESETS
from ..thresholds import MIN_RELATIVE_NOISE, TEMPERED_PIXELS
from . import notes
from .beginning import begin
from .fit import Fit
from .guesses import learn_guesses
from .labelling import Physics, fit_with_plots
from .problem import Problem
from .pure_points import fit_with_pure_points


def fit(
    problem: Problem, given_labels: object, kind: str | None, inference: Inference, progress: bool
) -> Fit:
    train = partial(_train, problem, inference=inference, progress=progress)
    if given_labels is None:
        return train(None).fit
    bands = len(problem.bands)
    labels = labelled_pixels(problem.data, given_labels, problem.seed, problem.notes, bands)
    labels = labels._replace(kind=kind_of(labels.fractions, kind, problem.notes))
    if problem.known is None and labels.names is None:
        labels = labels._replace(names=default_names(labels.fractions.shape[1]))
    if labels.kind == "pure":
        return fit_with_pure_points(train, labels, problem)
    return fit_with_plots(train, labels, problem.settings)


def _train(
    problem: Problem, labels: Labels | None, inference: Inference, progress: bool
) -> Physics:
    settings, device = problem.settings, problem.device
    guessed = labels and labels._replace(pixels=problem.filled(labels.pixels))
    materials, sample, start, parts, tuples, rivals, outliers = begin(problem, guessed)
    surveyed = None
    if labels is not None and guessed is not None:
        fractions = implied(on_materials(labels, materials.names))  # refuses wrong labels early
        if settings.label_feedback:
            rows = parts.rows((labels if problem.gaussian else guessed).pixels)
            surveyed = SurveyTuples(rows, fractions, settings.label_sd)

    pixels, nearby, _, covariates, missing = (torch.as_tensor(x, device=device) for x in sample)
    pixels, nearby = (torch.cat([y, covariates], 1) for y in (pixels, nearby))
    trained, tiles = _training_rows(sample, outliers if problem.keeps_outliers else [], device)
    parts.effective_pixels = len(trained)
    if len(parts.endmembers.origin) and settings.shared_error:
        # No model of varying spectra is exact, so its likelihood is tempered.
        parts.effective_pixels = min(len(trained), TEMPERED_PIXELS * parts.n_endmembers)
    mended = parts if surveyed else parts.mended()  # as the sample is, though no labelled pixel
    is_plain = surveyed is None and inference == Inference()
    is_near = is_plain and _starts_near_mode(problem, start, parts)
    trainer = Trainer(mended, settings, trained, tuples, surveyed, inference, is_near)
    history = trainer.train(start, tiles, progress)
    parts.effective_pixels = mended.effective_pixels
    learn_guesses(mended, pixels)
    checks = diagnose(mended, start, pixels, nearby, missing)
    cut = [
        (w[valid], valid)
        for w in windows(problem.data, sample.tiles)
        if (valid := has_data(w, parts.bands)).any()
    ]
    if cut:
        learn_neighbourhood(
            parts, [(parts.rows(y), torch.tensor(valid).to(device)) for y, valid in cut]
        )
    remarks = [
        *notes.describe(parts),
        *notes.unsettled(trainer.unsettled, settings),
        *notes.idle_settings(problem, start, labels is not None),
    ]
    found = Fit(
        start,
        parts,
        materials.names,
        problem.bands,
        history,
        checks._replace(
            mixing_residuals=rivals,
            converged=np.array([not trainer.unsettled]),
            count_gap=materials.count_gap,
        ),
        [*materials.notes, *remarks],
    )
    return Physics(found, pixels, materials.matched)


def _starts_near_mode(problem: Problem, start: Start, parts: Parts) -> bool:
    """Whether the search has left so little to learn that one epoch and Newton's steps will do."""
    settings, usual = problem.settings, PRESETS["default"]
    is_found = problem.known is None and not start.has_library  # which pure points also make
    is_as_searched = is_found and type(parts.mixing) in (LinearMixing, BilinearMixing)
    has_only_sites = settings.shared_error and not problem.chosen
    is_asked = (settings.epochs, settings.tolerance) != (usual.epochs, usual.tolerance)
    return is_as_searched and has_only_sites and not is_asked


def _training_rows(
    sample: Sample, outliers: list[Sample], device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """The pixels to train on, with NaN at the bands that they lack, and their tiles."""
    # The model has some noise in each band. Where the cube has none, a fit would chase it to 0.
    least = MIN_RELATIVE_NOISE * torch.as_tensor(sample.pixels).square().mean().sqrt().item()
    is_silent = torch.as_tensor(sample.subspace.noise, device=device) < 2 * least
    if outliers:
        sample = joined(sample, *outliers)
        sample = sample.rows(torch.randperm(len(sample.pixels)).numpy())
    pixels, _, tiles, covariates, missing = (torch.as_tensor(x, device=device) for x in sample)
    pixels = pixels + is_silent * least * torch.randn_like(pixels)
    return without(torch.cat([pixels, covariates], 1), missing), tiles
