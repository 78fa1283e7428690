"""A posterior with the modules of time, which `program/series.py` states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..data.blocks import has_data
from ..data.clouds import brightness, is_passing
from ..inference.calibration import Calibrated
from ..inference.moments import batch_size, summarise
from ..inference.readings import Habits, Readings, Scatter, as_places
from ..inference.response import Response
from ..inference.smoother import along, smooth
from ..program.traces import BATCH_VALUES
from .base import Estimate, Posterior


class Course(NamedTuple):
    """The moments of N places' fractions on T dates, each (T, C, N)."""

    mean: Tensor  # with labels, before it is moved to the simplex
    variance: Tensor  # from the noise, and from not knowing the pace and the breaks
    spread: Tensor  # the second of those
    error_sd: Tensor  # of the error that the place keeps
    pull_sd: Tensor  # with its sign, of the error in the prior's pull, which all places share
    residual: Tensor  # the reading less the mean, or 0 where there is none
    noise: Tensor  # the variance of a reading, or 0
    p_break: Tensor  # (T, N)

    def kept_variance(self, weights: Tensor, P: int) -> Tensor:
        """(C, N) of the error that a place keeps, in a sum over its dates with (T,) weights.

        It cancels in a change as far as the place holds the same materials on both dates.
        """
        held = normalize(self.mean[:, :P].relu(), dim=1) * weights.to(self.mean)[:, None, None]
        return sum((self.error_sd * held[:, k, None]).sum(0) ** 2 for k in range(P))  # type: ignore[return-value]


