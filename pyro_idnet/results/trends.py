"""How much of each material a region holds on each date, and sums of that over the dates.

A trend is such a sum, and so is a change.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..data.regions import numbered
from ..fitting.fit import Fit
from ..inference.intervals import normal_interval
from ..inference.moments import batch_size
from ..inference.readings import Readings, bridged, flanks
from ..inference.regions import of_region, shared_change
from ..posterior.dated import Course
from ..posterior.scene import REGION_ERRORS, SceneErrors
from ..thresholds import MIN_OWN_ERROR
from .areas import in_regions, response_shares, sample_weights, table
from .dating import Learned, moved_by
from .maps import ENDS


class Answer(NamedTuple):
    labels: np.ndarray
    size: Tensor  # (regions,) places with an answer
    seen: Tensor  # (T, regions) of those
    total: Tensor  # (T, regions, C)
    variance: Tensor  # (T + 1, regions, C) on each date, and then of the weighted sum


class Sums:
    """Over the places of each region. Each has the axes (..., regions, C)."""

    def __init__(self, learned: Learned, weights: Tensor, n_regions: int) -> None:
        self.dated, self.weights, self.n_regions = learned.dated, weights, n_regions
        self.plain = learned.plain
        self.errors = SceneErrors(self.dated.posterior.parts, REGION_ERRORS)
        self.sums: dict[str, Tensor] = {}

    def add(self, name: str, place: Tensor, values: Tensor) -> None:
        """Add (..., C, N) values to their places' regions."""
        if name not in self.sums:
            self.sums[name] = torch.zeros(self.n_regions, *values.shape[:-1], dtype=torch.float64)
        own, index = place.unique(return_inverse=True)
        flat = values.flatten(0, -2).T.contiguous()
        found = flat.new_zeros(len(own), flat.shape[1]).index_add_(0, index, flat)
        self.sums[name][own] += found.view(len(own), *values.shape[:-1])

    def __getitem__(self, name: str) -> Tensor:
        return self.sums[name].movedim(0, -2)

    def gather(self, readings: Readings, course: Course, place: Tensor, fields: Tensor) -> None:
        seen, gaps = readings.seen[:, None].float(), (~readings.seen[:, None]).float()
        # The spatial prior moves error between neighbours, which a sum does not lose.
        alone = 1 + readings.averaged / readings.variance.clamp(min=1e-30)
        kept = course.error_sd**2 * bridged(alone, readings.seen)
        last, following = flanks(course.mean, readings.seen)
        figures = {
            "size": torch.ones_like(seen[0]),
            "seen": seen,
            "total": course.mean,
            "residual": course.residual,
            "noise": course.noise * alone,
            "smoothed": course.variance * seen,
            "filled": course.variance * gaps,
            "dating": course.spread.sqrt() * (following - last).sign(),
            "pull": course.pull_sd,
            "kept": torch.cat(
                [kept, course.kept_variance(self.weights, self.dated.sums.shape[1])[None]]
            ),
            "usual": (usual := kept.mean(0)),
            "fields": fields.T[:, None] * usual.sqrt(),
        }
        for name, values in figures.items():
            self.add(name, place, values)

    def respond(
        self, pixels: list[np.ndarray], readings: Readings, place: Tensor, weight: Tensor
    ) -> None:
        """How a sample of the places follows the errors that the whole scene shares."""
        posterior, y = self.dated.posterior, self.dated.read.of_dates(pixels, readings.seen.numpy())
        found = posterior.loadings(y, self.plain.estimate(y), self.errors).cpu()
        loadings = torch.zeros(len(pixels), len(found), posterior.columns, len(place))
        date, own = readings.seen.nonzero().T
        loadings[date, ..., own] = found.transpose(0, 1)
        loadings = bridged(loadings, readings.seen)
        self.add("loadings", place, weight * loadings)
        self.add("scene", place, weight * loadings.square().sum(1).mean(0))


def of_areas(
    fit: Fit, learned: Learned, cubes: list[xr.DataArray], regions: Any, years: Tensor, level: float
) -> xr.Dataset:
    """The trend is the slope of the least-squares line through a region's areas."""
    posterior, weights = learned.dated.posterior, years - years.mean()
    weights = weights / weights.square().sum()
    found = summed(learned, cubes, regions, years, weights)
    size, variance = found.size[:, None], found.variance[:-1]
    pixels = size.clamp(min=1)
    ends = posterior.interval(found.total / pixels, variance / pixels**2, level)
    figures = found.total, variance.sqrt(), *(size * end for end in ends)
    dims = "time", "region", "endmember"
    areas = {
        f"area{end}": (dims, x[..., posterior.shown].numpy())
        for end, x in zip(ENDS, figures, strict=True)
    }
    trend = with_interval(torch.tensordot(weights, found.total, 1), found.variance[-1], level)
    result = table(fit, "trend", [x[:, posterior.shown] for x in trend], found.labels, size, level)
    return result.assign(areas | {"seen": (dims[:2], found.seen.long().numpy())})


