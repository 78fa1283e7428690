"""Priors on the materials' mean spectra."""

import numpy as np
import pyro.distributions as dist
import torch
from pyro import poutine
from scipy.optimize import linear_sum_assignment, minimize
from torch import Tensor

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import MAX_DENSE_NUMBERS, MIN_RELATIVE_NOISE
from .autoguide import AtFirstValues
from .base import SpectraPrior
from .unknown import Unknown, moved, scale_of


class SmoothSpectraPrior(SpectraPrior):
    """A Gaussian process over the wavelengths for each spectrum, with a Matérn 3/2 covariance.

    It is centred on a library's spectrum where there is one, and otherwise on the image's mean
    value. Noisy bands then borrow from their neighbours. Without wavelengths, the bands are taken
    to be evenly spaced.

    Args:
        length: How far a spectrum stays alike, as a share of the range of wavelengths.
        sd: How far it may lie from its centre, as a share of the image's peak value.

    Example:
        >>> net = idn.IDNet(3, spectra_prior=idn.parts.SmoothSpectraPrior(length=0.1))
    """

    centre: Tensor
    factor: Tensor

    def __init__(self, length: float = 0.2, sd: float = 0.2) -> None:
        super().__init__()
        if not (length > 0 and sd > 0):
            raise InputError("A smooth prior needs a length and an sd above 0.")
        self.length, self.sd = length, sd

    def setup(self, start: Start) -> None:
        super().setup(start)
        place = start.positions.double()
        gap = 3**0.5 * (place[:, None] - place).abs() / (place.max() - place.min()) / self.length
        rough = MIN_RELATIVE_NOISE**2 * torch.eye(len(place))  # which keeps float32 accurate
        factor = torch.linalg.cholesky(self.sd**2 * (1 + gap) * (-gap).exp() + rough)
        centre = start.spectra.where(start.learned[:, None] == 0, start.centre.mean())
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("factor", start.peak * factor.float(), persistent=False)

    def forward(self) -> dist.TorchDistribution:
        return dist.MultivariateNormal(self.centre, scale_tril=self.factor).to_event(1)


def first_prior(part: SpectraPrior, start: Start) -> dist.TorchDistribution:
    """The part's distribution, with any latents of its own at their first values."""
    if start.spectra.numel() > MAX_DENSE_NUMBERS:
        raise InputError(
            f"The spectra hold {start.spectra.numel():,} numbers, and a prior of your own may tie "
            f"{MAX_DENSE_NUMBERS:,} together. Drop or average some bands."
        )
    part.setup(start)
    with poutine.block(), AtFirstValues():
        prior = part()
    if prior.shape() != start.spectra.shape or prior.batch_shape or prior.support.is_discrete:
        raise InputError(
            f"The spectra's prior has the batch shape {tuple(prior.batch_shape)} and the event "
            f"shape {tuple(prior.event_shape)}. Give a continuous one whose event is all the "
            f"{tuple(start.spectra.shape)} numbers, by calling .to_event() on it."
        )
    return moved(prior, Tensor.detach)  # type: ignore[no-any-return]


def spectra_site(part: SpectraPrior, start: Start, held: bool) -> Unknown:
    """The mean spectra's site, begun at the mode of the prior times what the start's pixels say."""
    prior, sd = first_prior(part, start), start.noise / 4
    onto, (middle, width) = torch.distributions.biject_to(prior.support), scale_of(prior)
    free = onto.inv(start.spectra)
    free = free.where(free.isfinite(), middle)
    slope = (onto(free + width / 100) - onto(free)).abs() / (width / 100)
    step = (sd / slope).minimum(width)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        change = torch.tensor(x, dtype=torch.float32, requires_grad=True)
        spectra = onto(free + step * change.view_as(free))
        value = ((spectra - start.spectra) / sd).square().sum() / 2 - prior.log_prob(spectra)
        return value.item(), torch.autograd.grad(value, change)[0].double().numpy()

    with torch.enable_grad():
        best = minimize(cost, np.zeros(free.numel()), jac=True, method="L-BFGS-B").x
    first = onto(free + step * torch.tensor(best).to(free).view_as(free))
    return Unknown("spectra", prior, first, step, held)


@torch.no_grad()
def likeliest_order(part: SpectraPrior, start: Start) -> list[int]:
    """Spectra from the image come in any order, and the prior may say which is which."""
    prior, P = first_prior(part, start), len(start.spectra)
    onto = torch.distributions.biject_to(prior.support)
    centre, free = scale_of(prior)[0], onto.inv(start.spectra)
    in_row = torch.eye(P, dtype=torch.bool)[:, None, :, None]
    tried = free.where(free.isfinite(), centre)[:, None].where(in_row, centre)
    cost = -prior.log_prob(onto(tried)).double().nan_to_num(-1e30, neginf=-1e30).numpy()
    rows, order = linear_sum_assignment(cost)
    return order.tolist() if cost[rows, order].sum() < cost.trace() - 1 else list(range(P))
