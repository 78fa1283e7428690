"""The model of labels, in two modules: which are wrong, and what the others say of the discrepancy.

The second is cut off from the first. A plot that is likelier wrong than right is left out of it.
"""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..parts.discrepancy import Clues, Discrepancy
from ..parts.sites import Values


class Plots(NamedTuple):
    """A polygon is one plot: its label is of its mean, and its pixels share their own error."""

    x: Clues
    labels: Tensor  # (N, P), NaN where unknown

    def rows(self, which: Tensor | slice) -> "Plots":
        return Plots(self.x.rows(which), self.labels[which])

    def then(self, others: "Plots") -> "Plots":
        x = Clues(*map(torch.cat, zip(self.x, others.x, strict=True)))
        return Plots(x, torch.cat([self.labels, others.labels]))


def wrong_label_model(discrepancy: Discrepancy, log_right: Tensor, log_wrong: Tensor) -> None:
    """From each of N labels' log density if it is right, given the others, and if it is wrong."""
    rate = pyro.sample("wrong_rate", discrepancy.wrong_rate())
    with pyro.plate("plots", len(log_right), dim=-1):
        wrong = pyro.sample("label_wrong", dist.Bernoulli(rate))
        pyro.factor("label", torch.where(wrong > 0, log_wrong, log_right))


def label_model(discrepancy: Discrepancy, plots: Plots, pure: Plots, label_sd: float) -> None:
    """p(θ) p(plots' labels | pure samples, θ), with a, f and ε integrated out.

    The `pure` samples were picked for being so. They inform f, and say nothing of θ.
    """
    theta = discrepancy() | discrepancy.pure_sample_errors()
    residual, root = residuals(discrepancy, theta, plots, pure, label_sd)
    n, known = len(pure.labels), plots.labels.T.isfinite()
    white = torch.linalg.solve_triangular(root[:, :n, :n], residual[:, :n, None], upper=False)
    taught = (root[:, n:, :n] @ white)[..., 0]
    likelihood = dist.MultivariateNormal(taught, scale_tril=root[:, n:, n:], validate_args=False)
    # Where a label gives every material, the last follows from the rest.
    repeated = known.all(0).sum() / known.sum().clamp(min=1)
    with poutine.scale(scale=1 - float(repeated)):
        pyro.sample("label", likelihood.to_event(1), obs=residual[:, n:])


def residuals(
    discrepancy: Discrepancy, theta: Values, plots: Plots, pure: Plots, label_sd: float
) -> tuple[Tensor, Tensor]:
    """(P, N) labels less their prior mean, pure samples first, and the root of their covariance."""
    (x, labels), n = pure.then(plots), len(pure.labels)
    own = own_variance(discrepancy, theta, x, label_sd)
    covariance = discrepancy.kernel(theta, x, x) + torch.diag_embed(own.T)
    covariance[:, :n, :n] += discrepancy.pure_sample_kernel(theta, *pure)
    # An unknown label gets a standard normal of its own, which says nothing of θ.
    known, alone = labels.T.isfinite(), torch.eye(len(labels), device=labels.device)
    covariance = covariance.where(known[:, :, None] & known[:, None], alone)
    return (labels.nan_to_num() - discrepancy.mean(theta, x)).T * known, torch.linalg.cholesky(
        covariance
    )


def own_variance(discrepancy: Discrepancy, theta: Values, x: Clues, label_sd: float) -> Tensor:
    """(N, P) of what a label shares with no other."""
    carried = discrepancy.carried(theta) * x.sd
    return carried**2 + discrepancy.scatter(theta, x) ** 2 + label_sd**2
