"""The most likely simplex, for scenes whose spectra don't vary. It needs no pure pixel.

A pixel's weights b = light × abundance have a Gaussian likelihood, and a Dirichlet prior that
is a product over the materials. Integrating b out, one material at a time, gives the evidence.
Its maximum is a minimum-volume simplex whose trade between volume and stray pixels is set by
the noise and the prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..thresholds import MIN_CONCENTRATION

LOWEST, HIGHEST, PER_UNIT = -6, 10, 10  # the table of `_face_table`, in sds from a face


class Simplex(NamedTuple):
    spectra: Tensor  # (P, D)
    light: float = 0.05  # sd of the illumination
    gain: float = 0.0  # of the bilinear term
    concentration: float = 0.55
    evidence: float = -np.inf  # per pixel
    squared_residual: float = np.inf  # per pixel, in units of the noise
    weights: Tensor = torch.empty(0)  # (N, P) least-squares b
    weight_sd: Tensor = torch.empty(0)  # (P,)


def fit_simplex(
    pixels: Tensor, guess: Simplex, products: Tensor | None = None, evaluations: int = 80
) -> Simplex:
    """Improve `guess` on (N, D) pixels with unit noise.

    `products` (D, D, D) multiplies two spectra band by band, and turns the bilinear term on.
    """
    step = 0.3 * (pixels.std(0) + 1)

    def evaluate(free: Tensor) -> tuple[Tensor, Simplex]:
        spectra = guess.spectra + step * free[3:].view_as(guess.spectra)
        light = 1e-3 + 0.5 * free[0].sigmoid()
        concentration = MIN_CONCENTRATION + (1 - MIN_CONCENTRATION) * free[1].sigmoid()
        pairs = None if products is None else free[2] * _pairs(spectra, products)
        evidence, squared_residual, *weights = _evidence(
            pixels, spectra, light, concentration, pairs
        )
        numbers = (
            value.item() for value in (light, free[2], concentration, evidence, squared_residual)
        )
        return evidence, Simplex(spectra.detach(), *numbers, *weights)  # type: ignore[arg-type]

    first = np.zeros(3 + guess.spectra.numel())
    first[[0, 2]] = np.log(np.clip(guess.light, 0.02, 0.3) / 0.5), guess.gain
    return evaluate(_maximise(lambda free: evaluate(free)[0], first, evaluations))[1]


def likeliest_corners(weights: Tensor, covariance: Tensor, learned: Tensor) -> Tensor:
    """The (P, P) corners, as weights, for pixels whose weights each have their own covariance."""
    P = weights.shape[1]

    def corners(free: Tensor) -> Tensor:
        move = 0.02 * free[1:].float().view(P, P)
        return torch.eye(P) + learned * (move - move.mean(1, keepdim=True))

    def evidence(free: Tensor) -> Tensor:
        alpha = MIN_CONCENTRATION + (1 - MIN_CONCENTRATION) * free[0].sigmoid()
        turn = torch.linalg.inv(corners(free))
        inside = _log_inside(weights @ turn, turn.T @ covariance @ turn, alpha)
        return inside.mean() + turn.logdet() + (P * alpha).lgamma() - P * alpha.lgamma()

    return corners(_maximise(evidence, np.zeros(1 + P * P), 40))


def _maximise(evidence: Callable[[Tensor], Tensor], first: np.ndarray, evaluations: int) -> Tensor:
    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        free = torch.tensor(values, requires_grad=True)
        value = evidence(free)
        gradient = torch.autograd.grad(-value, free)[0].numpy()
        finite = np.isfinite(gradient).all() and value.isfinite()
        return (-value.item(), gradient) if finite else (1e10, np.zeros_like(values))

    options = {"maxfun": evaluations, "ftol": 3e-6, "maxcor": 30}
    return torch.tensor(minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x)


def _pairs(spectra: Tensor, products: Tensor) -> Tensor:
    """(P, P, D) products of two different spectra."""
    pairs = torch.einsum("id,je,def->ijf", spectra, spectra, products)
    return pairs * (1 - torch.eye(len(spectra)))[..., None]


def _evidence(
    pixels: Tensor, spectra: Tensor, light: Tensor, concentration: Tensor, pairs: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    n_endmembers = len(spectra)
    ridge = light**-2 + 1e-2 * torch.eye(n_endmembers)  # Σb = 1 ± light
    precision = spectra @ spectra.T + ridge
    covariance = torch.linalg.inv(precision)
    weights = (pixels @ spectra.T + light**-2) @ covariance
    residual = pixels - weights @ spectra
    if pairs is not None:
        for steps_left in range(3, -1, -1):  # Gauss-Newton; the last step carries the gradient
            with torch.set_grad_enabled(steps_left == 0):
                _, pull, gram = _bilinear(pixels, weights, spectra, pairs)
                pull = pull + (1 - weights.sum(1, keepdim=True)) / light**2
                if steps_left:
                    step = torch.linalg.solve(gram + ridge, pull)
                else:
                    covariance = torch.linalg.inv(gram + ridge)
                    step = (covariance * pull[:, None]).sum(-1)
                weights = weights + step.clamp(-0.3, 0.3)
        residual, _, gram = _bilinear(pixels, weights, spectra, pairs)
        precision = gram + ridge
    total, squared_residual = weights.sum(1), residual.square().sum(1)
    gaussian = (
        -0.5 * (squared_residual + ((total - 1) / light) ** 2 + precision.logdet()) - light.log()
    )
    mass = n_endmembers * concentration
    dirichlet = mass.lgamma() - n_endmembers * concentration.lgamma()
    dirichlet = dirichlet - (mass - 1) * total.clamp(min=0.05).log()
    inside = _log_inside(weights.float(), covariance.float(), concentration)
    sd = covariance.detach().diagonal(0, -2, -1).reshape(-1, n_endmembers).mean(0).sqrt()
    return (gaussian + dirichlet + inside).mean(), squared_residual.mean(), weights.detach(), sd


def _bilinear(
    pixels: Tensor, weights: Tensor, spectra: Tensor, pairs: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The bilinear model's residual r, with J r and J Jᵀ for its slopes J along the weights."""
    b = weights.T.contiguous()  # a pixel is a column, as torch is slow along short rows
    slopes = torch.addmm(spectra.reshape(-1, 1), pairs.flatten(1).T, b).unflatten(0, spectra.shape)
    residual = torch.addmm(pixels.T, spectra.T, b, alpha=-0.5) - (b[:, None] * slopes).sum(0) / 2
    by_pixel = slopes.permute(2, 0, 1).contiguous()
    return residual.T, (slopes * residual).sum(1).T, by_pixel @ by_pixel.mT


