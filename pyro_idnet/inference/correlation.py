"""The errors that neighbours share: how much of them, and how far.

An estimate is drawn towards the prior by an amount that depends on the true abundances, so
neighbours that are alike err alike. So do neighbours whose spectra depart alike from the mean.
"""

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.spatial import on_grid
from ..program import traces
from ..program.simulation import simulate, trace_prior
from ..thresholds import MIN_OWN_ERROR, MIN_PATTERN_PIXELS
from .moments import abundance_moments
from .residuals import residuals
from .spatial import learn_weight

LAGS, TWINS = 12, 768


@torch.no_grad()
def learn_neighbourhood(parts: Parts, windows: list[tuple[Tensor, Tensor]]) -> None:
    """From some windows of the image, as their (N, ·) pixels and the mask that places them."""
    prior, masks = parts.spatial_prior, [valid for _, valid in windows]
    moments = [abundance_moments(parts, y) for y, _ in windows]
    maps = _autocorrelation([mean for mean, _ in moments], masks)
    departures = _autocorrelation([residuals(parts, y)[0].float() for y, _ in windows], masks)
    pulled = _pulled_share(parts)
    wanted = pulled * maps.relu() + (1 - pulled) * departures

    persistence = (-1 / torch.arange(1, 2 * LAGS, 0.5)).exp().to(wanted)  # by ranges that lags show
    curves = persistence[:, None] ** torch.arange(1, LAGS + 1).to(wanted)
    shared = (curves @ wanted / curves.square().sum(1)).clamp(0, 1 - MIN_OWN_ERROR)
    best = (shared[:, None] * curves - wanted).square().sum(1).argmin()
    prior.shared.copy_(shared[best])
    prior.persistence.copy_(persistence[best])
    learn_weight(prior, [(*pair, valid) for pair, valid in zip(moments, masks, strict=True)])


def _pulled_share(parts: Parts) -> Tensor:
    """The share of the error's variance that two simulated pixels of equal abundances share."""
    scene = traces.scene_medians(parts)
    drawn = simulate(parts, 1, TWINS, scene)
    first = parts.covariates.joined(drawn)[0]
    twins = traces.values(trace_prior(parts, first, 1, scene | {"a": drawn["a"]}))["y"][0, :, 0]
    second = torch.cat([twins, first[:, parts.bands :]], 1)
    one, other = (abundance_moments(parts, y)[0] - drawn["a"][0, :, 0] for y in (first, second))
    return (2 * (one * other).sum() / (one**2 + other**2).sum()).nan_to_num().clamp(0, 1)


def _autocorrelation(values: list[Tensor], masks: list[Tensor]) -> Tensor:
    """At each lag along the rows and the columns, or 0 where there are too few pairs."""
    pooled = torch.cat(values)
    centre, sums = pooled.mean(0), pooled.new_zeros(2, LAGS)
    for rows, valid in zip(values, masks, strict=True):
        grid = on_grid(rows - centre, valid)
        for x, there in (grid, valid), (grid.transpose(0, 1), valid.T):
            for lag in range(1, LAGS + 1):
                sums[0, lag - 1] += (x[lag:] * x[:-lag]).sum()
                sums[1, lag - 1] += (there[lag:] & there[:-lag]).sum()
    variance = (pooled - centre).square().sum(1).mean().clamp(min=1e-20)
    return (sums[0] / sums[1] / variance).where(sums[1] >= MIN_PATTERN_PIXELS, 0)
