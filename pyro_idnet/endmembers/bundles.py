"""Bundles: for each material, the pixels that hold little else."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment, nnls
from torch import Tensor
from torch.nn.functional import normalize

from ..thresholds import (
    FULL_NEIGHBOUR_CORRELATION,
    MAX_RELATIVE_RESIDUAL,
    MAX_RIVAL_SHARE,
    MIN_MATERIAL_PIXELS,
    MIN_PURITY,
    MIN_RELATIVE_PURITY,
    MIN_WHOLE_SHARE,
    PIXELS_PER_BUNDLE_MEMBER,
    SPATIAL_WEIGHT,
)
from .archetypes import archetypes
from .vca import extreme_rows


def nonnegative_fit(pixels: Tensor, spectra: Tensor, rounds: int = 40) -> Tensor:
    """Non-negative least squares by ADMM: (..., N, P) weights for (..., P, D) spectra."""
    gram = spectra @ spectra.mT
    extremes = torch.linalg.eigvalsh(gram)[..., [0, -1]]
    rho = 0.5 * extremes.clamp(min=1e-6 * extremes[..., 1:]).prod(-1).sqrt()[..., None, None]
    inverse = torch.linalg.inv(gram + rho * torch.eye(gram.shape[-1]))
    target, inverse = inverse @ spectra @ pixels.T, rho * inverse
    weights = torch.zeros_like(target)
    for _ in range(rounds):
        weights = target + inverse @ weights.abs() + weights.clamp(max=0)
    return weights.clamp(min=0).mT


def exact_nonnegative_fit(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Non-negative weights by SciPy, pixel by pixel, for spectra too many or too alike for ADMM."""
    basis, design = np.linalg.qr(spectra.T)
    design = np.ascontiguousarray(design)
    return np.stack([nnls(design, y, maxiter=30 * len(spectra))[0] for y in pixels @ basis])


