"""The spectra's errors that more pixels would not cure, as (R, P, L) directions one sd long."""

import numpy as np
from scipy.special import kolmogi

from ..data.subspace import principal_axes
from ..thresholds import IMPURITY_SD_RATIO, MAX_CORNER_SD, WIDE_PRIOR_GAP
from .cleaning import Bundle
from .simplex import Simplex


def impurity(spectra: np.ndarray, bundles: list[Bundle]) -> np.ndarray:
    """A bundle's traces of other materials vary, and their mean is unknown by a part of that."""
    none = np.zeros(len(spectra))
    sd = np.stack([none if b.impurity is None else b.impurity for b in bundles]) / IMPURITY_SD_RATIO
    return _one_spectrum_each(sd[..., None] * (spectra - spectra[:, None]))


def prior_pull(simplex: Simplex) -> np.ndarray:
    """Where the abundances are no Dirichlet's, that prior can pull each face by the noise's width.

    The pull grows with Kolmogorov's distance from the Dirichlet that has their moments.
    """
    spectra, weights, weight_sd = (
        x.numpy() for x in (simplex.spectra, simplex.weights, simplex.weight_sd)
    )
    mean = weights.mean(0).clip(1e-3)
    variance = max(weights.var(0).sum() - (weight_sd**2).sum(), 1e-6)
    total, rng = max((mean * (1 - mean)).sum() / variance - 1, 0.1), np.random.default_rng(0)
    drawn = rng.dirichlet(mean * total, 20_000)
    expected = drawn + weight_sd * rng.standard_normal(drawn.shape)
    # Empty corners show only in the largest share.
    found, wanted = (
        (np.c_[x, x.max(1)][..., None] < np.linspace(0.1, 0.9, 9)).mean(0)
        for x in (weights, expected)
    )
    beyond_chance = np.abs(found - wanted).max() - kolmogi(0.01) / np.sqrt(len(weights))
    sd = max(beyond_chance, 0) / WIDE_PRIOR_GAP * weight_sd[:, None]
    return _one_spectrum_each(sd * (spectra - spectra[:, None]))


def main_moves(moves: np.ndarray) -> np.ndarray:
    """At most P directions that have most of the covariance of many."""
    if not (moves := moves[moves.any((1, 2))]).size:
        return moves
    _, sizes, axes = np.linalg.svd(moves.reshape(len(moves), -1), full_matrices=False)
    return (sizes[:, None] * axes)[: moves.shape[1]].reshape(-1, *moves.shape[1:])


def strongest_misfit(pixels: np.ndarray, spectra: np.ndarray) -> float:
    """The sd of the main pattern that mixtures of these spectra leave."""
    residual = pixels - pixels @ np.linalg.pinv(spectra) @ spectra
    return float(principal_axes(residual, 1)[0][0] ** 0.5)


def abundance_sds(misfit: float, spectra: np.ndarray) -> np.ndarray:
    """How far a misfit as large would move each abundance, if it lay within the spectra's span."""
    return misfit * np.linalg.norm(np.linalg.pinv(spectra), axis=0)


def corner_sd(misfit: float, spectra: np.ndarray) -> float:
    return min(abundance_sds(misfit, spectra).max(), MAX_CORNER_SD)


def towards_each_other(spectra: np.ndarray) -> np.ndarray:
    """Each spectrum's whole way to each of the others."""
    return _one_spectrum_each(spectra - spectra[:, None])


def _one_spectrum_each(changes: np.ndarray) -> np.ndarray:
    """From (P, J, L) changes of each spectrum to (P·J, P, L) changes of them all."""
    n_endmembers, _, bands = changes.shape
    directions = np.einsum("kjl,kp->kjpl", changes, np.eye(n_endmembers)).reshape(
        -1, n_endmembers, bands
    )
    return directions[directions.any((1, 2))]
