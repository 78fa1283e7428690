"""How each pixel's estimate moves with the errors that the whole scene shares."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.gap import apparent
from ..program.guides import guide_for


class Reported(NamedTuple):
    """The (N, P) fractions that results give, as mean + κ (a − m) + others' errors."""

    mean: Tensor  # with labels, before it is moved to the simplex
    variance: Tensor
    kappa: Tensor | float
    loadings: Tensor  # (R, N, P) on independent standard normals that all pixels share


def leading_errors(parts: Parts, most: int) -> Tensor:
    """The directions of the spectra's error that move abundances most, with the rest mixed in."""
    directions = parts.shared_error.directions
    if len(directions) <= most:
        return directions
    moves = (directions @ torch.linalg.pinv(parts.spectra(parts.typical()))).flatten(1)
    ranked = torch.linalg.svd(moves).U.T @ directions.flatten(1)
    coin = torch.randint(2, (most, len(ranked) - most), generator=torch.Generator().manual_seed(0))
    rest = (2 * coin - 1).to(ranked) @ ranked[most:] / most**0.5
    return (ranked[:most] + rest).unflatten(1, directions.shape[1:])


def reported(parts: Parts, y: Tensor, mean: Tensor, variance: Tensor, errors: Tensor) -> Reported:
    """From the moments of a. Each of the spectra's `errors` costs a pass of the encoder."""
    if (survey := parts.survey).on:
        u = survey.forecast(survey.describe(y, mean, variance))
        kappa = survey.discrepancy.carried(survey.theta.values()).to(mean)
        return Reported(
            u.mean.to(mean), u.variance.to(mean), kappa, u.basis.permute(2, 1, 0).to(mean)
        )
    guide = guide_for(parts)
    moved = [guide.moments(y, error)[0] for error in errors]
    if parts.brightness.on:
        steps = parts.brightness.sd * torch.eye(parts.n_endmembers).to(mean)
        moved += [mean + (apparent(mean, s.exp()) - apparent(mean, (-s).exp())) / 2 for s in steps]
    return Reported(mean, variance, 1.0, torch.stack([mean, *moved])[1:] - mean)
