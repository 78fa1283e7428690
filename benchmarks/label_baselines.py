"""Regressions that learn from a measured set's labelled pixels.

Each takes the set, the masks of the labelled and of the scored pixels, and a seed. It yields the
scored pixels' (N, class) fractions for each setting that it has.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor

from library_baselines import as_fractions, kernel_ridge, synthetic_mixtures
from measured import Survey

Estimates = Iterator[np.ndarray]


def forest(survey: Survey, labelled: np.ndarray, scored: np.ndarray, seed: int) -> Estimates:
    model = RandomForestRegressor(300, max_features=1 / 3, random_state=seed)
    yield model.fit(survey.cube[labelled], survey.abundance[labelled]).predict(survey.cube[scored])


def pls(survey: Survey, labelled: np.ndarray, scored: np.ndarray, _seed: int) -> Estimates:
    """Partial least squares with 1 to 15 components, on raw and on standardised bands."""
    pixels, fractions = survey.cube[labelled].astype(float), survey.abundance[labelled]
    for components in range(1, 1 + min(15, len(pixels) - 1, pixels.shape[1])):
        for scale in (False, True):
            model = PLSRegression(components, scale=scale).fit(pixels, fractions)
            yield as_fractions(model.predict(survey.cube[scored]))


def regression(survey: Survey, labelled: np.ndarray, scored: np.ndarray, seed: int) -> Estimates:
    """On the library's synthetic mixtures and the labels, with the two trusted in five ratios."""
    rng = np.random.default_rng(seed)
    inputs, targets = synthetic_mixtures(survey.library.astype(float), survey.library_class, rng)
    synthetic = np.arange(len(inputs) + labelled.sum()) < len(inputs)
    inputs = np.concatenate([inputs, survey.cube[labelled]])
    targets = np.concatenate([targets, survey.abundance[labelled]])
    for of_mixtures, of_labels in (0.01, 0.01), (0.01, 1e-4), (1, 0.01), (1, 1e-4), (100, 0.01):
        ridge = np.where(synthetic, of_mixtures, of_labels)
        yield kernel_ridge(inputs, targets, survey.cube[scored], ridge)


LABEL_BASELINES = {"forest": forest, "pls": pls, "regression": regression}
