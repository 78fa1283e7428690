"""The model of labelled pixels: p(θ) p(labels | y, θ), with a, f and ε integrated out."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..parts.discrepancy import Clues, Discrepancy


def label_model(
    discrepancy: Discrepancy, x: Clues, labels: Tensor, label_sd: float, weight: float = 1.0
) -> None:
    """(N, P) labels are u and an error of their own. NaN stands where one is not known."""
    theta = discrepancy()
    variance = (discrepancy.carried(theta) * x.sd) ** 2 + discrepancy.scatter(theta, x) ** 2
    covariance = discrepancy.kernel(theta, x, x) + torch.diag_embed(variance.T + label_sd**2)
    mean, known = discrepancy.mean(theta, x).T, labels.T.isfinite()

    # An unknown label gets a standard normal of its own, which says nothing of θ.
    alone = torch.eye(len(labels), device=labels.device)
    covariance = covariance.where(known[:, :, None] & known[:, None], alone)
    likelihood = dist.MultivariateNormal(mean * known, covariance).to_event(1)
    # Where a label gives every material, the last follows from the rest.
    repeated = known.all(0).sum() / known.sum().clamp(min=1)
    with poutine.scale(scale=weight * (1 - float(repeated))):
        pyro.sample("label", likelihood, obs=labels.T.nan_to_num())
