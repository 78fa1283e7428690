"""Regressions that learn from a measured set's labelled pixels.

Each takes a `Training` and (N, band) pixels, and yields their fractions of the surveyed classes.
Only `regression` yields more than one estimate, of which the truth picks the best.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from kernel_ridge import kernel_ridge
from library_baselines import as_fractions, synthetic_mixtures

Estimates = Iterator[np.ndarray]
FOLDS = 5
FEW_LABELS = 10  # up to which each label is a fold of its own


class Training(NamedTuple):
    pixels: np.ndarray  # (label, band)
    fractions: np.ndarray  # (label, class); a class that nobody surveyed is NaN throughout
    members: np.ndarray  # (member, band); empty where the set has no library
    classes: np.ndarray  # of the members
    seed: int

    @property
    def surveyed(self) -> np.ndarray:
        return np.isfinite(self.fractions).all(0)

    def folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        count = len(self.pixels) if len(self.pixels) <= FEW_LABELS else FOLDS
        return list(KFold(count, shuffle=True, random_state=self.seed).split(self.pixels))

    def tidy(self, estimate: np.ndarray) -> np.ndarray:
        """Between 0 and 1, and with a sum of 1 if no class is missing."""
        estimate = estimate.reshape(len(estimate), -1)
        return as_fractions(estimate) if self.surveyed.all() else estimate.clip(0, 1)


def forest(training: Training, pixels: np.ndarray) -> Estimates:
    model = RandomForestRegressor(300, max_features=1 / 3, random_state=training.seed)
    model.fit(training.pixels, training.fractions[:, training.surveyed].squeeze())
    yield training.tidy(model.predict(pixels))


def pls(training: Training, pixels: np.ndarray, library: bool = False) -> Estimates:
    fewest = min(len(kept) for kept, _ in training.folds()) + library * len(training.members)
    counts = [n for n in (1, 2, 3, 4, 5, 6, 8, 10, 12, 15) if n <= min(fewest - 1, pixels.shape[1])]
    models = [PLSRegression(count, scale=False) for count in counts]
    yield _cross_validated(models, training, pixels, library)


def ridge(training: Training, pixels: np.ndarray, library: bool = False) -> Estimates:
    models = [Ridge(alpha) for alpha in np.logspace(-8, 1, 10)]
    yield _cross_validated(models, training, pixels, library)


def gaussian_process(training: Training, pixels: np.ndarray, library: bool = False) -> Estimates:
    models = [
        GaussianProcessRegressor(RBF(length), alpha=noise, optimizer=None, normalize_y=True)
        for length, noise in product((0.5, 1.5, 5, 15), np.logspace(-9, -1, 5))
    ]
    yield _cross_validated(models, training, pixels, library)


def regression(training: Training, pixels: np.ndarray) -> Estimates:
    """On the library's synthetic mixtures and the labels, with the two trusted in five ratios."""
    rng = np.random.default_rng(training.seed)
    inputs, targets = synthetic_mixtures(training.members, training.classes, rng)
    labels = np.arange(len(inputs) + len(training.pixels)) >= len(inputs)
    inputs = np.concatenate([inputs, training.pixels])
    targets = np.concatenate([targets, training.fractions])[:, training.surveyed]
    ratios = (0.01, 0.01), (0.01, 1e-4), (1, 0.01), (1, 1e-4), (100, 0.01)
    ridges = [np.where(labels, of_labels, of_mixtures) for of_mixtures, of_labels in ratios]
    return map(training.tidy, kernel_ridge(inputs, targets, pixels, ridges))


def _cross_validated(
    models: Iterable[RegressorMixin], training: Training, pixels: np.ndarray, library: bool
) -> np.ndarray:
    """The estimate of the model that best predicts held-out labels, on raw or standardised bands.

    With `library`, its members join the labels as pure samples, and are never held out.
    """
    used = slice(None if library else 0)
    spectra = np.concatenate([training.pixels, training.members[used]])
    pure = np.eye(training.fractions.shape[1])[training.classes[used]]
    targets = np.concatenate([training.fractions, pure])[:, training.surveyed]
    labels, members = np.split(np.arange(len(spectra)), [len(training.pixels)])
    centre, sd = spectra.mean(0), spectra.std(0) + 1e-9
    # Either scale gives the spectra a total variance of 1, so that one grid suits every set.
    scales = np.linalg.norm(sd), sd * len(sd) ** 0.5
    folds = training.folds()

    def predict(choice: tuple, kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        (model, scale), rows = choice, np.concatenate([kept, members])
        model.fit((spectra[rows] - centre) / scale, targets[rows])
        return training.tidy(model.predict((wanted - centre) / scale))

    def misfit(choice: tuple) -> float:
        errors = (predict(choice, kept, spectra[held]) - targets[held] for kept, held in folds)
        return sum(np.sum(error**2) for error in errors)

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return predict(min(product(models, scales), key=misfit), labels, pixels)


ON_LABELS = {"forest": forest, "pls": pls, "ridge": ridge, "gaussian_process": gaussian_process}
# Peers of their own, since a few labels can't show whether the library helps on other samples.
WITH_LIBRARY = {
    "pls_library": partial(pls, library=True),
    "ridge_library": partial(ridge, library=True),
    "gaussian_process_library": partial(gaussian_process, library=True),
    "label_regression": regression,
}
LABEL_BASELINES = ON_LABELS | WITH_LIBRARY