class Reader:
    """Gives each date's readings, from its calibrated pixels.

    The model can't explain a pixel whose χ² passes the `limit`. Nor can it one that is much
    brighter or darker than on the dates around, and that takes a change of light to match.
    """

    def __init__(self, posterior: Posterior, limit: float, calibrated: Calibrated | None) -> None:
        self.posterior, self.limit, self.calibrated = posterior, limit, calibrated
        self.overcast: list[int] = []  # dates of which no pixel counts

    def rows(self, pixels: np.ndarray, date: int) -> Tensor:
        """As the model takes them, on the typical date."""
        parts = self.posterior.parts
        data = parts.rows(pixels)
        y, rest = data.split([parts.bands, data.shape[1] - parts.bands], 1)
        y = y if self.calibrated is None else self.calibrated(y, date)
        return torch.cat([y, rest], 1) if rest.numel() else y

    def of_dates(self, blocks: Sequence[np.ndarray], there: np.ndarray, first: int = 0) -> Tensor:
        """The rows of each date's pixels that are `there`, one date after another."""
        dates = enumerate(zip(blocks, there, strict=True), first)
        return torch.cat([self.rows(x[own], date) for date, (x, own) in dates if own.any()])

    @torch.no_grad()
    def __call__(self, blocks: Sequence[np.ndarray], wanted: np.ndarray | None = None) -> Readings:
        """The readings of each date's (rows, columns) block, or of the places that are `wanted`."""
        posterior, parts = self.posterior, self.posterior.parts
        blocks = [np.asarray(block, np.float32) for block in blocks]
        there = np.stack([has_data(block, parts.bands) for block in blocks])
        there = there if wanted is None else there & wanted
        T, size, step = len(blocks), there[0].size, batch_size(parts)
        figures = torch.zeros(T, 3, posterior.columns, size)
        checks = torch.full((T, 3, size), torch.nan)
        # The more dates, the smaller their blocks, so several share a batch.
        together = max(1, 4 * step // size) if posterior.pixelwise else 1
        for first in range(0, T, together):
            if not (own := there[first : first + together]).any():
                continue
            rows = self.of_dates(blocks[first : first + together], own, first)
            valid = torch.as_tensor(own[0], device=parts.device)
            at = torch.as_tensor(own).flatten(1).nonzero() + torch.tensor([first, 0])
            batches = (x.split(step if posterior.pixelwise else size) for x in (rows, *at.T))
            for y, date, place in zip(*batches, strict=True):
                found = posterior.estimate(y, valid)
                values = torch.stack([found.mean, found.variance, found.averaged], 1)
                figures[date, ..., place] = values.cpu()
                checks[date, :, place] = self._checks(y, found).T
        figures, (misfit, light, level) = figures.transpose(0, 1), checks.unbind(1)
        present, seen = ~misfit.isnan(), misfit <= self.limit
        if parts.illumination.on:
            seen &= ~torch.as_tensor(is_passing(level.numpy()) & is_passing(light.numpy(), 0.2))
        seen[self.overcast] = False
        return Readings(*(x.where(seen[:, None], 0) for x in figures), seen, present & ~seen)  # type: ignore[call-arg]

    def _checks(self, y: Tensor, found: Estimate) -> Tensor:
        """(3, N) each pixel's χ², and the logs of its light and its brightness."""
        parts, checks = self.posterior.parts, torch.zeros(3, len(y))
        moments = found.alone, found.guess_variance, found.nonlinearity
        for first in range(0, len(y), batch_size(parts)):
            rows = slice(first, first + batch_size(parts))
            summary = summarise(parts, y[rows], tuple(x[rows] for x in moments))  # type: ignore[arg-type]
            checks[0, rows] = summary.chi_square.nan_to_num(torch.inf).cpu()
            if parts.illumination.on:
                checks[1, rows] = summary.light.log().cpu()
                checks[2, rows] = torch.as_tensor(brightness(y[rows, : parts.bands].cpu().numpy()))
        return checks


class Dated:
    """Without `habits` each date stands by itself, as if every place broke on every date."""

    def __init__(
        self,
        read: Reader,
        scatter: Scatter,
        habits: Habits | None,
        response: Response,
        sums: Tensor,
    ) -> None:
        self.read, self.scatter, self.habits = read, scatter, habits
        self.response, self.sums = response, sums  # (C, P) makes the columns from the materials
        self.posterior = read.posterior
        self.wobble = torch.zeros(len(scatter.dates), len(sums), 1)  # the calibration's variance

    def batches(self, places: Tensor) -> list[Tensor]:
        """Few enough that the smoother's steps stay in the cache."""
        room = BATCH_VALUES // (max(128, 2 * len(self.wobble)) * len(self.sums))
        return list(places.split(max(room, 64))) if len(places) else []

    @torch.no_grad()
    def course(self, readings: Readings) -> Course:
        """Each place must have been seen on some date."""
        unshrunk = readings.unshrunk(self.response, self.sums)
        places = as_places(readings, unshrunk, self.scatter, self.sums)
        unit, seen = places.axes.square().sum(1), readings.seen[:, None]
        apart = along(places.axes, places.readings)
        if self.habits is None:
            moved, noise, p_break = apart, places.noise, torch.ones_like(places.noise)
            variance, spread = noise[:, None] * unit, torch.zeros_like(apart)
        else:
            moved, variance, spread, p_break, _, noise = smooth(places, *self.habits)
        lowest = readings.mean.where(seen, 1).amin(0)
        mean = self.inside(places.centre + moved, lowest)
        pull = self.response(mean)
        return Course(
            mean,
            variance,
            spread,
            places.error_sd,
            pull.lerp(pull.mean(0), 0.5),  # only its changes were undone, and to within a half
            (apart - moved) * seen,
            noise[:, None] * unit * seen,
            p_break,
        )

    def inside(self, mean: Tensor, usual: Tensor) -> Tensor:
        """(..., C, N) kept half the `usual` off the simplex's faces, where intervals close."""
        if self.posterior.surveyed:
            return mean
        own = mean.maximum(usual / 2)[..., : self.sums.shape[1], :]
        return self.sums.to(own) @ normalize(own, 1, -2)

    def variance(self, course: Course) -> Tensor:
        """(T, C, N) all that of each fraction. A place's own error has the usual pull in it."""
        pull = course.pull_sd - course.pull_sd.mean(0)
        return course.variance + course.error_sd**2 + pull**2 + self.wobble

    def fractions(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(..., C, N) on the simplex."""
        if not self.posterior.surveyed:
            return mean
        return self.posterior.fractions(mean.mT, variance.mT).mT
