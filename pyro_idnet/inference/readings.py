"""Readings as `course_model` takes them, and what a sample of them tells of its shared sites."""

from itertools import pairwise
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.linalg import solve_triangular

from ..parts import Dynamics, Motion
from ..program.series import Places
from ..thresholds import MIN_OWN_ERROR
from .response import Response
from .smoother import along, smooth


class Readings(NamedTuple):
    """The mixing model's posterior of N places on T dates, with 0 where one was not seen."""

    mean: Tensor  # (T, C, N) of the P materials, and then of any sums of them
    variance: Tensor  # (T, C, N)
    averaged: Tensor  # (T, C, N) what the neighbours took off that
    seen: Tensor  # (T, N)
    unexplained: Tensor  # (T, N) which had data, and count as unseen

    def of(self, places: Tensor | slice) -> "Readings":
        return Readings(*(x[..., places] for x in self))

    def unshrunk(self, response: Response, sums: Tensor) -> "Readings":
        """`sums` (C, P) makes the columns from the materials."""
        own = self.variance[:, : sums.shape[1]] + 1e-20
        # A sum errs as the rest does, and the side with fewer members tells it better.
        rest = (2 * sums.sum(1, keepdim=True) > sums.shape[1]) & (sums == 0).any(1, keepdim=True)
        sides, slopes = (
            (1 - sums).where(rest, sums),
            (1 + response.slopes(self.mean)).clamp(min=0.5),
        )
        growth = sides @ (own * slopes**2) / (sides @ own)
        mean = (self.mean + response(self.mean)) * self.seen[:, None]
        return self._replace(mean=mean, variance=growth * self.variance)


class Scatter(NamedTuple):
    """The noise of the readings from date to date, in units of their posterior sds."""

    covariance: Tensor  # (P, P)
    dates: Tensor  # (T,) a factor for each


class Habits(NamedTuple):
    """`course_model`'s shared sites at their estimates, without the paces that no place has."""

    motion: Motion
    shares: Tensor  # (K,)
    rates: Tensor  # (T − 1,)


def as_places(given: Readings, readings: Readings, scatter: Scatter, sums: Tensor) -> Places:
    """From readings as they were given, and unshrunk. Each place must have been seen."""
    P, seen = sums.shape[1], readings.seen[:, None].to(readings.mean)
    centre, usual = (x.sum(0) / seen.sum(0) for x in readings[:2])
    usual = usual.clamp(min=1e-10)
    sd = usual[:P].sqrt().T.double()
    # Fractions sum to 1, and the least certain take up most of what the sum is off by.
    takers = (sd**2 * scatter.covariance.diagonal()).nan_to_num()
    closing = torch.eye(P).to(sd) - (takers / takers.sum(1, keepdim=True))[..., None]
    covariance = closing @ (sd[..., None] * scatter.covariance * sd[:, None]) @ closing.mT
    largest = covariance.diagonal(0, -2, -1).amax(-1)
    shape = covariance[:, :-1, :-1] / largest[:, None, None] + 1e-8 * torch.eye(P - 1).to(sd)
    root = torch.linalg.cholesky_ex(shape).L
    to_round = solve_triangular(root, closing[:, :-1], upper=False).float().permute(1, 2, 0)
    apart = (readings.mean[:, :P] - centre[:P]) * seen
    found = sum(to_round[:, k] * apart[:, k, None] for k in range(P))
    axes = torch.cat([root, -root.sum(1, keepdim=True)], 1).float().permute(1, 2, 0)
    axes = torch.tensordot(sums, axes, 1)

    relative = (readings.variance[:, :P] / usual[:P]).mean(1).clamp(min=0.1)
    noise = (relative * largest.float() * scatter.dates[:, None]).clamp(min=1e-9)
    # Noise beyond what the fit expects is no part of the posterior's variance.
    kept = (1 - largest.float() * axes.square().sum(1) / usual).abs().clamp(MIN_OWN_ERROR, 1)
    error_sd = (kept * bridged(given.variance, given.seen)).sqrt()
    # The errors of many places are smallest about their posterior means, which so stay as they are.
    centre = given.mean.sum(0) / seen.sum(0)
    return Places(found, noise, readings.seen, centre, axes, error_sd)  # type: ignore[arg-type]


