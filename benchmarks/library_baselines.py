"""Unmixing with a library that has several spectra to a class.

Each method takes pixels (N, band), the library (member, band), each member's class from 0, and a
random generator. It returns the (N, class) abundances.
"""

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from baselines import fcls, scaled_ls


def on_class_means(method):
    def unmix(pixels, members, classes, _rng):
        return method(pixels, np.stack([members[classes == k].mean(0) for k in np.unique(classes)]))

    return unmix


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
    return kernel_ridge(*synthetic_mixtures(members, classes, rng), pixels)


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


def kernel_ridge(
    inputs: np.ndarray, targets: np.ndarray, pixels: np.ndarray, ridge: float | np.ndarray = 0.01
) -> np.ndarray:
    """The pixels' fractions. A ridge tuned on mixtures would be near 0, as they have no noise."""
    # Centred, or a band that is the same in all spectra would drown the distances in rounding.
    inputs, pixels = ((x - inputs.mean(0)) / (inputs.std(0) + 1e-9) for x in (inputs, pixels))
    mean = targets.mean(0)
    distance = euclidean_distances(inputs, squared=True)
    width = np.median(distance)
    weights = np.linalg.solve(
        np.exp(-distance / width) + ridge * np.eye(len(inputs)), targets - mean
    )
    kernel = np.exp(-euclidean_distances(pixels, inputs, squared=True) / width)
    return as_fractions(mean + kernel @ weights)


def as_fractions(estimate: np.ndarray) -> np.ndarray:
    return estimate.clip(1e-9) / estimate.clip(1e-9).sum(1, keepdims=True)


LIBRARY_BASELINES = {
    "fcls": on_class_means(fcls),
    "scaled_ls": on_class_means(scaled_ls),
    "ensemble": ensemble,
    "regression": regression,
}
