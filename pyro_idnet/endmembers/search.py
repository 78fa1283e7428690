"""The search for the materials: one simplex where spectra are fixed, bundles where they vary."""

import numpy as np
import torch
from torch import Tensor

from ..data.subspace import Subspace, principal_axes
from ..thresholds import (
    MAX_BILINEAR_ENDMEMBERS,
    MAX_EXCESS_RESIDUAL,
    MAX_QUADRATIC_RESIDUAL,
    MAX_SIGNAL_COMPONENTS,
    MIN_BILINEAR_EVIDENCE,
    MIN_LIGHT,
    MIN_MATERIAL_PIXELS,
)
from .bundles import candidates, find_bundles, nonnegative_fit, widest_corners
from .simplex import Simplex, fit_simplex
from .subspace import band_units
from .vca import vca


def best_vca(
    pixels: np.ndarray, n_endmembers: int, starts: int, rng: np.random.Generator
) -> np.ndarray:
    """The spectra of whichever of several runs of VCA fits the image best."""
    pixels = pixels[:10_000]
    guesses = torch.tensor(np.stack([vca(pixels, n_endmembers, rng) for _ in range(starts)]))
    return guesses[_cone_distance(torch.tensor(pixels[:2000]), guesses).argmin()].numpy()


def fixed_spectra(
    pixels: np.ndarray,
    subspace: Subspace,
    n_endmembers: int,
    starts: int,
    bilinear: bool,
    rng: np.random.Generator,
) -> Simplex | None:
    """The simplex, with spectra in the bands, or None if fixed spectra can't explain the image."""
    bilinear = bilinear and n_endmembers <= MAX_BILINEAR_ENDMEMBERS
    with_products = n_endmembers * (n_endmembers + 1) // 2
    if subspace.rank > max(n_endmembers + 1, with_products if bilinear else 0):
        return None
    if subspace.rank > n_endmembers + 1 and not is_curved(pixels, subspace, n_endmembers):
        return None
    dimensions = min(max(n_endmembers, subspace.rank) + bilinear, pixels.shape[1])
    axes, noise = torch.tensor(subspace.axes[:, :dimensions]), torch.tensor(subspace.noise)
    cloud = torch.tensor(pixels) / noise @ axes

    guesses = candidates(cloud, cloud, n_endmembers, max(starts, 2 * n_endmembers), rng)
    leading = guesses[..., :n_endmembers]
    widest = torch.linalg.slogdet(leading / leading.norm(dim=-1, keepdim=True)).logabsdet.argmax()
    few = cloud[: 400 * n_endmembers]
    tried = sorted({int(widest), int(_cone_distance(few, guesses).argmin())})
    trials = [fit_simplex(few, Simplex(guesses[index]), evaluations=15) for index in tried]
    best = max(trials, key=lambda trial: trial.evidence)

    # Bilinear mixing shows as a dimension too many, or passes for illumination.
    products, unit = None, float(np.quantile(pixels, 0.99))  # of the gain
    if bilinear and (subspace.rank > n_endmembers or best.light > MIN_LIGHT):
        products = torch.einsum("ld,le,lf->def", axes * noise[:, None] / unit, axes, axes)
        straight = fit_simplex(few, best, evaluations=20)
        best = fit_simplex(few, straight, products, evaluations=15)
        if best.gain <= 0 or best.evidence < straight.evidence + MIN_BILINEAR_EVIDENCE:
            best, products = straight, None
    if subspace.rank > n_endmembers + 1 and products is None:
        return None
    best = fit_simplex(cloud, best, products)
    if subspace.rank > n_endmembers + 1 and not reaches_noise(best, subspace):
        return None
    return best._replace(spectra=best.spectra @ axes.T * noise, gain=best.gain / unit)


