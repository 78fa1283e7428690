"""The start with a library: its classes' shapes, and first guesses at how the image differs."""

import numpy as np

from ..data.sampling import Sample
from ..data.subspace import band_noise
from ..settings import Settings
from ..thresholds import (
    BLENDS,
    FIRST_GAP_RANGE,
    LIGHT_RANGE,
    MAX_CODES,
    MAX_EXCESS_RESIDUAL,
    MIN_BANDS_PER_SHAPE,
    MIN_CONCENTRATION,
    MIN_RELATIVE_NOISE,
    TRIAL_PIXELS,
)
from .bilinear import bilinear_gain, bilinear_term
from .bundles import exact_nonnegative_fit
from .gap import baseline_shapes, gap_shapes, residual_shapes, smooth_curves
from .library import Library, is_shade
from .mismatch import baselines
from .start import Start, assemble, dirichlet_moments
from .subspace import least_noise, spread


def start_from_library(
    sample: Sample,
    library: Library,
    positions: np.ndarray,
    settings: Settings,
    seed: int,
    measured_noise: float = 0.0,
) -> Start:
    """`positions` are the bands' wavelengths, or else their numbers. Dates measure the noise."""
    image = sample.pixels.astype(float)
    under = baselines(library.bundles, image, positions) if settings.library_gap else 0 * image
    pixels = image - under
    rng, bands = np.random.default_rng(seed), pixels.shape[1]
    bundles = [_at_most(BLENDS, bundle, rng) for bundle in library.bundles.values()]
    spectra, P = np.stack([bundle.mean(0) for bundle in bundles]), len(bundles)
    sizes = np.array([len(bundle) for bundle in bundles])
    H = min(settings.library_dim, sizes.max() - 1, bands, MAX_CODES // P)
    variability = np.stack([spread(bundle, H) for bundle in bundles])

    shade, subspace = is_shade(spectra), sample.subspace
    spare = bands - (~shade).sum() * (H + 1)  # dimensions that the model can't reach
    telling = spare >= P * H  # whether they are enough for a residual to show the gap
    noise, few = subspace.noise, bands < MIN_BANDS_PER_SHAPE * P
    if few:  # Without spare dimensions, the weakest component holds some signal too.
        weakest = least_noise(pixels)
        noise = np.minimum(noise, np.clip(measured_noise, weakest / (1 if telling else 2), weakest))
    lit = spectra[~shade], variability[~shade]
    gain = bilinear_gain(pixels, *lit, noise) if settings.nonlinear else 0

    # What the model can make of each member: the rest of it then counts in the gap.
    shown = [
        mean + (_at_most(BLENDS // P, b, rng) - mean) @ np.linalg.pinv(W, 1e-4) @ W
        for b, mean, W in zip(bundles, spectra, variability, strict=True)
    ]
    some = pixels[:TRIAL_PIXELS]
    weights, residual = _least_squares(some, shown, noise)
    for _ in range(4 if gain else 0):
        linear = some - gain * bilinear_term(weights, spectra)
        weights, residual = _least_squares(linear, shown, noise)
    if (
        telling
        and np.linalg.norm(noise)
        > (1 + MAX_EXCESS_RESIDUAL) * np.linalg.norm(residual) / len(some) ** 0.5
    ):
        # A few pixels can't show their own noise, but what the library leaves of them can.
        noise = band_noise(residual).clip(MIN_RELATIVE_NOISE * np.sqrt((pixels**2).mean()))
    shapes = np.zeros((0, bands))
    if telling or not few:
        shapes, noise = residual_shapes(residual, noise)

    light = weights[:, ~shade].sum(1).clip(1e-3)
    if shade.any():  # It stands for the light, and is what the other materials leave.
        weights[:, shade] = (1 - light).clip(0)[:, None] / shade.sum()
    members, level = np.concatenate(bundles), np.median(np.log(light))
    # With as many materials as bands, only the sum of the weights can show a gap.
    seen = np.linalg.norm(shapes) / np.linalg.norm(pixels.mean(0)) if spare else abs(level)
    seen = float(np.clip(seen if telling else np.inf, *FIRST_GAP_RANGE))
    gap = gap_shapes(pixels, members, positions, shapes, seen)
    may_correct = settings.library_gap and settings.shared_error and not library.found.any()
    is_off = seen > min(FIRST_GAP_RANGE)
    if under.any():
        gap["baseline"] = baseline_shapes(under)
    return assemble(
        image,
        subspace,
        spectra=spectra,
        variability=variability,
        systematic_error=library.systematic_error,
        known=True,
        concentration=np.full(P, _concentration(weights)),
        light=np.log(light).std().clip(*LIGHT_RANGE) * (settings.illumination and not shade.any()),
        gain=gain,
        noise=noise,
        discrepancy=0,
        members=members,
        classes=np.repeat(np.arange(P), sizes),
        found=library.found,
        level=level,
        shift=[library.shift] if library.shift else [],
        gap=gap if settings.library_gap else {},
        correction=seen * smooth_curves(positions) if may_correct and is_off else [],
    )


def _at_most(size: int, bundle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return bundle if len(bundle) <= size else rng.choice(bundle, size, replace=False)


def _least_squares(
    pixels: np.ndarray, bundles: list[np.ndarray], noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's (N, P) summed non-negative weights over all the members, and the residual."""
    members = np.concatenate(bundles)
    weights = exact_nonnegative_fit(pixels / noise, members / noise)
    firsts = np.cumsum([0, *map(len, bundles[:-1])])
    return np.add.reduceat(weights, firsts, axis=1), pixels - weights @ members


def _concentration(weights: np.ndarray) -> float:
    """One α for all: least squares confuses classes too much to say which is rare."""
    mean, total = dirichlet_moments(weights + 1e-6)
    return float(np.clip(total / len(mean), MIN_CONCENTRATION, 1))
