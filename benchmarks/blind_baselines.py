"""Unmixing a measured set with no library.

Each method takes pixels (N, band), the number of materials and a seed. It returns the
(N, material) abundances, with the materials in no set order.
"""

import logging
import warnings

import numpy as np
from pymcr.mcr import McrAR
from scipy.optimize import nnls
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from baselines import fcls, scaled_ls
from extraction import nfindr
from library_baselines import as_fractions
from pyro_idnet.endmembers.vca import vca

logging.getLogger("pymcr.mcr").disabled = True  # or it prints its progress among the tables


def vca_fcls(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    return fcls(pixels, vca(pixels, count, np.random.default_rng(seed)))


def nfindr_fcls(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    return fcls(pixels, nfindr(pixels, count, seed))


def nfindr_scaled(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    return scaled_ls(pixels, nfindr(pixels, count, seed))


def mcr(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """pyMCR's alternating least squares, both sides nonnegative, from VCA's spectra."""
    model = McrAR("NNLS", "NNLS")
    model.fit(pixels, ST=vca(pixels, count, np.random.default_rng(seed)))
    return as_fractions(model.C_opt_)


def nmf(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """scikit-learn's nonnegative matrix factorisation."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        weights = NMF(count, max_iter=1000, random_state=seed).fit_transform(pixels.clip(0))
    # Each factor's scale is arbitrary, so take those with which the weights sum most nearly to 1.
    return as_fractions(weights * nnls(weights, np.ones(len(weights)))[0])


BLIND_BASELINES = {
    "vca": vca_fcls,
    "nfindr": nfindr_fcls,
    "nfindr_scaled": nfindr_scaled,
    "mcr": mcr,
    "nmf": nmf,
}
# "mean" gives every pixel the true mean, which shows what is left to gain from the spectra.
BLIND_PEERS = (*BLIND_BASELINES, "mean")
