"""From plots to the discrepancy's posterior: a closed form for f, averaged over draws of θ."""

import torch
from torch import Tensor

from ..errors import TrainingError
from ..parts.discrepancy import Clues, Discrepancy
from ..parts.sites import Values
from ..parts.survey import Survey
from ..program.labels import Plots, own_variance
from ..thresholds import ANCHORS, LABEL_BATCH
from .hyperparameters import Hyperparameters
from .wrong_labels import among_plots


def learn(survey: Survey, plots: Plots, pure: Plots, others: Clues, label_sd: float) -> Tensor:
    """Condition the survey on plots in random order, and give the chance that each is wrong.

    `pure` are samples of the library, and `others` are pixels without labels.
    """
    try:
        posterior = Hyperparameters(survey.discrepancy, pure, label_sd)
        wrong = _screened(posterior, plots)
        right = plots.rows(_trusted(wrong))
        # More plots than a batch leave so little of f open that θ's own doubt adds nothing.
        pairs = 8 if len(right.labels) <= LABEL_BATCH else 0
        condition(survey, posterior.draws(right, pairs), right, pure, others, label_sd)
    except torch.linalg.LinAlgError:
        raise TrainingError(
            "The labels' covariance is not positive definite. Raise label_sd, or check the "
            "kernel of your own label_discrepancy."
        ) from None
    return wrong


def _screened(posterior: Hyperparameters, plots: Plots) -> Tensor:
    """θ and the wrong labels in turn, from θ's prior, which no wrong label has widened."""

    def judged(trusted: Tensor) -> Tensor:
        given = posterior.theta(), plots, posterior.pure, posterior.label_sd
        return among_plots(posterior.discrepancy, *given, trusted)

    # Wrong labels hide each other, so the first θ does without any that are in the least doubt.
    wrong = judged(torch.ones_like(plots.labels[:, 0], dtype=torch.bool))
    wrong = (wrong > max(0.02, float(wrong.median()))).double()
    for _ in range(3):
        batch = _trusted(wrong).nonzero()[:LABEL_BATCH, 0]
        posterior.fit(plots.rows(batch))
        wrong = judged(_trusted(wrong))
        if torch.equal(batch, _trusted(wrong).nonzero()[:LABEL_BATCH, 0]):
            break
    return wrong


def _trusted(wrong: Tensor) -> Tensor:
    """If every label looks wrong, the model is."""
    return (wrong < 0.5) | (wrong >= 0.5).all()


@torch.no_grad()
def condition(
    survey: Survey, draws: list[Values], plots: Plots, pure: Plots, others: Clues, label_sd: float
) -> None:
    """The mean and covariance of f over the draws of θ, on the features of θ's mean."""
    discrepancy, known = survey.discrepancy, plots.then(pure).x
    theta = {name: torch.stack([draw[name] for draw in draws]).mean(0) for name in draws[0]}
    size = min(max(len(known.mean), min(ANCHORS)), max(ANCHORS))
    anchors = Clues(*(torch.cat(pair)[:size].clone() for pair in zip(known, others, strict=True)))
    anchors = _enough(discrepancy, theta, anchors, label_sd)
    whitening = _inverse_root(_prior(discrepancy, theta, anchors))
    survey.anchors.hold(anchors._asdict())
    locs, covariance = [], torch.zeros_like(whitening)
    for draw in draws:
        prior = _prior(discrepancy, draw, anchors)
        survey.theta.hold(draw)
        survey.hold({"whitening": _inverse_root(prior)})
        loc, root = _weights(survey, plots, pure, label_sd)
        turn = whitening.mT @ torch.linalg.cholesky(prior)
        apart = discrepancy.mean(draw, anchors) - discrepancy.mean(theta, anchors)
        locs.append(turn @ loc + whitening.mT @ apart.T[..., None])
        covariance += (root := turn @ root) @ root.mT / len(draws)
    each = torch.cat(locs, -1)
    spread = each - each.mean(-1, keepdim=True)
    root = torch.linalg.cholesky(covariance + spread @ spread.mT / len(draws))
    survey.theta.hold(theta)
    survey.hold({"whitening": whitening, "loc": each.mean(-1), "root": root})


def _enough(discrepancy: Discrepancy, theta: Values, anchors: Clues, label_sd: float) -> Clues:
    """The first of them, if those hold all of f that a label could show."""
    root = torch.linalg.cholesky(_prior(discrepancy, theta, anchors))
    own = own_variance(discrepancy, theta, anchors, label_sd).T
    left_out = root.square().flip(-1).cumsum(-1).flip(-1) / own[..., None]  # by the anchors before
    for size in range(min(ANCHORS) // 2, len(anchors.mean) - 16, 16):
        if left_out[:, size:, size].mean() < 0.03:
            return Clues(*(x[:size].clone() for x in anchors))
    return anchors


def _weights(survey: Survey, plots: Plots, pure: Plots, label_sd: float) -> tuple[Tensor, Tensor]:
    """Exact while every plot is an anchor. Beyond, it is Snelson and Ghahramani's FITC."""
    discrepancy, theta = survey.discrepancy, survey.theta.values()
    precision = torch.eye(survey.whitening.shape[-1]).to(survey.whitening)
    pull = torch.zeros_like(survey.whitening[..., :1])
    batches = (plots.rows(slice(n, n + 1024)) for n in range(0, len(plots.labels), 1024))
    for some in pure, *batches:
        features, left_out = survey.features(some.x)
        own = own_variance(discrepancy, theta, some.x, label_sd).T
        if some is pure:  # which are alike, and so share what the features leave out too
            shared = discrepancy.kernel(theta, pure.x, pure.x) - features @ features.mT
            shared = shared + discrepancy.pure_sample_kernel(theta, *pure)
            weighted = torch.linalg.solve(torch.diag_embed(own) + shared, features).mT
        else:
            weight = theta.get("temper", 1.0) * some.labels.T.isfinite()
            weighted = features.mT * (weight / (own + left_out.T))[:, None]
        residual = (some.labels - discrepancy.mean(theta, some.x)).nan_to_num()
        precision, pull = precision + weighted @ features, pull + weighted @ residual.T[..., None]
    root = _inverse_root(precision)
    return root @ (root.mT @ pull), root


def _prior(discrepancy: Discrepancy, theta: Values, anchors: Clues) -> Tensor:
    prior = discrepancy.kernel(theta, anchors, anchors)
    return prior + 1e-6 * torch.diag_embed(prior.diagonal(0, 1, 2))  # for anchors that are alike


def _inverse_root(matrix: Tensor) -> Tensor:
    """R, such that R Rᵀ is the inverse of the matrix."""
    identity = torch.eye(matrix.shape[-1]).to(matrix)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrix).mT, identity, upper=True)
