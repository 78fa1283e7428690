"""The posterior of `course_model`'s states, in a time that is linear in the number of dates.

Given its pace and its last break, a place is a linear Gaussian model. So a Kalman filter runs for
each pace and each of the few likeliest dates of that break. The pass back then weighs each stretch
between breaks, and is exact but for the dates that were dropped.

A tensor's last axis is the place, since torch is several times slower along short rows.
"""

from typing import NamedTuple

from torch import Tensor

from ..parts import Motion
from ..program.series import Places


class Smoothed(NamedTuple):
    moved: Tensor  # (T, P, N) the posterior mean, less the place's centre
    variance: Tensor  # (T, P, N)
    spread: Tensor  # (T, P, N) the part of that from not knowing the pace and the last break
    p_break: Tensor  # (T, N) since the date before
    paces: Tensor  # (K,) the expected number of stretches at each
    noise: Tensor  # (T, N) the expected variance of a reading, with its pace's factor


class _Filtered(NamedTuple):
    """One date, for K paces and S dates of the last break."""

    level: Tensor  # (K, S, A, N)
    covariance: Tensor  # (K, D, S, N) of the state with the level
    gain: Tensor  # (K, D, S, N)
    pull: Tensor  # (K, S, A, N) the surprise over its variance
    precision: Tensor  # (K, S, N) of the surprise, or 0 without a reading
    weight: Tensor  # (K, S, N)
    born: Tensor  # (K, S, N) the share of that weight which broke on this date


def smooth(
    places: Places, motion: Motion, shares: Tensor, rates: Tensor, kept: int = 3
) -> Smoothed:
    """Each place's course, under these (K,) shares of the paces and (T − 1,) rates of breaks."""
    motion = Motion(*(x.to(places.readings) for x in motion))
    dates = _forward(places, motion, shares.to(places.readings), [1, *rates.tolist()], kept)
    (T, A, N), (K, D, _), axes = places.readings.shape, motion.first.shape, places.axes
    moved, variance, spread = axes.new_empty(3, T, len(axes), N)
    p_break, noise = axes.new_zeros(2, T, N)
    paces, unit = axes.new_zeros(K), axes.square().sum(1)
    # What later dates say of the state, as in Bryson and Frazier's smoother.
    pull, information = axes.new_zeros(K, D, kept, A, N), axes.new_zeros(K, D, D, kept, N)
    weight = dates[-1].weight
    for t in reversed(range(T)):
        date = dates.pop()
        level = date.level + _dot(date.covariance[..., None, :], pull)
        own = date.covariance[:, 0] - _dot(
            date.covariance, _dot(information, date.covariance[:, :, None])
        )
        mean = (weight[:, :, None] * level).sum((0, 1))
        apart = along(axes, (level - mean).flatten(0, 1))
        moved[t], spread[t] = along(axes, mean), (apart.square_() * weight.view(-1, 1, N)).sum(0)
        variance[t] = spread[t] + unit * (weight * own.relu_()).sum((0, 1))
        noise[t] = places.noise[t] * (motion.noise @ weight.sum(1))
        broke = weight * date.born
        paces += broke.sum((1, 2))
        if not t:
            break
        p_break[t] = broke.sum((0, 1))

        pull[:, 0] += date.pull - _dot(date.gain[..., None, :], pull)
        taken = _dot(information, date.gain[:, :, None])
        information[:, 0] -= taken
        information[:, :, 0] -= taken
        information[:, 0, 0] += _dot(date.gain, taken) + date.precision
        back = motion.transition[t - 1].mT
        pull, information = _times(back, pull), _on_both_sides(back, information)
        # Each stretch either goes on, or ends here and so learns nothing from later dates.
        goes_on = weight - broke
        weight = goes_on + p_break[t] * dates[-1].weight
        share = goes_on / weight.clamp(min=1e-30)
        between = (pull[:, :, None] * pull[:, None]).sum(-2) * ((1 - share) / A)[:, None, None]
        information = information.sub_(between).mul_(share[:, None, None])
        pull *= share[:, None, :, None]
    return Smoothed(moved, variance, spread, p_break.clamp_(0, 1), paces, noise)


def _forward(
    places: Places, motion: Motion, shares: Tensor, rates: list[float], kept: int
) -> list[_Filtered]:
    (_, A, N), (K, D, _), like = places.readings.shape, motion.first.shape, places.readings
    mean, covariance = like.new_zeros(K, D, kept, A, N), like.new_zeros(K, D, D, kept, N)
    weight, newest = like.new_zeros(2, K, kept, N)
    was_seen, dates = like.new_ones(N), []
    for t, (reading, noise, seen) in enumerate(zip(*places[:2], places.seen.to(like), strict=True)):
        if t:
            mean = _times(motion.transition[t - 1], mean)
            covariance = _on_both_sides(motion.transition[t - 1], covariance)
            covariance += motion.disturbance[t - 1, ..., None, None]
        # A break takes the place of the least likely one. Those with no reading between are one.
        fresh = _least(weight).mul_(was_seen)
        newest, stays = fresh + (1 - was_seen) * newest, 1 - fresh
        broke = newest * (rates[t] * shares)[:, None, None]
        weight = broke.addcmul(weight, stays, value=1 - rates[t])
        born = broke / weight.clamp(min=1e-37)
        mean *= stays[:, None, :, None]
        covariance *= stays[:, None, None]
        covariance.addcmul_(motion.first[..., None, None], fresh[:, None, None])

        noise = (motion.noise[:, None] * noise)[:, None]
        row, surprise = covariance[:, 0].clone(), reading - mean[:, 0]
        total = row[:, 0].relu() + noise
        precision = seen / total
        gain, pull = row * precision[:, None], surprise * precision[:, :, None]
        mean.addcmul_(gain[..., None, :], surprise[:, None])
        covariance.addcmul_(gain[:, :, None], row[:, None], value=-1)
        row *= (noise * precision + (1 - seen))[:, None]  # the same, without its cancellation
        covariance[:, 0] = covariance[:, :, 0] = row

        log_density = (pull * surprise).sum(2).addcmul_(total.log_(), seen, value=A)
        log_weight = weight.clamp_(min=1e-37).log_().add_(log_density, alpha=-0.5)
        weight = log_weight.sub_(log_weight.amax((0, 1))).clamp_(min=-60).exp_()
        weight /= weight.sum((0, 1))
        dates.append(_Filtered(mean[:, 0].clone(), row, gain, pull, precision, weight, born))
        was_seen = seen
    return dates


def _least(weight: Tensor) -> Tensor:
    """1 at the first of the smallest along the second axis, and 0 elsewhere."""
    found = (weight == weight.amin(1, keepdim=True)).to(weight)
    left = 1 - found[:, 0]
    for other in found.unbind(1)[1:]:
        left -= other.mul_(left)
    return found


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Along the second axis, which is short."""
    total = left[:, 0] * right[:, 0]
    for i in range(1, right.shape[1]):
        total.addcmul_(left[:, i], right[:, i])
    return total


def along(axes: Tensor, x: Tensor) -> Tensor:
    """(..., A, N) coordinates as (..., P, N) fractions."""
    total = axes[:, 0] * x[..., :1, :]
    for i in range(1, axes.shape[1]):
        total.addcmul_(axes[:, i], x[..., i : i + 1, :])
    return total


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(2)).view_as(x)


def _on_both_sides(matrix: Tensor, x: Tensor) -> Tensor:
    both = (matrix[:, :, None, :, None] * matrix[:, None, :, None]).flatten(3).flatten(1, 2)
    return _times(both, x.flatten(1, 2)).view_as(x)
