"""Three mixing models that give each pixel spectra of its own: PLMM, ELMM and GLMM.

Each takes a cube (y, x, band) and first spectra (endmember, band), and starts from scaled least
squares. It minimises its cost in one block of unknowns at a time, and yields its estimate after
every round, without end. In the costs, a pixel y has abundances a on the simplex and spectra S ≥ 0,
M are the scene's spectra, and ∇ takes the differences between neighbours, with the borders joined.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import fft

from baselines import Estimate, nonnegative_minimum, scaled_ls, simplex_minimum

DARKEST = 1e-4  # A scale factor can't be fitted where its spectrum is 0.
ABUNDANCE_STEPS = 4  # in a round


def plmm(
    cube: np.ndarray, spectra: np.ndarray, *, closeness: float, smoothness: float, tightness: float
) -> Iterator[Estimate]:
    """The perturbed linear mixing model (Thouvenin, Dobigeon and Tourneret 2016). Its cost is

    ½‖y − aS‖² + ½ closeness ‖S − M‖² + ½ smoothness ‖∇a‖² + ½ tightness Σ ‖Mᵢ − Mⱼ‖²,

    for each pixel and each pair i < j. Its blocks are a, the perturbations S − M, and M ≥ 0.
    """
    spectra, count = spectra.clip(DARKEST), len(spectra)
    abundance = scaled_ls(cube, spectra)
    mutual = tightness * cube[..., 0].size * (count * np.eye(count) - 1)
    while True:
        local = pixel_spectra(cube, abundance, spectra, closeness)
        abundance = smooth_abundance(cube, local, abundance, smoothness)
        # M may fall until it, or some pixel's S, reaches 0.
        floor = spectra - np.minimum(spectra, local.min((0, 1)))
        rows = abundance.reshape(-1, count)
        residual = (cube - mixture(abundance, local)).reshape(len(rows), -1)
        gram = rows.T @ rows + mutual
        target = rows.T @ residual + rows.T @ rows @ spectra - gram @ floor
        moved = floor + nonnegative_minimum(gram, target.T).T
        local += (moved - spectra).astype(local.dtype)
        spectra = moved
        yield Estimate(abundance, spectra, local)


def scaled_model(
    cube: np.ndarray,
    spectra: np.ndarray,
    *,
    closeness: float,
    variation: float,
    smoothness: float,
    by_band: bool,
) -> Iterator[Estimate]:
    """The extended linear mixing model (Drumetz et al. 2016), or with `by_band` the generalised one
    (Imbiriba, Borsoi and Bermudez 2018). Their cost is

    ½‖y − aS‖² + ½ closeness ‖S − ψM‖² + variation ‖∇a‖₁ + ½ smoothness ‖∇ψ‖²,

    and their blocks are S, ψ and a. A pixel has a scale factor ψ for each endmember, or with
    `by_band` for each endmember and band.
    """
    spectra = spectra.clip(DARKEST)
    abundance = scaled_ls(cube, spectra)
    mixed, spectra = abundance @ spectra, spectra.astype(cube.dtype)
    scales = (np.vecdot(cube, mixed) / np.vecdot(mixed, mixed)).astype(cube.dtype)[..., None, None]
    duals = np.zeros((2, *abundance.shape))
    while True:
        local = pixel_spectra(cube, abundance, scales * spectra, closeness)
        scales = smooth_scales(local, spectra, smoothness / closeness, by_band)
        abundance, duals = piecewise_abundance(cube, local, abundance, duals, variation)
        yield Estimate(abundance, spectra * scales.mean((0, 1), dtype=float), local, scales)


elmm = partial(scaled_model, by_band=False)
glmm = partial(scaled_model, by_band=True)


def mixture(abundance: np.ndarray, local: np.ndarray) -> np.ndarray:
    return (abundance[..., None, :].astype(local.dtype) @ local)[..., 0, :]


def pixel_spectra(
    cube: np.ndarray, abundance: np.ndarray, centre: np.ndarray, closeness: float
) -> np.ndarray:
    """The S ≥ 0 that minimises ‖y − aS‖² + closeness ‖S − centre‖² in each pixel.

    In each band it is max(0, centre + a·pull), where closeness × pull is the residual.
    """
    abundance, centre = abundance.astype(cube.dtype), centre.astype(cube.dtype, copy=False)
    pull = (cube - mixture(abundance, centre)) / (closeness + (abundance**2).sum(-1, keepdims=True))
    local = abundance[..., None] * pull[..., None, :]
    local += centre
    y, x, band = np.nonzero(local.min(-2) < 0)
    shares, found = abundance[y, x], local[y, x, :, band]
    centre = np.broadcast_to(centre, local.shape)[y, x, :, band]
    free = np.ones(found.shape, bool)
    while (free & (found < 0)).any():  # The pull only falls, so what reaches 0 stays there.
        free &= found >= 0
        residual = cube[y, x, band] - np.vecdot(shares * free, centre)
        pull = residual / (closeness + np.vecdot(shares * free, shares))
        found = free * (centre + shares * pull[:, None])
    local[y, x, :, band] = found
    return local


def smooth_scales(
    local: np.ndarray, spectra: np.ndarray, smoothness: float, by_band: bool
) -> np.ndarray:
    """The ψ that minimises ‖S − ψM‖² + smoothness ‖∇ψ‖², whose system the FFT makes diagonal."""
    if by_band:
        target, power = local * spectra, spectra**2
    else:
        target, power = np.vecdot(local, spectra)[..., None], np.vecdot(spectra, spectra)[:, None]
    shape = local.shape[:2]
    waves = np.add.outer(
        *(4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])))
    )
    transformed = fft.rfft2(target, axes=(0, 1))
    transformed /= power + (smoothness * waves[..., None, None]).astype(local.dtype)
    return fft.irfft2(transformed, shape, axes=(0, 1))


def smooth_abundance(
    cube: np.ndarray, local: np.ndarray, abundance: np.ndarray, smoothness: float
) -> np.ndarray:
    """Steps down ½‖y − aS‖² + ½ smoothness ‖∇a‖², each to the minimum of a bound on it."""
    gram, target = _normal_equations(cube, local, damping := 8 * smoothness)
    for _ in range(ABUNDANCE_STEPS):
        pulled = target + damping * abundance + smoothness * _divergence(_gradient(abundance))
        abundance = simplex_minimum(gram, pulled, guess=abundance > 0)
    return abundance


def piecewise_abundance(
    cube: np.ndarray, local: np.ndarray, abundance: np.ndarray, duals: np.ndarray, variation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Chambolle and Pock's steps on ½‖y − aS‖² + variation ‖∇a‖₁, and the duals to go on from."""
    dual_step = 4 * variation
    gram, target = _normal_equations(cube, local, damping := 8 * dual_step)
    for _ in range(ABUNDANCE_STEPS):
        pulled = target + damping * abundance + _divergence(duals)
        update = simplex_minimum(gram, pulled, guess=abundance > 0)
        duals = (duals + dual_step * _gradient(2 * update - abundance)).clip(-variation, variation)
        abundance = update
    return abundance, duals


def _normal_equations(
    cube: np.ndarray, local: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray]:
    gram = local @ local.mT + damping * np.eye(local.shape[-2])
    return gram, np.vecdot(local, cube[..., None, :]).astype(float)


def _gradient(maps: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(maps, -1, axis) - maps for axis in (0, 1)])


def _divergence(field: np.ndarray) -> np.ndarray:
    return sum(part - np.roll(part, 1, axis) for axis, part in enumerate(field))
