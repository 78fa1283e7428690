"""Unmixing with a library that has several spectra to a class.

Each method takes pixels (N, band), the library (member, band), each member's class from 0, and a
random generator. It returns the (N, class) abundances.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls
from scipy.signal import savgol_filter

from baselines import fcls, scaled_ls
from kernel_ridge import kernel_ridge


def on_class_means(method):
    def unmix(pixels, members, classes, _rng):
        return method(pixels, np.stack([members[classes == k].mean(0) for k in np.unique(classes)]))

    return unmix


def on_all_members(transform: Callable[[np.ndarray], np.ndarray]) -> Callable:
    """Nonnegative least squares on the transformed spectra, with each class's weights added up."""

    def unmix(
        pixels: np.ndarray, members: np.ndarray, classes: np.ndarray, _rng: np.random.Generator
    ) -> np.ndarray:
        columns = transform(members).T
        weights = [nnls(columns, row, maxiter=100 * len(members))[0] for row in transform(pixels)]
        return as_fractions(np.array(weights) @ np.eye(classes.max() + 1)[classes])

    return unmix


def slopes(spectra: np.ndarray) -> np.ndarray:
    """First derivatives along the bands, smoothed since plain differences magnify the noise."""
    return savgol_filter(spectra, 11 if spectra.shape[1] > 20 else 3, 2, deriv=1)


def albedo(reflectance: np.ndarray) -> np.ndarray:
    """Hapke's single-scattering albedo, for light at 30° and a sensor straight above."""
    # With γ = √(1 − albedo), r (1 + 2γ cos 30°)(1 + 2γ) = 1 − γ², which is a quadratic in γ.
    r, slant = reflectance.clip(0, 1), 3**0.5
    a, b, c = 1 + 2 * slant * r, (2 + slant) * r, r - 1
    return 1 - ((np.sqrt(b**2 - 4 * a * c) - b) / (2 * a)) ** 2


def ensemble(pixels, members, classes, rng, *, rounds: int = 50, each: int = 3) -> np.ndarray:
    """The mean of least squares on random picks from each class, as in EMIT's SpectralUnmixing.

    Pixels and spectra are scaled to unit length, which takes their brightness out.
    """
    pixels, members = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (pixels, members))
    one_hot, total = np.eye(classes.max() + 1)[classes], 0
    for _ in range(rounds):
        picks = np.concatenate([rng.permutation(np.flatnonzero(rows))[:each] for rows in one_hot.T])
        total = total + scaled_ls(pixels, members[picks]) @ one_hot[picks]
    return total / rounds


def regression(pixels, members, classes, rng) -> np.ndarray:
    """Kernel ridge regression on synthetic mixtures, as in EnMAP-Box (Okujeni et al. 2013)."""
    # A ridge tuned on the mixtures would be near 0, as they have no noise.
    [estimate] = kernel_ridge(*synthetic_mixtures(members, classes, rng), pixels, [0.01])
    return as_fractions(estimate)


def synthetic_mixtures(
    members: np.ndarray, classes: np.ndarray, rng: np.random.Generator, size: int = 2000
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra and fractions: two or three members of classes drawn evenly, then the pure ones."""
    one_hot = np.eye(classes.max() + 1)[classes]
    picks = rng.choice(len(members), (size, 3), p=one_hot @ (1 / one_hot.sum(0)) / one_hot.shape[1])
    shares = rng.dirichlet(np.ones(3), size)
    shares[: size // 2, 2] = 0
    shares /= shares.sum(1, keepdims=True)
    inputs, targets = (
        np.concatenate([np.einsum("nm,nmd->nd", shares, rows[picks]), rows])
        for rows in (members, one_hot)
    )
    return inputs, targets


def as_fractions(estimate: np.ndarray) -> np.ndarray:
    return estimate.clip(1e-9) / estimate.clip(1e-9).sum(1, keepdims=True)


LIBRARY_BASELINES = {
    "fcls": on_class_means(fcls),
    "scaled_ls": on_class_means(scaled_ls),
    "nnls": on_all_members(np.asarray),
    "slopes": on_all_members(slopes),
    "albedos": on_all_members(albedo),
    "ensemble": ensemble,
    "regression": regression,
}