def flanks(values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """(T, ..., N) values on the last date that was seen, and on the next, or else on the other."""
    last, following = values.clone(), values.clone()
    for filled, dates in (last, range(len(seen))), (following, range(len(seen) - 1, -1, -1)):
        for before, t in pairwise(dates):
            filled[t] = filled[t].where(seen[t], filled[before])
    shape = len(seen), *[1] * (values.dim() - 2), -1
    counts = seen.cumsum(0)
    has_last, has_next = (x.view(shape) for x in (counts > 0, (counts < counts[-1]) | seen))
    return last.where(has_last, following), following.where(has_next, last)


def bridged(values: Tensor, seen: Tensor) -> Tensor:
    return values if seen.all() else torch.lerp(*flanks(values, seen), 0.5)


def first_scatter(readings: Readings, P: int) -> Scatter:
    """From the steps between dates, without those that stand out as change.

    Two dates can't tell noise from a change of most places, so the fit's variance then bounds it.
    """
    seen, mean, variance = readings.seen, readings.mean[:, :P], readings.variance[:, :P]
    before, its_variance = (flanks(x, seen)[0][:-1] for x in (mean, variance))
    paired = seen[1:] & (seen.cumsum(0)[:-1] > 0)
    steps = (mean[1:] - before).where(paired[:, None], torch.nan)
    if (counts := paired.sum(1)).max() > 4 * P:  # what a whole date does is no noise
        steps = steps - steps.nanmedian(-1, True).values * (counts > 4 * P)[:, None, None]
    unit = (variance[1:] + its_variance).clamp(min=1e-12).sqrt()
    z = (steps / unit).transpose(1, 2)[paired].double()
    covariance = identity = torch.eye(P, dtype=torch.float64)
    if len(z):
        covariance = (z.abs().median(0).values / 0.6745).square().clamp(min=1e-4).diag()
        for _ in range(6):
            covariance = _firm(covariance)
            usual = z[(z @ covariance.inverse() * z).sum(1) < chdtri(P, 0.0005)]
            covariance = (usual.T @ usual + identity) / (len(usual) + 1)
    if len(seen) < 3:
        cut = covariance.diagonal().clamp(min=1).rsqrt()
        covariance = cut[:, None] * covariance * cut
    return Scatter(_firm(covariance), torch.ones(len(seen)))


def learn(
    part: Dynamics, years: Tensor, readings: Readings, sums: Tensor, rounds: int = 8
) -> tuple[Scatter, Habits]:
    """By expectation and maximisation. Each share and rate is its mean, given the rest."""
    P, motion, prior = sums.shape[1], part(years), part.break_rate(years)
    scatter, N, K = first_scatter(readings, P), readings.seen.shape[1], len(motion.first)
    shares, rates, seen = torch.full((K,), 1 / K), prior.mean, readings.seen[:, None]
    for _ in range(rounds if N else 0):
        places = as_places(readings, readings, scatter, sums)
        found = smooth(places, motion, shares, rates)
        shares = (found.paces + 1) / (found.paces.sum() + K)
        strength = prior.concentration0 + prior.concentration1
        rates = (found.p_break[1:].sum(1) + prior.concentration1) / (N + strength)
        if len(years) < 3:
            continue
        noise = (found.noise[:, None] * places.axes.square().sum(1))[:, :P].clamp(min=1e-20)
        left = (along(places.axes, places.readings) - found.moved)[:, :P].square() / noise
        left = (left.clamp(max=25) * seen).sum(-1)
        room = ((1 - found.variance[:, :P] / noise).relu() * seen).sum(-1)
        by_material = (left.sum(0) + 10) / (room.sum(0) + 10)
        by_date = ((left / by_material).sum(1) + 30) / (room.sum(1) + 30)
        covariance = scatter.covariance * (by_material[:, None] * by_material).sqrt()
        scatter = Scatter(covariance, scatter.dates * by_date)
    used = shares > shares.max() / 100
    motion = Motion(*(x[used] if x.dim() < 4 else x[:, used] for x in motion))
    return scatter, Habits(motion, shares[used] / shares[used].sum(), rates)


def _firm(covariance: Tensor) -> Tensor:
    """The materials trade a little differently in each place."""
    return covariance.lerp(covariance.diagonal().diag(), 0.05)
