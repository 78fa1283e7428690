"""What a stack's dates share, learned from a sample of its places before any block is followed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.blocks import has_data
from ..data.inputs import positions_of
from ..data.tiles import sample_tiles
from ..fitting.dates import evidence_of, simulated
from ..fitting.fit import Fit
from ..inference.calibration import Found, calibrate
from ..inference.readings import Readings, as_places, first_scatter, learn
from ..inference.regions import of_region, shared_change
from ..inference.response import learn_response
from ..parts import Calibration, Dynamics
from ..posterior import Posterior
from ..posterior.dated import Dated, Reader
from ..program.series import calibration_model, course_model, region_model
from ..thresholds import TRIAL_PIXELS


class Dates(NamedTuple):
    """A question about T dates."""

    cubes: list[xr.DataArray]  # as the model takes them
    years: np.ndarray | None
    calibration: Calibration
    dynamics: Dynamics | None  # None leaves each date to itself


class Learned(NamedTuple):
    dated: Dated
    plain: Posterior  # without refining or neighbours
    calibration: Found
    tiles: np.ndarray  # (T, tiles, rows, columns, ·) the sample
    readings: Readings  # of its places


@torch.no_grad()
def learn_dates(
    fit: Fit,
    dates: Dates,
    made: Callable[[bool, bool], Posterior],
    spatial: bool,
    refine: bool,
    seed: int,
) -> Learned:
    """`made(spatial, refine)` gives the mixing model's posterior. The sample is never refined."""
    posterior, quick, plain = made(spatial, refine), made(spatial, False), made(False, False)
    parts, limit, P = fit.parts, fit.diagnostics.chi_square_limit.item(), fit.parts.n_endmembers
    tiles = sample_tiles(dates.cubes, parts.bands, seed)
    rows, truth, readout = simulated(parts)
    evidence, positions = evidence_of(parts, tiles, dates.years), positions_of(fit.bands)
    # The typical date is like those that the fit explains as they are.
    typical = _of_tiles(Reader(plain, limit, None), tiles, TRIAL_PIXELS // 4).seen.sum(1)
    typical = typical + 1e-3 * evidence.typical
    evidence = evidence._replace(typical=typical / typical.sum())
    found, few = calibrate(dates.calibration, parts, readout, positions, evidence), 4 * TRIAL_PIXELS
    readings = _of_tiles(Reader(quick, limit, found.calibrated), tiles, few)
    spoilt, sound = ((x & evidence.seen).sum(1) for x in (readings.unexplained, readings.seen))
    if (spoilt > sound / 4).any():  # more than the calibration's own weights can resist
        fits = (_of_tiles(Reader(plain, limit, x), tiles).seen for x in (None, found.calibrated))
        evidence = evidence._replace(seen=evidence.seen & torch.logical_or(*fits))
        found = calibrate(dates.calibration, parts, readout, positions, evidence)
        readings = _of_tiles(Reader(quick, limit, found.calibrated), tiles, few)

    read = Reader(posterior, limit, found.calibrated)
    is_overcast = ~evidence.seen.any(1) & (readings.unexplained.sum(1) > readings.seen.sum(1))
    read.overcast = is_overcast.nonzero()[:, 0].tolist()
    readings.unexplained[is_overcast] |= readings.seen[is_overcast]
    for values in readings[:4]:
        values[is_overcast] = 0

    sums = torch.cat([torch.eye(P), torch.as_tensor(fit.groups.matrix).float()])
    sums = sums[: posterior.columns]
    response = learn_response(truth, plain.estimate(rows).mean[:, :P].cpu(), sums)
    paired = readings.of(readings.seen.sum(0) > 1).unshrunk(response, sums)
    if dates.dynamics is None:
        scatter, habits = first_scatter(paired, P), None
    else:
        scatter, habits = learn(dates.dynamics, torch.tensor(dates.years), paired, sums)
    dated = Dated(read, scatter, habits, response, sums)
    if paired.seen.numel():
        some = (paired.mean[:, :P].sum(0) / paired.seen.sum(0)).T[:: len(paired.seen.T) // 64 + 1]
        wobble = moved_by(found.errors, some) @ sums.T
        dated.wobble = wobble.square().mean((0, 2))[..., None]
    return Learned(dated, plain, found, tiles, readings)


def as_program(dates: Dates, learned: Learned, count: int) -> Callable[[], Tensor]:
    """The modules of time, on so many of the sampled places, which also serve as a region."""
    dated, years, P = learned.dated, torch.tensor(dates.years), learned.plain.parts.n_endmembers
    readings = learned.readings.of(learned.readings.seen.any(0).nonzero()[:count, 0])
    unshrunk, course = readings.unshrunk(dated.response, dated.sums), dated.course(readings)
    places = as_places(readings, unshrunk, dated.scatter, dated.sums)
    places = places._replace(
        centre=places.centre[:P], axes=places.axes[:P], error_sd=places.error_sd[:, :P]
    )
    size, seen = torch.full((1, P), len(readings.seen.T)).double(), readings.seen.sum(1)
    residuals, noise = (x[:, None, :P].sum(-1).double() for x in (course.residual, course.noise))
    residuals, noise = of_region(
        residuals, noise, size, seen[:, None, None], learned.calibration.together
    )
    step = shared_change(years, residuals, noise, size).step
    pull = (course.pull_sd - course.pull_sd.mean(0))[:, :P]

    def series_model() -> Tensor:
        assert dates.dynamics is not None
        calibration_model(dates.calibration, learned.calibration.departures)
        fractions = course_model(dates.dynamics, years, places, pull)
        region_model(years, residuals[:, 0], noise[:, 0], step[0], size[0])
        return fractions

    return series_model


def moved_by(errors: Tensor, a: Tensor) -> Tensor:
    """(draws, T, N, P) what errors of the calibration add to the readings of (..., N, P) ones."""
    weights = a @ errors.to(a)
    return weights - a * weights.sum(-1, keepdim=True)


def _of_tiles(read: Reader, tiles: np.ndarray, most: int | None = None) -> Readings:
    """Readings of some `most` places, unless they need neighbours. A blank row parts the tiles."""
    apart = np.pad(tiles, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)], constant_values=np.nan)
    blocks = apart.reshape(len(tiles), -1, *tiles.shape[3:])
    wanted = np.asarray(has_data(blocks, read.posterior.parts.bands).any(0))
    if most and not read.posterior.spatial:
        wanted &= torch.rand(wanted.shape).numpy() * wanted.sum() < most
    is_own = torch.ones(apart.shape[1:4], dtype=torch.bool)
    is_own[:, -1] = False
    return read(list(blocks), wanted).of(is_own.flatten())
