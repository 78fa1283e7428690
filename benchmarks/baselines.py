"""Classical unmixing with known spectra, vectorised over the pixels.

Each method takes a cube (y, x, band) and spectra (endmember, band), and returns abundances.
"""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """What a peer has found, or has found so far."""

    abundance: np.ndarray  # (y, x, endmember)
    spectra: np.ndarray  # (endmember, band)
    pixel_spectra: np.ndarray | None = None  # (y, x, endmember, band)
    scales: np.ndarray | None = None  # (y, x, endmember, 1 or band)


def fcls(cube: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Fully constrained least squares: abundances are nonnegative and sum to 1."""
    return simplex_minimum(spectra @ spectra.T, cube @ spectra.T)


def scaled_ls(cube: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Nonnegative least squares, whose sum is taken for the pixel's brightness."""
    weights = nonnegative_minimum(spectra @ spectra.T, cube @ spectra.T) + 1e-12
    return weights / weights.sum(-1, keepdims=True)


def simplex_minimum(
    gram: np.ndarray, target: np.ndarray, guess: np.ndarray | bool = True
) -> np.ndarray:
    """As `nonnegative_minimum`, with a heavy penalty on a sum other than 1."""
    penalty = 1e4 * gram.max()
    weights = nonnegative_minimum(gram + penalty, target + penalty, guess)
    return weights / weights.sum(-1, keepdims=True)


def nonnegative_minimum(
    gram: np.ndarray, target: np.ndarray, guess: np.ndarray | bool = True
) -> np.ndarray:
    """The a ≥ 0 that minimises ½ aᵀ gram a − targetᵀ a in each pixel, by principal pivoting.

    `guess` marks the entries that are expected to be positive.
    """
    shape, size = target.shape, target.shape[-1]
    eye, tolerance = np.eye(size), 1e-12 * gram.max()
    # The ridge keeps repeated spectra, which VCA can return, from making the system singular.
    gram = np.broadcast_to(gram + tolerance * eye, (*shape, size)).reshape(-1, size, size)
    free = np.broadcast_to(guess, shape).reshape(-1, size).copy()
    target = target.reshape(-1, size)
    solution, todo = np.zeros(target.shape), np.arange(len(target))
    for step in range(10_000):
        g, t, f = gram[todo], target[todo], free[todo]
        system = np.where(f[:, :, None] & f[:, None, :], g, eye)
        solution[todo] = a = np.linalg.solve(system, (t * f)[..., None])[..., 0]
        wrong = np.where(f, a < 0, np.vecdot(g, a[:, None]) - t < -tolerance)
        if step >= size:  # Swapping all at once can cycle; swapping only the first cannot.
            wrong &= wrong.cumsum(1) == 1
        free[todo] ^= wrong
        todo = todo[wrong.any(1)]
        if not todo.size:
            return solution.reshape(shape)
    raise RuntimeError(f"Least squares did not converge in {todo.size} pixels.")
