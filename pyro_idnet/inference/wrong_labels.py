"""The chance that each label is wrong."""

import numpy as np
import torch
from pyro import poutine
from scipy.spatial.distance import cdist
from torch import Tensor

from ..parts.discrepancy import Discrepancy
from ..parts.sites import Values
from ..program import traces
from ..program.labels import Plots, own_variance, residuals, wrong_label_model
from ..thresholds import BLENDS, LABEL_BATCH


@torch.no_grad()
def chances(discrepancy: Discrepancy, log_right: Tensor, log_wrong: Tensor) -> Tensor:
    """p(label_wrong) of N labels, with the rate of wrong ones summed out over a grid."""
    rate = torch.linspace(-9, 2, 56, dtype=torch.float64)[:, None].sigmoid()
    values = {"wrong_rate": rate, "label_wrong": torch.arange(2.0).double()[:, None, None]}
    model = poutine.trace(poutine.condition(wrong_label_model, values))
    trace = model.get_trace(discrepancy, log_right.cpu(), log_wrong.cpu())
    log = {site["name"]: traces.log_prob(site) for site in traces.sites(trace)}
    each = log["label_wrong"] + log["label"]  # (2, rate, N)
    of_rate = log["wrong_rate"] + (rate * (1 - rate)).log() + each.logsumexp(0).sum(1, keepdim=True)
    return (of_rate.softmax(0) * each.softmax(0)[1]).sum(0).to(log_right.device)


@torch.no_grad()
def among_plots(
    discrepancy: Discrepancy,
    theta: Values,
    plots: Plots,
    pure: Plots,
    label_sd: float,
    trusted: Tensor,
) -> Tensor:
    """Each plot is judged by the trusted others, which are chosen anew until they stay the same."""
    log_wrong = discrepancy.log_wrong(plots.labels)
    for _ in range(4 if len(trusted) <= LABEL_BATCH else 2):
        error, variance = left_out(discrepancy, theta, plots, pure, label_sd, trusted)
        wrong = chances(discrepancy, discrepancy.log_right(error, variance), log_wrong)
        if (trusted == (trusted := wrong < 0.5)).all():
            break
    return wrong


def left_out(
    discrepancy: Discrepancy,
    theta: Values,
    plots: Plots,
    pure: Plots,
    label_sd: float,
    trusted: Tensor,
) -> tuple[Tensor, Tensor]:
    """(N, P) errors and variances of each label, as forecast from a batch of trusted others."""
    batch, n = trusted.nonzero()[:LABEL_BATCH, 0], len(pure.labels)
    residual, root = residuals(discrepancy, theta, plots.rows(batch), pure, label_sd)
    (seen, labels), precision = pure.then(plots.rows(batch)), torch.cholesky_inverse(root)
    weights, found = precision @ residual[..., None], []
    for first in range(0, len(trusted), 1024):
        x, given = plots.rows(slice(first, first + 1024))
        k = discrepancy.kernel(theta, x, seen) * labels.T.isfinite()[:, None]
        prior = discrepancy.prior_variance(theta, x) + own_variance(discrepancy, theta, x, label_sd)
        error = given - discrepancy.mean(theta, x) - (k @ weights)[..., 0].T
        found.append(torch.stack([error, prior - (k @ precision * k).sum(-1).T]))
    error, variance = torch.cat(found, 1)
    # The batch's own are left out in closed form (Rasmussen and Williams 2006, section 5.4.2).
    variance[batch] = 1 / precision.diagonal(0, 1, 2).T[n:]
    error[batch] = weights[:, n:, 0].T * variance[batch]
    return error.where(plots.labels.isfinite(), torch.nan), variance.clamp(min=label_sd**2)


def among_pure_points(
    discrepancy: Discrepancy,
    pixels: np.ndarray,
    classes: np.ndarray,
    plots: np.ndarray,
    library: list[np.ndarray],
) -> np.ndarray:
    """A point is suspect if it is far nearer to another class than to the rest of its own.

    `library` has each class's known spectra, which may be none. Two wrong points may be alike, so
    the distance to a class is the third shortest.
    """
    distance = np.full((len(pixels), len(library)), np.nan)
    firsts = np.unique(plots, return_index=True)[1]
    for k, members in enumerate(library):
        own = np.sort(firsts[classes[firsts] == k])[:BLENDS]
        to_points = np.where(plots[:, None] == plots[own], np.nan, angles(pixels, pixels[own]))
        nearest = np.sort(np.hstack([angles(pixels, members[:BLENDS]), to_points]))[:, :3]
        distance[:, k] = np.fmax.reduce(nearest, 1, initial=np.nan)
    log = discrepancy.log_alike(torch.tensor(distance).clamp(min=1e-6)).nan_to_num(-np.inf)
    is_own = torch.tensor(classes[:, None] == np.arange(len(library)))
    right = log[is_own]
    wrong = log.masked_fill(is_own, -np.inf).logsumexp(1) - np.log(max(len(library) - 1, 1))
    # Without a second plot of its class, or without a rival class, nothing tells.
    evidence = (wrong - right).nan_to_num(0, 0, 0).numpy()
    plot = np.unique(plots, return_inverse=True)[1]
    mean = torch.tensor(np.bincount(plot, evidence) / np.bincount(plot))
    return chances(discrepancy, 0 * mean, mean).numpy()[plot]


def angles(pixels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As chords between spectra of unit length, so that neither light nor units count."""
    units = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-30) for x in (pixels, others))
    return cdist(*units)