def cone_distances(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Each pixel's distance from the non-negative mixtures of the spectra."""
    return np.linalg.norm(pixels - exact_nonnegative_fit(pixels, spectra) @ spectra, axis=1)


def candidates(
    pixels: Tensor, around: Tensor, n_endmembers: int, starts: int, rng: np.random.Generator
) -> Tensor:
    """Many guesses (G, P, D) at the spectra, from VCA and N-FINDR, with and without smoothing."""
    guesses = []
    weight = SPATIAL_WEIGHT * spatial_autocorrelation(pixels, around)
    for cloud in pixels, pixels.lerp(around, weight):
        leading = cloud[:, :n_endmembers].double().numpy()
        for start in range(-(-starts // 2)):
            corners = extreme_rows(leading, rng, projective=start % 2 == 0)
            guesses.append(cloud[widest_corners(leading, corners) if start % 3 == 0 else corners])
    return torch.stack(guesses)


def widest_corners(cloud: np.ndarray, corners: list[int]) -> list[int]:
    """N-FINDR: swap each corner for the pixel that gives the largest volume."""
    for index in list(range(len(corners))) * 3:
        corners[index] = int(np.abs(cloud @ np.linalg.pinv(cloud[corners])[:, index]).argmax())
    return corners


def spatial_autocorrelation(pixels: Tensor, around: Tensor) -> float:
    """How far neighbours can speak for a pixel: 1 in smooth maps, 0 in random ones."""
    centre = pixels.mean(0)
    correlation = torch.cosine_similarity((pixels - centre).ravel(), (around - centre).ravel(), 0)
    return float((correlation / FULL_NEIGHBOUR_CORRELATION).clamp(0, 1))


def refine(pixels: Tensor, around: Tensor, spectra: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Lloyd's iteration: move each spectrum to the mean of its pure pixels.

    Also gives those, as a (..., P, N) mask. A pixel's own spectrum would pick the extremes of each
    material's variability. Its neighbours have no such bias, and so count for more.
    """
    weight = SPATIAL_WEIGHT * spatial_autocorrelation(pixels, around)
    fewest = max(MIN_MATERIAL_PIXELS, len(pixels) // PIXELS_PER_BUNDLE_MEMBER)
    both = torch.cat([pixels, around])
    for _ in range(rounds):
        shares = normalize(nonnegative_fit(both, normalize(spectra, dim=-1)), p=1, dim=-1).mT
        own, nearby = shares.chunk(2, -1)
        purity = own.lerp(nearby, weight)
        ranked = purity.topk(min(fewest, len(pixels))).values
        # A rare material has fewer pure pixels than `fewest`: don't dilute it.
        bar = ranked[..., -1:].maximum(MIN_RELATIVE_PURITY * ranked[..., :1])
        members = purity >= bar.clamp(max=MIN_PURITY)
        spectra = members.float() @ pixels / members.sum(-1, keepdim=True)
    return spectra, members


def find_bundles(pixels: Tensor, around: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
    """The (P, N) mask of the bundles that explain the image best, and how their rivals differ.

    A rival is another start that fits about as well. Its (P, N) weights on the pixels give its
    spectra less the best start's, times the root of its share, by volume and by fit.
    """
    starts = torch.cat([archetypes(pixels[:1500], guesses.shape[1]), guesses])
    spectra, members = refine(pixels, around, starts, rounds=6)
    spectra, guesses = normalize(spectra, dim=-1), normalize(guesses, dim=-1)
    residual, of_guesses = _relative_residual(pixels, spectra), _relative_residual(pixels, guesses)
    if of_guesses.min() < MAX_RIVAL_SHARE * residual.min():
        # A few pure samples lie far beyond the mixtures, and any more in a bundle would dilute it.
        weights = nonnegative_fit(pixels, guesses[of_guesses.argmin()], 200)
        purity = normalize(weights, p=1, dim=-1).T
        return purity >= MIN_WHOLE_SHARE * purity.amax(1, keepdim=True), members[:0].float()
    # Two shades of one material can fit as well as two materials do. They span less volume.
    volume = torch.linalg.slogdet(spectra @ spectra.mT).logabsdet.clamp(min=-1e4)
    # But a guess that merges two common materials to gain an odd one must fit nearly as well.
    common = (members.sum(-1) > len(pixels) // PIXELS_PER_BUNDLE_MEMBER).sum(-1)
    slack = torch.where(common < common[residual.argmin()], 0.25, 1.0)
    margin = MAX_RELATIVE_RESIDUAL**slack * residual.min() - residual
    close = margin >= 0
    best, means = torch.where(close, volume, -torch.inf).argmax(), normalize(members.float(), 1, -1)
    rivals = []
    for own, mean in zip(spectra[close], means[close], strict=True):
        order = linear_sum_assignment(spectra[best] @ own.T, maximize=True)[1]
        lengths = (means[best] @ pixels).norm(dim=1) / (mean[order] @ pixels).norm(dim=1)
        rivals.append(lengths[:, None] * mean[order] - means[best])
    shares = (volume + margin.clamp(min=1e-30).log())[close].softmax(0)[:, None, None]
    return refine(pixels, around, spectra[best], rounds=12)[1], shares.sqrt() * torch.stack(rivals)


def _relative_residual(pixels: Tensor, spectra: Tensor) -> Tensor:
    residual = (pixels - nonnegative_fit(pixels, spectra) @ spectra).norm(dim=-1)
    return (residual / pixels.norm(dim=-1).sqrt()).mean(-1)


def nearest_in_angle(pixels: np.ndarray, spectra: np.ndarray, size: int) -> list[np.ndarray]:
    """The paper's bundles: the rows at the smallest angle from each spectrum."""
    cosine = spectra @ (pixels / np.linalg.norm(pixels, axis=1, keepdims=True)).T
    size = min(size, max(1, len(pixels) // len(spectra)))
    return list(np.argsort(-cosine)[:, :size])
