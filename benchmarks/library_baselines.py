"""Unmixing with a library that has several spectra to a class.

Each method takes pixels (N, band), the library (member, band), each member's class from 0, and a
random generator. It returns the (N, class) abundances.
"""

import numpy as np
from scipy.spatial.distance import cdist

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


def regression(pixels, members, classes, rng, *, size: int = 2000) -> np.ndarray:
    """Kernel ridge regression on synthetic mixtures, as in EnMAP-Box (Okujeni et al. 2013).

    A mixture has two or three members, of classes drawn evenly. The pure members join them.
    """
    one_hot = np.eye(classes.max() + 1)[classes]
    picks = rng.choice(len(members), (size, 3), p=one_hot @ (1 / one_hot.sum(0)) / one_hot.shape[1])
    shares = rng.dirichlet(np.ones(3), size)
    shares[: size // 2, 2] = 0
    shares /= shares.sum(1, keepdims=True)
    inputs, targets = (
        np.concatenate([np.einsum("nm,nmd->nd", shares, rows[picks]), rows])
        for rows in (members, one_hot)
    )
    spread = inputs.std(0) + 1e-9
    inputs, pixels, mean = inputs / spread, pixels / spread, targets.mean(0)
    distance = cdist(inputs, inputs, "sqeuclidean")
    width = np.median(distance)
    # A ridge tuned on the mixtures would be near 0, since they have no noise.
    weights = np.linalg.solve(
        np.exp(-distance / width) + 0.01 * np.eye(len(inputs)), targets - mean
    )
    estimate = (mean + np.exp(-cdist(pixels, inputs, "sqeuclidean") / width) @ weights).clip(1e-9)
    return estimate / estimate.sum(1, keepdims=True)


LIBRARY_BASELINES = {
    "fcls": on_class_means(fcls),
    "scaled_ls": on_class_means(scaled_ls),
    "ensemble": ensemble,
    "regression": regression,
}
