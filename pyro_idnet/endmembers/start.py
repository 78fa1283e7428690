"""The warm start: first estimates of everything that the parts learn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from ..sampling import Sample
from ..settings import Settings
from .bundles import nearest_in_angle, nonnegative_fit
from .search import best_vca, fixed_spectra, varying_spectra
from .simplex import LEAST_CONCENTRATION, LEAST_LIGHT, Simplex
from .subspace import Subspace, principal_axes, signal_subspace

WIDE_GAP = 0.2  # between the distribution functions of the abundances and of their prior


@dataclass(frozen=True)
class Start:
    """What each part's `setup` is given, in the units of the cube."""

    spectra: Tensor  # (P, L)
    variability: Tensor  # (P, H, L) change of each spectrum for one sd of z; H is 0 for none
    doubt: Tensor  # (R, P, L) errors of the spectra that more pixels would not cure, one sd each
    known: Tensor  # whether the spectra are the user's, and so are not learned
    concentration: Tensor  # (P,) of a Dirichlet that fits the abundances
    light: Tensor  # sd of the log illumination; 0 for none
    gain: Tensor  # of the bilinear term; 0 for none
    noise: Tensor  # (L,) sd of each band
    discrepancy: Tensor  # sd of the model's own error along each of `axes`; 0 for none
    peak: Tensor  # about the largest value in the image
    centre: Tensor  # (L,) the mean pixel
    axes: Tensor  # (D, L) principal components, each one sd of the image long
    projection: Tensor  # (L, D) takes pixel − centre to its place along them


class Bundle(NamedTuple):
    spectra: np.ndarray  # (N, L)
    light_variance: float | None = None
    impurity: np.ndarray | None = None  # (P,) the sd of each material's trace in them


def find_start(
    sample: Sample,
    count: int,
    settings: Settings,
    seed: int,
    given: list[np.ndarray] | None = None,
    role: str = "library",
) -> tuple[Start, list[np.ndarray]]:
    """The start, and each material's bundle of pure spectra; no bundles where spectra are fixed.

    `given` spectra are the bundles of a "library" or of "tuples", or centres to pick "around".
    """
    pixels, nearby = sample.pixels.astype(float), sample.around.astype(float)
    subspace, rng = signal_subspace(pixels), np.random.default_rng(seed)
    if given is not None and role != "around":
        bundles = [Bundle(spectra) for spectra in given]
        return _from_bundles(pixels, subspace, bundles, settings, role == "library"), given

    if given is not None:
        members = nearest_in_angle(
            pixels, np.stack([g.mean(0) for g in given]), settings.bundle_size
        )
    elif not settings.search:
        members = nearest_in_angle(
            pixels, best_vca(pixels, count, settings.starts, rng), settings.bundle_size
        )
    elif simplex := fixed_spectra(
        pixels, subspace, count, settings.starts, settings.nonlinear, rng
    ):
        return _from_simplex(pixels, subspace, simplex, settings), []
    else:
        members = varying_spectra(pixels, nearby, subspace.noise, count, settings.starts, rng)
    if given is None:
        members.sort(key=lambda rows: -pixels[rows].mean())
    bundles = [Bundle(pixels[rows]) for rows in members]
    if settings.clean_bundles:
        unmix = np.linalg.pinv(np.stack([bundle.spectra.mean(0) for bundle in bundles]))
        bundles = [
            _cleaned(pixels[rows], nearby[rows] @ unmix, k) for k, rows in enumerate(members)
        ]
    return _from_bundles(pixels, subspace, bundles, settings, False), [b.spectra for b in bundles]


def _cleaned(pixels: np.ndarray, nearby: np.ndarray, material: int) -> Bundle:
    """The pixels, less what their neighbours' (N, P) weights predict of them.

    One pixel can't tell its material's variability from shade, or from a trace of another
    material. Neighbours share those two.
    """
    if len(pixels) < 4 * nearby.shape[1]:
        return Bundle(pixels)
    mean, nearby = pixels.mean(0), nearby - nearby.mean(0)
    slopes = np.linalg.lstsq(nearby, pixels - mean, rcond=1e-6)[0]
    smooth = nearby @ slopes
    # Traces are mostly small and now and then large, so the pure spectrum is at their mode.
    mode = 1.5 * np.median(nearby, axis=0)  # it lies beyond the median, seen from the mean
    mode[material] -= mode.sum()
    light = (1 + smooth @ mean / (mean @ mean)).clip(0.2)
    spectra = mean + mode @ slopes + (pixels - mean - smooth) / light[:, None]
    return Bundle(spectra, float(np.log(light).var()), nearby.std(0))


def _from_simplex(
    pixels: np.ndarray, subspace: Subspace, simplex: Simplex, settings: Settings
) -> Start:
    spectra = simplex.spectra.numpy()
    (count, bands), order = spectra.shape, np.argsort(-spectra.mean(1))
    return _start(
        pixels,
        subspace,
        spectra=spectra[order],
        variability=np.zeros((count, 0, bands)),
        doubt=_prior_pull(simplex)[:, order],
        known=False,
        concentration=np.full(count, simplex.concentration),
        light=simplex.light if settings.illumination and simplex.light > LEAST_LIGHT else 0,
        gain=simplex.gain,
        noise=subspace.noise,
        discrepancy=0,
    )


