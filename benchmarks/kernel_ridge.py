"""Kernel ridge regression in which each example may have its own ridge."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.metrics.pairwise import euclidean_distances


def kernel_ridge(
    inputs: np.ndarray,
    targets: np.ndarray,
    pixels: np.ndarray,
    ridges: Iterable[float | np.ndarray],
) -> Iterator[np.ndarray]:
    """The pixels' targets, for each of the ridges."""
    # Centred, or a band that is the same in all spectra would drown the distances in rounding.
    inputs, pixels = ((x - inputs.mean(0)) / (inputs.std(0) + 1e-9) for x in (inputs, pixels))
    mean, eye = targets.mean(0), np.eye(len(inputs))
    distance = euclidean_distances(inputs, squared=True)
    width = np.median(distance)
    gram = np.exp(-distance / width)
    kernel = np.exp(-euclidean_distances(pixels, inputs, squared=True) / width)
    for ridge in ridges:
        yield mean + kernel @ cho_solve(cho_factor(gram + ridge * eye), targets - mean)
