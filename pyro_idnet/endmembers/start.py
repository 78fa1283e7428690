"""The warm start: first estimates of everything that the parts learn."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..sampling import Sample
from ..settings import Settings
from .bundles import nearest_in_angle, nonnegative_fit
from .search import best_vca, fixed_spectra, varying_spectra
from .simplex import LEAST_CONCENTRATION, Simplex
from .subspace import Subspace, principal_axes, signal_subspace

LEAST_LIGHT = 0.004  # less illumination than this is none


@dataclass(frozen=True)
class Start:
    """What each part's `setup` is given, in the units of the cube."""

    spectra: Tensor  # (P, L)
    variability: Tensor  # (P, H, L) change of each spectrum for one sd of z; H is 0 for none
    noise: Tensor  # (L,) sd of each band
    concentration: Tensor  # (P,) of a Dirichlet that fits the abundances
    light: Tensor  # sd of the log illumination; 0 for none
    gain: Tensor  # of the bilinear term; 0 for none
    peak: Tensor  # about the largest value in the image
    centre: Tensor  # (L,) the mean pixel
    axes: Tensor  # (D, L) principal components, each one sd of the image long
    projection: Tensor  # (L, D) takes pixel − centre to its place along them
    known: Tensor  # whether the spectra are the user's, and so are not learned


def find_start(
    sample: Sample,
    count: int,
    settings: Settings,
    rng: np.random.Generator,
    library: list[np.ndarray] | None = None,
    around: np.ndarray | None = None,
) -> tuple[Start, list[np.ndarray]]:
    """The start, and each material's bundle of pure spectra; no bundles where spectra are fixed."""
    pixels = sample.pixels.astype(float)
    subspace = signal_subspace(pixels)
    bundles = library or []
    if library is None and (around is not None or not settings.search):
        centres = best_vca(pixels, count, settings.starts, rng) if around is None else around
        bundles = nearest_in_angle(pixels, centres, settings.bundle_size)
    elif library is None:
        simplex = fixed_spectra(pixels, subspace, count, settings.starts, settings.nonlinear, rng)
        if simplex is not None:
            return _from_simplex(pixels, subspace, simplex), []
        nearby = sample.around.astype(float)
        bundles = varying_spectra(pixels, nearby, subspace.noise, count, settings.starts, rng)
        bundles.sort(key=lambda bundle: -bundle.mean())
    return _from_bundles(pixels, subspace, bundles, settings, known=library is not None), bundles


def _from_simplex(pixels: np.ndarray, subspace: Subspace, simplex: Simplex) -> Start:
    spectra = simplex.spectra.numpy()
    spectra = spectra[np.argsort(-spectra.mean(1))]
    count, bands = spectra.shape
    return _start(
        pixels,
        subspace,
        spectra=spectra,
        variability=np.zeros((count, 0, bands)),
        noise=subspace.noise,
        concentration=np.full(count, simplex.concentration),
        light=simplex.light if simplex.light > LEAST_LIGHT else 0,
        gain=simplex.gain,
        known=False,
    )


def _from_bundles(
    pixels: np.ndarray,
    subspace: Subspace,
    bundles: list[np.ndarray],
    settings: Settings,
    known: bool,
) -> Start:
    signal = subspace.axes[:, : max(subspace.rank, len(bundles))]
    denoise = np.eye(len(signal)) if known else (signal / subspace.noise[:, None]) @ (signal.T * subspace.noise)
    spectra = np.stack([bundle.mean(0) for bundle in bundles])
    dimensions = min(settings.latent_dim, max(map(len, bundles)) - 1, pixels.shape[1] // 4)
    variability = np.stack([_spread(bundle @ denoise, dimensions) for bundle in bundles])

    weights = nonnegative_fit(torch.tensor(pixels), torch.tensor(spectra), 200).numpy() + 1e-6
    light = weights.sum(1)
    shares = weights / light[:, None]
    mean = shares.mean(0)
    total = (mean * (1 - mean)).sum() / max(shares.var(0).sum(), 1e-6) - 1

    residual = pixels - weights @ spectra
    explained = np.concatenate([spectra, *variability])
    if len(explained) < pixels.shape[1] / 2:
        residual -= residual @ np.linalg.pinv(explained, 1e-6) @ explained
    bilinear = ((weights @ spectra) ** 2 - weights**2 @ spectra**2) / 2
    return _start(
        pixels,
        subspace,
        spectra=spectra,
        variability=variability,
        noise=np.maximum(np.sqrt((residual**2).mean(0)), subspace.noise),
        concentration=(mean * total).clip(1.2 * LEAST_CONCENTRATION, 1),
        light=np.clip(np.log(light).std(), 0.01, 0.5),
        gain=_bilinear_gain(residual, bilinear, explained) if settings.nonlinear else 0,
        known=known,
    )


def _spread(bundle: np.ndarray, dimensions: int) -> np.ndarray:
    variance, axes = principal_axes(bundle - bundle.mean(0))
    return (axes * np.sqrt(variance)).T[:dimensions]


def _bilinear_gain(residual: np.ndarray, term: np.ndarray, explained: np.ndarray) -> float:
    """The gain of the bilinear term, if it explains some of what variability can't."""
    term = term - term @ np.linalg.pinv(explained, 1e-6) @ explained
    overlap, size = (term * residual).sum(), (term**2).sum() + 1e-300
    print("GAIN", overlap / size, overlap**2 / size / (residual**2).sum())
    return overlap / size if overlap > 0 and overlap**2 / size > 0.002 * (residual**2).sum() else 0


def _start(pixels: np.ndarray, subspace: Subspace, **estimates: np.ndarray | float) -> Start:
    dimensions = min(max(20, len(estimates["spectra"]) + 10), subspace.rank + 4, *pixels.shape)  # type: ignore[arg-type]
    axes = subspace.axes[:, :dimensions]
    sd = (pixels / subspace.noise @ axes).std(0).clip(1)
    estimates |= {
        "peak": np.quantile(np.abs(pixels), 0.9999),
        "centre": pixels.mean(0),
        "axes": (axes * sd).T * subspace.noise,
        "projection": axes / sd / subspace.noise[:, None],
    }
    return Start(**{name: torch.tensor(value, dtype=torch.float32).contiguous() for name, value in estimates.items()})