def with_interval(
    mean: Tensor, variance: Tensor, level: float, most: Tensor | float = torch.inf
) -> list[Tensor]:
    """A normal's mean, its sd and the ends of its interval, which stay within ± `most`."""
    return [mean, variance.sqrt(), *normal_interval(mean, variance, level, -most, most)]


@torch.no_grad()
def summed(
    learned: Learned,
    cubes: list[xr.DataArray],
    regions: Any,
    years: Tensor,
    weights: Tensor,
) -> Answer:
    """Where dates stand by themselves, only the places that were seen on all of them count."""
    dated, posterior = learned.dated, learned.dated.posterior
    labels, region = numbered(regions, cubes[0])
    sums, share = Sums(learned, weights, len(labels)), response_shares(region, len(labels))
    share, step = share * (2 / len(cubes)) ** 0.5, batch_size(posterior.parts, True) // len(cubes)
    for blocks, place, fields, near in in_regions(posterior, cubes, region):
        values = [block.values for block in blocks]
        readings = dated.read(values, near.numpy())
        counts = readings.seen.all(0) if dated.habits is None else readings.seen.any(0)
        place, fields = place.flatten().where(counts, -1), fields.flatten(0, 1)
        for some in dated.batches((place >= 0).nonzero()[:, 0]):
            own = readings.of(some)
            sums.gather(own, dated.course(own), place[some], fields[some])
        weight = sample_weights(place, share)
        for some in filter(len, weight.nonzero()[:, 0].split(max(step, 1))):
            pixels = [x.reshape(-1, x.shape[-1])[some.numpy()] for x in values]
            sums.respond(pixels, readings.of(some), place[some], weight[some])
    if not sums.sums:
        none = torch.zeros(len(cubes) + 1, len(labels), posterior.columns, dtype=torch.float64)
        return Answer(labels, none[0, :, 0], none[1:, :, 0], none[1:], none)

    total, variance = _with_shared_change(sums, years, weights, learned.calibration.together)
    variance += _of_places(sums, posterior.shared(region.shape[1]))
    size, P = sums["size"], dated.sums.shape[1]
    moved = moved_by(learned.calibration.errors, total[..., :P] / size.clamp(min=1))
    moved = size * moved @ dated.sums.T.double()
    # A region that was hidden on a date has the errors of the dates that fill it in.
    is_seen = (sums["seen"] > 0).double()
    usual = (moved * is_seen).sum(1, keepdim=True) / is_seen.sum(0).clamp(min=1)
    moved = usual.lerp(moved, is_seen) / len(moved) ** 0.5
    # Labels have shown the usual pull, as they have for the area on one date.
    pull = sums["pull"] - posterior.surveyed * sums["pull"].mean(0)
    for loadings in moved, sums["loadings"].transpose(0, 1), pull[None]:
        variance += _variance(loadings, weights)
    shares = dated.inside(*((x / size.clamp(min=1)).mT for x in (total, sums["total"]))).mT
    total = size * posterior.fractions(shares, variance[:-1])
    return Answer(labels, size[:, 0], sums["seen"][..., 0], total, variance)


def _with_shared_change(
    sums: Sums, years: Tensor, weights: Tensor, together: float
) -> tuple[Tensor, Tensor]:
    """The totals, and their variance from what is new on each date."""
    size = sums["size"]
    mean, noise = of_region(sums["residual"], sums["noise"], size, sums["seen"], together)
    found = shared_change(years, mean, noise, size)
    total, own, step, loadings = sums["total"] + found.mean, found.own, found.step, found.loadings
    new = step / 2 * (1 - own) + sums["filled"] + sums["dating"] ** 2
    variance = _variance((1 - own) * loadings, weights)
    variance[:-1] += (1 - own) * (sums["smoothed"] - loadings.square().sum(0)).relu()
    return total, variance + torch.cat([new, torch.tensordot(weights**2, new, 1)[None]])


def _of_places(sums: Sums, shared: float) -> Tensor:
    """The variance from the errors that places keep, of which neighbours share some."""
    usual = sums["usual"].clamp(min=1e-30)
    own = (1 - sums["scene"] / usual).clamp(min=MIN_OWN_ERROR)
    together = (sums["fields"].square().mean(0) / usual).where(sums["size"] > 1, 1)
    return own * sums["kept"] * (1 - shared + shared * together)


def _variance(loadings: Tensor, weights: Tensor) -> Tensor:
    """On each date and of the weighted sum, from (R, T, regions, C) loadings."""
    whole = torch.einsum("t,rtgc->rgc", weights, loadings)[:, None]
    return torch.cat([loadings, whole], 1).square().sum(0)
