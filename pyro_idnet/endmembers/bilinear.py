"""Whether known or varying spectra mix bilinearly, and how strongly."""

import numpy as np
import torch

from ..data.subspace import principal_axes
from ..thresholds import MIN_BILINEAR_REGRESSION, MIN_RELATIVE_LIGHT, SEARCHED_BANDS
from .bundles import nonnegative_fit

ROUNDS = 8


def bilinear_gain(
    pixels: np.ndarray, spectra: np.ndarray, variability: np.ndarray, noise: np.ndarray
) -> float:
    """The gain of Fan's model, or 0 if the image gives too little evidence for one.

    Outside the span of the spectra, the pixels are regressed on the bilinear term. Generalised
    least squares keeps variability, and whatever else the model lacks, from passing for it.
    """
    step = len(noise) // max(SEARCHED_BANDS) + 1
    pixels, spectra, variability, noise = (
        x[..., ::step] for x in (pixels, spectra, variability, noise)
    )
    P, L = spectra.shape
    if L <= P + 1:
        return 0.0
    slopes = variability.reshape(-1, L) / noise
    variance, axes = np.linalg.eigh(slopes.T @ slopes / (2 * P) + np.eye(L))
    whitening = axes / np.sqrt(variance) / noise[:, None]
    white = torch.tensor(spectra @ whitening)
    outside = whitening @ np.linalg.qr(white.numpy().T, mode="complete")[0][:, P:]

    gain, term, seen = 0.0, np.zeros_like(pixels), pixels @ outside
    for _ in range(ROUNDS):
        weights = nonnegative_fit(torch.tensor((pixels - gain * term) @ whitening), white, 100)
        term = bilinear_term(weights.numpy(), spectra)
        regressor = term @ outside
        power, axes = principal_axes(seen - gain * regressor)
        x, y = (rows @ axes / np.sqrt(power.clip(1)) for rows in (regressor, seen))
        gain = float((x * y).sum() / ((x * x).sum() + 1e-12))
        if gain <= 0:
            return 0.0
    evidence = _entropy(seen) - _entropy(seen - gain * regressor)
    return gain if _is_clear(evidence, len(pixels)) else 0.0


def bilinear_term(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """light × Σ_{j<k} aⱼ aₖ mⱼ ⊙ mₖ, from (N, P) weights light × a."""
    light = weights.sum(1, keepdims=True).clip(MIN_RELATIVE_LIGHT)
    return ((weights @ spectra) ** 2 - weights**2 @ spectra**2) / (2 * light)


def is_bent(pixels: np.ndarray, spectra: np.ndarray, noise: np.ndarray) -> bool:
    """Whether the pixels depart from the span of fixed spectra as a curved response makes them."""
    white, unmix = spectra / noise, np.linalg.pinv(spectra / noise)
    weights = (pixels / noise @ unmix).clip(0)
    light = weights.sum(1, keepdims=True).clip(MIN_RELATIVE_LIGHT)
    bend = (weights @ spectra) ** 2 / light - weights @ spectra**2
    x, y = (rows / noise - rows / noise @ unmix @ white for rows in (bend, pixels))
    x, y = (rows - weights @ np.linalg.lstsq(weights, rows)[0] for rows in (x, y))
    evidence = (x * y).sum() ** 2 / (2 * len(pixels) * (x * x).sum() + 1e-12)
    return _is_clear(evidence, len(pixels))


def _is_clear(evidence: float, n_pixels: int) -> bool:
    """Whether a gain in nats for each pixel suffices, after Schwarz's penalty for one parameter."""
    return bool(evidence - np.log(n_pixels) / (2 * n_pixels) > MIN_BILINEAR_REGRESSION)


def _entropy(residual: np.ndarray) -> float:
    """Nats for each pixel beyond those of the noise, under a Gaussian."""
    return float(np.log(principal_axes(residual)[0].clip(1)).sum() / 2)
