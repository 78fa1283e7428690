"""From cubes to a fit: sample, search, build the parts, train, check, learn from labels."""

from functools import partial

import numpy as np
import torch

from ..data.blocks import has_data
from ..data.labels import Labels, labelled_pixels
from ..data.names import default_names
from ..data.sampling import windows
from ..endmembers.naming import implied, on_materials
from ..inference.correlation import learn_neighbourhood
from ..inference.diagnostics import diagnose
from ..inference.svi import Trainer
from ..program.tuples import SurveyTuples
from ..thresholds import MIN_RELATIVE_NOISE, TEMPERED_PIXELS
from . import notes
from .beginning import begin
from .fit import Fit
from .labelling import Physics, fit_with_labels
from .problem import Problem


def fit(problem: Problem, given_labels: object, progress: bool) -> Fit:
    if given_labels is None:
        return _train(problem, None, progress).fit
    labels = labelled_pixels(problem.data, given_labels, problem.seed, problem.notes)
    if problem.known is None and labels.names is None:
        labels = labels._replace(names=default_names(labels.fractions.shape[1]))
    return fit_with_labels(partial(_train, problem, progress=progress), labels, problem.settings)


def _train(problem: Problem, labels: Labels | None, progress: bool) -> Physics:
    settings, device = problem.settings, problem.device
    materials, sample, start, parts, tuples, rivals = begin(problem, labels)
    surveyed = None
    if labels is not None:
        fractions = implied(on_materials(labels, materials.names))  # refuses wrong labels early
        if settings.label_feedback:
            surveyed = SurveyTuples(labels.pixels, fractions, settings.label_sd, device)

    pixels, nearby, tiles, covariates = (torch.as_tensor(x, device=device) for x in sample)
    trained = torch.cat([_dithered(pixels, sample.subspace.noise), covariates], 1)
    pixels, nearby = (torch.cat([y, covariates], 1) for y in (pixels, nearby))
    parts.effective_pixels = len(pixels)
    if len(parts.endmembers.origin) and settings.shared_error:
        # No model of varying spectra is exact, so its likelihood is tempered.
        parts.effective_pixels = min(len(pixels), TEMPERED_PIXELS * parts.n_endmembers)
    mended = parts if surveyed else parts.mended()  # as the sample is, though no labelled pixel
    trainer = Trainer(mended, settings, trained, tuples, surveyed)
    history = trainer.train(start, tiles, progress)
    parts.effective_pixels = mended.effective_pixels
    checks = diagnose(mended, start, pixels, nearby)
    cut = [
        (w[valid], valid)
        for w in windows(problem.data, sample.tiles)
        if (valid := has_data(w)).any()
    ]
    if cut:
        learn_neighbourhood(
            parts,
            [(torch.tensor(y).to(device), torch.tensor(valid).to(device)) for y, valid in cut],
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


def _dithered(pixels: torch.Tensor, noise: np.ndarray) -> torch.Tensor:
    """The model has some noise in each band. Where the cube has none, a fit would chase it to 0."""
    least = MIN_RELATIVE_NOISE * pixels.square().mean().sqrt()
    is_silent = torch.as_tensor(noise, device=pixels.device) < 2 * least
    return pixels + is_silent * least * torch.randn_like(pixels)