def _from_bundles(
    pixels: np.ndarray, subspace: Subspace, bundles: list[Bundle], settings: Settings, known: bool
) -> Start:
    spectra = np.stack([bundle.spectra.mean(0) for bundle in bundles])
    largest = max(len(bundle.spectra) for bundle in bundles)
    dimensions = min(settings.latent_dim, largest - 1, pixels.shape[1] // 4)
    signal = _main_axes(subspace, len(bundles))
    denoise = (signal / subspace.noise[:, None]) @ (signal.T * subspace.noise)
    variability = np.stack(
        [_spread(b.spectra if known else b.spectra @ denoise, dimensions) for b in bundles]
    )

    weights = nonnegative_fit(torch.tensor(pixels), torch.tensor(spectra), 200).numpy() + 1e-6
    shares = weights / weights.sum(1, keepdims=True)
    mean = shares.mean(0)
    concentration = mean * ((mean * (1 - mean)).sum() / max(shares.var(0).sum(), 1e-6) - 1)
    lights = [b.light_variance for b in bundles if b.light_variance is not None]
    light = np.sqrt(np.mean(lights)) if lights else np.log(weights.sum(1)).std()

    residual = pixels - weights @ spectra
    doubt = _mismatch(spectra, weights, residual) if known else _impurity(spectra, bundles)
    explained = np.concatenate([spectra, *variability])
    if len(explained) < pixels.shape[1] / 2:
        residual -= residual @ np.linalg.pinv(explained, 1e-6) @ explained
    # Where the image shows no more than the materials, the model has no error to allow for.
    inexact = dimensions > 0 and subspace.rank > len(spectra) + 1
    return _start(
        pixels,
        subspace,
        spectra=spectra,
        variability=variability,
        doubt=doubt,
        known=known,
        concentration=concentration.clip(1.2 * LEAST_CONCENTRATION, 1),
        light=np.clip(light, 0.01, 0.5) if settings.illumination else 0,
        gain=0,
        noise=np.maximum(np.sqrt((residual**2).mean(0)), subspace.noise),
        discrepancy=inexact * settings.discrepancy * np.sqrt((pixels**2).sum(1).mean()),
    )


def _spread(bundle: np.ndarray, dimensions: int) -> np.ndarray:
    variance, axes = principal_axes(bundle - bundle.mean(0))
    return (axes * np.sqrt(variance)).T[:dimensions]


def _impurity(spectra: np.ndarray, bundles: list[Bundle]) -> np.ndarray:
    """A bundle's traces of other materials vary, and their mean is unknown by a third as much."""
    sd = np.stack(
        [np.zeros(len(spectra)) if b.impurity is None else b.impurity / 3 for b in bundles]
    )
    return _one_spectrum_each(sd[..., None] * (spectra - spectra[:, None]))


def _prior_pull(simplex: Simplex) -> np.ndarray:
    """A prior that fits the abundances badly can pull each face by about the noise's width."""
    spectra, alpha = simplex.spectra.numpy(), simplex.concentration
    steps = np.linspace(0.1, 0.9, 9)
    found = (simplex.weights.numpy()[..., None] < steps).mean(0)
    gap = np.abs(found - betainc(alpha, (len(spectra) - 1) * alpha, steps)).max()
    beyond_chance = gap - 1 / np.sqrt(len(simplex.weights))
    sd = np.clip(beyond_chance / WIDE_GAP, 0, 1) * simplex.weight_sd.numpy()
    return _one_spectrum_each(sd[:, None] * (spectra - spectra[:, None]))


def _mismatch(spectra: np.ndarray, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """A library's error within its own span is unseen. Take it to be as large as the rest."""
    count = len(spectra)
    seen = np.linalg.solve(weights.T @ weights + np.eye(count), weights.T @ residual)
    span = np.linalg.qr(spectra.T)[0].T
    return _one_spectrum_each(np.linalg.norm(seen, axis=1)[:, None, None] * span / np.sqrt(count))


def _one_spectrum_each(changes: np.ndarray) -> np.ndarray:
    """From (P, J, L) changes of each spectrum to (P·J, P, L) changes of them all."""
    count, _, bands = changes.shape
    directions = np.einsum("kjl,kp->kjpl", changes, np.eye(count)).reshape(-1, count, bands)
    return directions[directions.any((1, 2))]


def _main_axes(subspace: Subspace, count: int) -> np.ndarray:
    return subspace.axes[:, : min(max(20, count + 10), max(subspace.rank, count) + 2)]


def _start(pixels: np.ndarray, subspace: Subspace, **estimates: Any) -> Start:
    axes = _main_axes(subspace, len(estimates["spectra"]))
    sd = (pixels / subspace.noise @ axes).std(0).clip(1)
    estimates |= {
        "peak": np.quantile(np.abs(pixels), 0.9999),
        "centre": pixels.mean(0),
        "axes": (axes * sd).T * subspace.noise,
        "projection": axes / sd / subspace.noise[:, None],
    }
    return Start(
        **{
            name: torch.tensor(np.array(value, np.float32, order="C"))
            for name, value in estimates.items()
        }
    )
