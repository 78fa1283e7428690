"""A posterior with the labels' module, which `program/fitted.py` states."""

import torch
from torch import Tensor

from ..inference.moments import batch_size
from ..parts.sites import Values
from ..parts.survey import Forecast, nearest_fractions, opposed
from .base import Estimate, Posterior, Wrapper, closed
from .forecasts import Forecasts
from .scene import SceneErrors


class Surveyed(Wrapper):
    surveyed = True

    def __init__(self, inner: Posterior) -> None:
        super().__init__(inner)
        self.forecasts = Forecasts(self.parts.survey)

    def sample(self, data: Tensor, valid: Tensor, scene: Values, draws: int) -> Tensor:
        """Labels are cut off from the abundances. The model makes the fractions from these."""
        return self.inner.sample(data, valid, scene, draws)

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        a, survey, step = (
            self.inner.estimate(data, valid),
            self.parts.survey,
            batch_size(self.parts),
        )
        batches = (slice(first, first + step) for first in range(0, len(data), step))
        given = self.parts.split(data)[0], a.guess, a.guess_variance
        forecasts = (self.forecasts.moments(survey, *(x[rows] for x in given)) for rows in batches)
        mean, variance = (torch.cat(column).to(a.mean) for column in zip(*forecasts, strict=True))
        kappa = survey.discrepancy.carried(survey.theta.values()).to(a.mean)
        return a._replace(
            mean=mean + kappa * (a.mean - a.guess),
            variance=variance + kappa**2 * (a.variance - a.guess_variance),
            carried=kappa**2 * a.carried,
            averaged=kappa**2 * a.averaged,
        )

    def covariance(self, data: Tensor, estimate: Estimate) -> Tensor:
        """What is not carried from the abundances, one material gains and all the others lose."""
        carried = (estimate.carried - estimate.averaged).clamp(min=0)
        sd = (estimate.variance - carried).clamp(min=0).sqrt()
        trades = opposed(torch.eye(sd.shape[1]).to(sd), -1) * sd[:, None]
        inner = self.inner.covariance(data, estimate._replace(variance=carried))
        return closed(inner + trades.mT @ trades, estimate.variance)

    def loadings(self, data: Tensor, estimate: Estimate, errors: SceneErrors) -> Tensor:
        """The labels have shown what the mixing model's shared errors do. Their own remain."""
        return self._forecast(data, estimate).basis.permute(2, 1, 0).to(estimate.mean)

    def joint_loadings(self, data: Tensor, estimate: Estimate, errors: SceneErrors) -> Tensor:
        """Each material has normals of its own, and what one gains by them the others lose."""
        loadings = self.loadings(data, estimate, errors)
        trades = opposed(torch.eye(loadings.shape[-1]).to(loadings), -1)
        return (trades[:, None, None] * loadings).flatten(0, 1)

    def fractions(self, mean: Tensor, variance: Tensor) -> Tensor:
        return nearest_fractions(mean, variance)

    def _forecast(self, data: Tensor, estimate: Estimate) -> Forecast:
        """From the encoder's moments, as it was for the labels."""
        survey = self.parts.survey
        y = self.parts.split(data)[0]
        return survey.forecast(survey.describe(y, estimate.guess, estimate.guess_variance))