def is_curved(pixels: np.ndarray, subspace: Subspace, n_endmembers: int) -> bool:
    """Whether the weaker components are products of the first P, and not of varying spectra."""
    components = pixels / subspace.noise @ subspace.axes[:, : subspace.rank]
    first = components[:, :n_endmembers] / components[:, :n_endmembers].std(0).clip(1)
    terms = np.hstack([first, (first[:, None] * first[..., None]).reshape(len(first), -1)])
    weaker = components[:, n_endmembers:]
    left = weaker - terms @ np.linalg.lstsq(terms, weaker, rcond=1e-9)[0]
    allowed = MAX_QUADRATIC_RESIDUAL * (weaker**2 - 1).sum() + MAX_EXCESS_RESIDUAL * left.size
    return bool((left**2 - 1).sum() < allowed)


def corner_guesses(
    pixels: np.ndarray, subspace: Subspace, n_endmembers: int, rng: np.random.Generator
) -> Tensor:
    """Up to four sets of P extreme pixels, without most of their noise, the widest first."""
    axes = torch.tensor(subspace.axes[:, : max(subspace.rank, n_endmembers)])
    noise = torch.tensor(subspace.noise)
    cloud = torch.tensor(pixels) / noise @ axes
    guesses = candidates(cloud, cloud, n_endmembers, 8, rng)
    volumes = torch.linalg.slogdet(guesses @ guesses.mT).logabsdet.nan_to_num().numpy()
    widest = np.unique(-volumes.round(3), return_index=True)[1][:4]
    return guesses[widest] @ axes.T * noise


def reaches_noise(simplex: Simplex, subspace: Subspace) -> bool:
    """Whether bilinear mixing leaves little more than noise in the fitted dimensions."""
    P = len(simplex.spectra)
    spare = max(P, subspace.rank) + 1 - P + (simplex.light < MIN_LIGHT)
    return simplex.gain > 0 and simplex.squared_residual < spare * (1 + MAX_EXCESS_RESIDUAL)


def has_pure_corners(pixels: np.ndarray, subspace: Subspace, rng: np.random.Generator) -> bool:
    """Whether one pixel for each component above the noise is enough to mix all the others."""
    cloud = torch.tensor(pixels / subspace.noise @ subspace.axes[:, : subspace.rank])
    guesses = candidates(cloud, cloud, subspace.rank, 12, rng)
    distance = float(_cone_distance(cloud[:1000], guesses, rounds=300).min())
    return distance**2 < subspace.rank


def varying_spectra(
    pixels: np.ndarray,
    around: np.ndarray,
    noise: np.ndarray,
    n_endmembers: int,
    starts: int,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each material the rows of its pure pixels, and (R, P, L) moves to rival spectra."""
    unit = band_units(noise)
    axes = principal_axes(pixels / unit, max(MAX_SIGNAL_COMPONENTS, n_endmembers + 4))[1]
    cloud, nearby = (torch.tensor(rows / unit @ axes).float() for rows in (pixels, around))
    guesses = candidates(cloud, nearby, n_endmembers, starts, rng)
    members, rivals = find_bundles(cloud, nearby, guesses)
    return [np.flatnonzero(mask) for mask in members.numpy()], rivals.numpy() @ pixels


def extreme_pixels(
    pixels: np.ndarray, n_endmembers: int, starts: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each material, the rows at its corner of the widest simplex, where brightness counts."""
    centred = pixels - pixels.mean(0)
    cloud = np.c_[centred @ principal_axes(centred, n_endmembers - 1)[1], np.ones(len(pixels))]
    firsts = (rng.choice(len(cloud), n_endmembers, replace=False) for _ in range(starts))
    tried = (cloud[widest_corners(cloud, list(rows))] for rows in firsts)
    corners = max(tried, key=lambda simplex: abs(np.linalg.det(simplex)))
    return list(np.argsort(-(cloud @ np.linalg.pinv(corners)).T)[:, :MIN_MATERIAL_PIXELS])


def _cone_distance(pixels: Tensor, guesses: Tensor, rounds: int = 40) -> Tensor:
    """The mean distance of the pixels from the cone of each guess."""
    weights = nonnegative_fit(pixels, guesses, rounds)
    return torch.stack(
        [(pixels - w @ g).norm(dim=-1).mean() for w, g in zip(weights, guesses, strict=True)]
    )
