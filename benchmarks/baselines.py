"""Classical unmixing with known spectra, vectorised over the pixels.

Each method takes a cube (y, x, band) and spectra (endmember, band), and returns abundances.
"""

import numpy as np


def fcls(cube: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Fully constrained least squares: abundances are nonnegative and sum to 1."""
    return simplex_minimum(spectra @ spectra.T, cube @ spectra.T)


def scaled_ls(cube: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Nonnegative least squares, whose sum is taken for the pixel's brightness."""
    weights = nonnegative_minimum(spectra @ spectra.T, cube @ spectra.T) + 1e-12
    return weights / weights.sum(-1, keepdims=True)


def elmm(
    cube: np.ndarray,
    spectra: np.ndarray,
    *,
    closeness: float = 0.5,
    variation: float = 0.015,
    smoothness: float = 0.05,
    rounds: int = 20,
) -> np.ndarray:
    """The extended linear mixing model (Drumetz et al. 2016), by alternating minimisation of

    ½‖y − aS‖² + ½ closeness ‖S − ψ·spectra‖² + variation ‖∇a‖₁ + ½ smoothness ‖∇ψ‖²

    over each pixel's abundances a, spectra S and scale factors ψ, from scaled least squares.
    """
    abundance = scaled_ls(cube, spectra)
    mixture = abundance @ spectra
    brightness = np.vecdot(cube, mixture) / np.vecdot(mixture, mixture)
    scales = np.broadcast_to(brightness[..., None], abundance.shape)
    for _ in range(rounds):
        local = elmm_spectra(cube, abundance, scales[..., None] * spectra, closeness).clip(0)
        scales = elmm_scales(local, spectra, smoothness / closeness)
        abundance = elmm_abundance(cube, local, abundance, variation)
    return abundance


def elmm_spectra(cube, abundance, scaled, closeness: float) -> np.ndarray:
    """Each pixel's spectra: the scaled ones, each with its share of the residual."""
    residual = cube[..., None, :] - abundance[..., None, :] @ scaled
    share = abundance / (closeness + (abundance**2).sum(-1, keepdims=True))
    return scaled + share[..., None] * residual


def elmm_scales(local, spectra, smoothness: float) -> np.ndarray:
    """Smooth maps of scale factors. With periodic borders, the system is diagonal under the FFT."""
    rows, columns = (4 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2 for n in local.shape[:2])
    diagonal = (spectra**2).sum(-1) + smoothness * np.add.outer(rows, columns)[..., None]
    transformed = np.fft.fft2(np.vecdot(local, spectra), axes=(0, 1))
    return np.fft.ifft2(transformed / diagonal, axes=(0, 1)).real


def elmm_abundance(cube, local, abundance, variation: float, steps: int = 15) -> np.ndarray:
    """FCLS with total variation, by Chambolle and Pock's primal-dual steps of sizes 1 and ⅛."""
    gram = local @ local.mT + np.eye(abundance.shape[-1])
    target = np.vecdot(local, cube[..., None, :])
    duals, ahead = np.zeros((2, *abundance.shape)), abundance
    for _ in range(steps):
        gradient = np.stack([np.roll(ahead, -1, axis) - ahead for axis in (0, 1)])
        duals = (duals + gradient / 8).clip(-variation, variation)
        divergence = sum(dual - np.roll(dual, 1, axis) for axis, dual in enumerate(duals))
        update = simplex_minimum(gram, target + abundance + divergence, guess=abundance > 0)
        abundance, ahead = update, 2 * update - abundance
    return abundance


def simplex_minimum(gram, target, guess=True) -> np.ndarray:
    """As `nonnegative_minimum`, with a heavy penalty on a sum other than 1."""
    penalty = 1e4 * gram.max()
    weights = nonnegative_minimum(gram + penalty, target + penalty, guess)
    return weights / weights.sum(-1, keepdims=True)


def nonnegative_minimum(gram, target, guess=True) -> np.ndarray:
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