def _log_inside(mean: Tensor, covariance: Tensor, concentration: Tensor) -> Tensor:
    """log E[∏ bₖ^(α−1); b > 0] for Gaussian b, by assumed density filtering."""
    table, power = _face_table(concentration), concentration.float() - 1
    covariance = covariance.expand(len(mean), -1, -1)
    total = torch.zeros(len(mean))
    for _ in range(mean.shape[1]):
        sd = covariance[:, 0, 0].clamp(min=1e-10).sqrt()
        depth = (mean[:, 0] / sd).nan_to_num()
        place = ((depth - LOWEST) * PER_UNIT).clamp(0, len(table) - 1.001)
        row = place.long()
        log_mass, push, squeeze = table[row].lerp(table[row + 1], (place - row)[:, None]).T
        # Far outside, the penalty grows only linearly, so that a stray pixel can't rule the fit.
        tails = power * (depth.clamp(min=HIGHEST) / HIGHEST).log() - 6 * (LOWEST - depth).relu()
        total = total + log_mass + power * sd.log() + tails
        link = covariance[:, 1:, 0] / sd[:, None]
        mean = mean[:, 1:] + push[:, None] * link
        covariance = covariance[:, 1:, 1:] - (squeeze[:, None] * link)[..., None] * link[:, None]
    return total


def _face_table(concentration: Tensor) -> Tensor:
    """For u^(α−1) N(u; t, 1) on u > 0: its log mass, its mean − t, and 1 − its variance."""
    depth = torch.linspace(LOWEST, HIGHEST, (HIGHEST - LOWEST) * PER_UNIT + 1).double()
    edges = torch.linspace(1e-30, 4, 121).double() ** 2
    mass = (edges**concentration).diff() / concentration
    centre = (edges ** (concentration + 1)).diff() / (concentration + 1) / mass
    cells = mass.log() - 0.5 * (depth[:, None] - centre) ** 2 - 0.5 * np.log(2 * np.pi)
    share = cells.softmax(-1)
    mean = share @ centre
    columns = cells.logsumexp(-1), mean - depth, 1 - (share @ centre**2 - mean**2)
    return torch.stack(columns, -1).float()
