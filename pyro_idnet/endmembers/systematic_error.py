"""The spectra's errors that more pixels would not cure, as (R, P, L) directions one sd long."""

import numpy as np

from ..thresholds import IMPURITY_SD_RATIO, MAX_PRIOR_PULL, WIDE_CORNER_GAP, WIDE_PRIOR_GAP
from .cleaning import Bundle
from .simplex import Simplex


def impurity(spectra: np.ndarray, bundles: list[Bundle]) -> np.ndarray:
    """A bundle's traces of other materials vary, and their mean is unknown by a part of that."""
    none = np.zeros(len(spectra))
    sd = np.stack([none if b.impurity is None else b.impurity for b in bundles]) / IMPURITY_SD_RATIO
    return _one_spectrum_each(sd[..., None] * (spectra - spectra[:, None]))


def prior_pull(simplex: Simplex) -> np.ndarray:
    """A prior that fits the abundances badly can pull each face by about the noise's width."""
    spectra, alpha = simplex.spectra.numpy(), simplex.concentration
    steps, rng = np.linspace(0.1, 0.9, 9), np.random.default_rng(0)
    weights, weight_sd = simplex.weights.numpy(), simplex.weight_sd.numpy()
    drawn = rng.dirichlet(np.full(len(spectra), alpha), 20_000)
    expected = drawn + weight_sd * rng.standard_normal(drawn.shape)
    found, wanted = (np.c_[x, x.max(1)][..., None] < steps for x in (weights, expected))
    gaps = found.mean(0) - wanted.mean(0)
    chance = 1 / np.sqrt(len(weights))
    of_shares = (np.abs(gaps[:-1]).max() - chance) / WIDE_PRIOR_GAP
    # Empty corners show only in the largest share. Crowded ones pin the faces, and don't count.
    of_corners = (gaps[-1].max() - chance) / WIDE_CORNER_GAP
    sd = np.clip(max(of_shares, of_corners), 0, MAX_PRIOR_PULL) * weight_sd
    return _one_spectrum_each(sd[:, None] * (spectra - spectra[:, None]))


def _one_spectrum_each(changes: np.ndarray) -> np.ndarray:
    """From (P, J, L) changes of each spectrum to (P·J, P, L) changes of them all."""
    n_endmembers, _, bands = changes.shape
    directions = np.einsum("kjl,kp->kjpl", changes, np.eye(n_endmembers)).reshape(
        -1, n_endmembers, bands
    )
    return directions[directions.any((1, 2))]
