"""Time: each date's calibration, each place's course, and what a region's places do together.

Cuts join these modules to each other and to the mixing model, so each informs only the next.
The calibration turns each date's pixels into those of the typical date. The mixing model's
posterior mean of such a pixel is then a *reading* of the place's fractions. A reading has noise,
which is new on each date, and an error that the place keeps, since it keeps its own spectra.
"""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..parts import Calibration, Dynamics
from ..parts.calibration import Shapes


class Departures(NamedTuple):
    """How each date's spectra of the materials seem to differ from the typical date's."""

    shapes: Shapes
    spectra: Tensor  # (P, L) on the typical date
    transfers: Tensor  # (Q, P, L) what a unit of each does to those
    seasons: Tensor  # (T, F)
    drifts: Tensor  # (T, F′)
    roots: Tensor  # (T, P, P) of how much the places seen on each date tell of each material
    whitening: Tensor  # (L, L′) which is blind to changes of fractions that `transfers` lacks
    seen: Tensor  # (T, P, L′) the departures, through both of those

    def design(self) -> Tensor:
        """(R, P, L) what each weight of a date's five terms does, to first order."""
        *gains, offset, look = self.shapes
        offset = offset[:, None].expand(-1, len(self.spectra), -1)
        return torch.cat([torch.cat(gains)[:, None] * self.spectra, offset, look, self.transfers])


class Places(NamedTuple):
    """N places' readings on T dates, in A = P − 1 coordinates in which their noise is round."""

    readings: Tensor  # (T, A, N) about each place's mean, and 0 where it was not seen
    noise: Tensor  # (T, N) their variance
    seen: Tensor  # (T, N)
    centre: Tensor  # (P, N) each place's mean reading
    axes: Tensor  # (P, A, N) from those coordinates to fractions
    error_sd: Tensor  # (T, P, N) of the error that a place keeps


def misfit_prior() -> dist.LogNormal:
    """The prior of the variance that the shapes leave in the departures, beyond sampling error."""
    return dist.LogNormal(torch.tensor(0.0).double(), 3.0)


def calibration_model(part: Calibration, departures: Departures) -> None:
    """p(departures | each date's terms, and the lasting ones) p(those | sizes) p(sizes)."""
    shapes, _, transfers, seasons, drifts = departures[:5]
    sizes = pyro.sample("calibration_sizes", part().to_event(1))
    misfit = pyro.sample("calibration_misfit", misfit_prior())
    season = pyro.sample("season", _normal(sizes[5], seasons.shape[1], len(shapes.look)))
    ageing = pyro.sample("ageing", _normal(sizes[6], len(shapes.look)))
    slow = pyro.sample("slow_transfer", _normal(sizes[7], drifts.shape[1], len(transfers)))
    with pyro.plate("dates", len(seasons)):
        gain = pyro.sample("gain", _normal(sizes[0], len(shapes.gain)))
        band_gain = pyro.sample("band_gain", _normal(sizes[1], len(shapes.band_gain)))
        offset = pyro.sample("offset", _normal(sizes[2], len(shapes.offset)))
        look = pyro.sample("look", _normal(sizes[3], len(shapes.look)))
        look = look + seasons @ season + drifts[:, :1].sum(1, keepdim=True) * ageing
        transfer = pyro.sample("transfer", _normal(sizes[4], len(transfers))) + drifts @ slow
        weights = torch.cat([gain, band_gain, offset, look, transfer], -1)
        moved = torch.tensordot(weights, departures.design(), 1)
        expected = departures.roots @ moved @ departures.whitening
        likelihood = dist.Normal(expected, (1 + misfit).sqrt()).to_event(2)
        pyro.sample("departures", likelihood, obs=departures.seen)


def course_model(part: Dynamics, years: Tensor, places: Places, pull: Tensor) -> Tensor:
    """p(readings | states) p(states | paces, breaks) p(paces, breaks), and (T, N, P) fractions.

    `pull` is the (T, P, N) sd of what remains of the prior's pull on a change, with its sign.
    """
    readings, noise, seen, centre, axes, error_sd = (x.movedim(-1, 0).double() for x in places)
    motion, (N, T, A), P = part(years), readings.shape, centre.shape[1]
    K, D, _ = motion.first.shape
    shares = pyro.sample("pace_shares", dist.Dirichlet(years.new_ones(K)))
    rates = pyro.sample("break_rates", part.break_rate(years).to_event(1))
    pulled = pyro.sample("pull_error", _normal(years.new_ones(()))) * pull.mT
    state, pace, fractions = years.new_zeros(N, A, D), torch.zeros(N, dtype=torch.long), []
    with pyro.plate("places", N):
        # What each material's own spectrum here does to each fraction. No reading can tell.
        error = pyro.sample("place_error", _normal(years.new_ones(()), P, P))
        for t in pyro.markov(range(T)):
            breaks = torch.ones(N, dtype=torch.bool)
            if t:
                breaks = pyro.sample(f"break_{t}", dist.Bernoulli(rates[t - 1])) > 0
            pace = pyro.sample(f"pace_{t}", dist.Categorical(shares)).where(breaks, pace)
            step = pyro.sample(f"step_{t}", _normal(years.new_ones(()), A, D))
            fresh = step @ _root(motion.first[pace])
            kept = state @ motion.transition[t - 1, pace].mT
            kept = kept + step @ _root(motion.disturbance[t - 1, pace])
            state = fresh.where(breaks[:, None, None], kept)

            sd = (noise[:, t] * motion.noise[pace]).sqrt()[:, None]
            likelihood = dist.Normal(state[..., 0], sd).to_event(1).mask(seen[:, t] > 0)
            pyro.sample(f"reading_{t}", likelihood, obs=readings[:, t])

            level = centre + (axes @ state[..., :1])[..., 0]
            own = (normalize(level.relu())[:, None] @ error)[:, 0]
            fractions.append(level + error_sd[:, t] * own)
    return pyro.deterministic("fractions", torch.stack(fractions) + pulled)


def region_model(
    years: Tensor, residuals: Tensor, noise: Tensor, step: Tensor, size: Tensor
) -> Tensor:
    """What all of a region's places do together, which their own courses know nothing of.

    The (T, P) `residuals` are the sum of its readings less those courses, with variance `noise`.
    Its readings may also err together, as under a patch of haze. Nothing tells that from a step of
    the ground, so the two share the variance `step`. Gives what is added to its area on each date.
    """
    line = pyro.sample("region_line", _normal(size, 2, len(size)))  # as good as flat
    half, is_seen = _normal((step / 2 + 1e-20).sqrt(), len(size)), noise.isfinite()
    with pyro.plate("region_dates", len(years)):
        moved = line_features(years) @ line + pyro.sample("region_step", half)
        read = dist.Normal(
            moved + pyro.sample("region_error", half), noise.where(is_seen, 1).sqrt()
        )
        pyro.sample("region_residuals", read.mask(is_seen).to_event(1), obs=residuals)
    return moved  # type: ignore[no-any-return]


def line_features(years: Tensor) -> Tensor:
    span = (years - years.mean()) / (years[-1] - years[0])
    return torch.stack([torch.ones_like(span), span], 1)


def _normal(sd: Tensor, *shape: int) -> dist.TorchDistribution:
    return dist.Normal(sd.new_zeros(shape), sd).to_event(len(shape))


def _root(covariance: Tensor) -> Tensor:
    """The symmetric one, which a state that stands still has too."""
    variance, axes = torch.linalg.eigh(covariance)
    return axes * variance.relu().sqrt()[..., None, :] @ axes.mT  # type: ignore[no-any-return]
