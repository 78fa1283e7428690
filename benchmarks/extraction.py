"""Three ways, beside VCA, to find (endmember, band) spectra in (N, band) pixels."""

import numpy as np
import torch
from scipy.optimize import minimize

from baselines import nonnegative_minimum
from pyro_idnet.endmembers import archetypes as package

HINGE_WIDTH = 0.01  # over which the hinge is rounded, so that L-BFGS can minimise it


def archetypes(pixels: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    """Archetypal analysis: spectra that are convex mixes of pixels, and best explain them all.

    The package's solver weights dark pixels in three ways. Each gives the best of its four starts.
    """
    basis = _subspace(pixels, max(16, count + 4))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        found = package.archetypes(torch.tensor(pixels @ basis).float(), count, 12, rounds=100)
    starts = found.double().numpy() @ basis.T
    unit = pixels / np.linalg.norm(pixels, axis=1, keepdims=True)

    def misfit(spectra: np.ndarray) -> float:
        return np.abs(unit - _weights(unit, spectra) @ spectra).mean()

    return [_at_brightness(pixels, min(starts[way::3], key=misfit)) for way in range(3)]


def minimum_volume(pixels: np.ndarray, start: np.ndarray, strictness: float) -> np.ndarray:
    """The smallest simplex that holds most pixels, after SISAL. From `start`, it minimises

    log volume + strictness × the mean over pixels of the sum of their negative abundances' sizes

    among the simplices in the plane that best fits the pixels.
    """
    count, basis = len(start), _subspace(pixels, len(start))
    scales = np.linalg.norm(pixels @ basis, axis=0) / len(pixels) ** 0.5
    points = pixels @ basis / scales  # whitened, which conditions the problem well
    normal = np.linalg.lstsq(points, np.ones(len(points)))[0]

    def unmixing(free: np.ndarray) -> np.ndarray:
        matrix = free.reshape(count, count)
        return matrix + (normal - matrix.sum(1))[:, None] / count

    def cost(free: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = unmixing(free)
        outside = -(points @ matrix)
        slope = (outside / HINGE_WIDTH).clip(0, 1)
        hinge = np.sum(slope * (outside - slope * HINGE_WIDTH / 2)) / len(points)
        gradient = -np.linalg.inv(matrix).T - strictness * points.T @ slope / len(points)
        gradient -= gradient.mean(1, keepdims=True)
        return strictness * hinge - np.linalg.slogdet(matrix)[1], gradient.ravel()

    corners = start @ basis / scales
    first = np.linalg.pinv(corners / (corners @ normal)[:, None])
    best = minimize(cost, first.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 500}).x
    return np.linalg.inv(unmixing(best)) * scales @ basis.T


def nfindr(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """N-FINDR (Winter 1999): corners are swapped for pixels for as long as their simplex grows."""
    centred = pixels - pixels.mean(0)
    points = np.column_stack([np.ones(len(pixels)), centred @ _subspace(centred, count - 1)])
    # Distinct pixels, since a simplex that starts with no volume may never gain any.
    distinct = np.unique(pixels, axis=0, return_index=True)[1]
    corners = np.random.default_rng(seed).choice(distinct, count, replace=False)
    while True:
        # A pixel in a corner's place multiplies the volume by its coordinate on that corner.
        gains = np.abs(points @ np.linalg.pinv(points[corners]))
        if gains.max() < 1 + 1e-6:
            return pixels[corners]
        pixel, corner = np.unravel_index(gains.argmax(), gains.shape)
        corners[corner] = pixel


def _subspace(pixels: np.ndarray, size: int) -> np.ndarray:
    return np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1][:, :size]


def _weights(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    return nonnegative_minimum(spectra @ spectra.T, pixels @ spectra.T)


def _at_brightness(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The spectra, scaled so that the pixels' weights sum most nearly to 1."""
    factors = np.linalg.lstsq(_weights(pixels, spectra), np.ones(len(pixels)))[0]
    return spectra / factors.clip(0.01 * factors.max())[:, None]
