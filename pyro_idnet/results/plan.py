"""Where to put the next plots: a probability sample that favours the pixels most in doubt."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.special import ndtri, stdtrit

from ..data.blocks import blocks, has_data
from ..data.labels import name_key
from ..data.regions import numbered
from ..errors import InputError
from ..findings import LEVEL
from ..fitting.fit import Fit
from ..inference.intervals import check_level
from ..posterior import Posterior
from ..thresholds import MAX_LABELS, TAIL_QUANTILE


class Frame(NamedTuple):
    """The pixels that a plot can fall on."""

    size: np.ndarray  # (rows × columns,) which a pixel's chance is in proportion to; 0 outside
    total: np.ndarray  # (K,) of each material's map
    variance: np.ndarray  # (K,) the sum of the pixels' variances
    over_size: np.ndarray  # (K,) the same, with each divided by its size
    widest: np.ndarray  # (K,) the variance of the pixels that are most in doubt

    def margins(self, n: np.ndarray, level: float) -> np.ndarray:
        """(..., K) half the width that an audit's interval is expected to have, in pixels."""
        scatter = self.size.sum(dtype=float) * self.over_size / n[..., None] - self.variance
        unseen = one_error(np.count_nonzero(self.size) / n[..., None], self.widest)
        return stdtrit(n - 1, (1 + level) / 2)[..., None] * np.sqrt(scatter.clip(0) + unseen)  # type: ignore[no-any-return]


def one_error(weight: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The variance that a total gains if a plot of this weight errs by its 90% interval's reach."""
    return np.asarray(weight**2 * ndtri((1 + LEVEL) / 2) ** 2 * variance)


def plan(
    fit: Fit,
    cube: xr.DataArray,
    posterior: Posterior,
    regions: np.ndarray | None,
    wanted: int | Mapping[str, float],
    seed: int,
    level: float,
) -> pd.DataFrame:
    """`wanted` is a number of plots, or materials' margins as shares of their own areas."""
    names, (numbers, region) = fit.groups.names, numbered(regions, cube)
    check_level(level)
    within = _within(wanted, names) if isinstance(wanted, Mapping) else {}
    frame = _frame(cube, posterior, region >= 0, list(within) or list(range(len(names))))
    pixels = int(np.count_nonzero(frame.size))
    n = _needed(frame, within, level, pixels) if isinstance(wanted, Mapping) else wanted
    if not 2 <= n <= min(pixels, MAX_LABELS):
        raise InputError(
            f"{n:,} plots were asked for, and the regions have {pixels:,} pixels with data. Ask "
            f"for at least 2, and no more than those or {MAX_LABELS:,}."
        )
    chosen, inclusion = systematic(frame.size, n, region.ravel(), np.random.default_rng(seed))
    rows, columns = np.divmod(chosen, region.shape[1])
    table: dict[str, object] = {"plot": [f"P{k:0{len(str(n))}}" for k in range(1, n + 1)]}
    table |= {
        "y_index": rows,
        "x_index": columns,
        "y": cube.y.values[rows],
        "x": cube.x.values[columns],
    }
    table |= {"inclusion": inclusion, "region": numbers[region[rows, columns]]}
    found = pd.DataFrame(table).assign(planned=n, frame=pixels)
    margins = frame.margins(np.array(n), level)
    found.attrs["area"] = dict(zip(names, frame.total.tolist(), strict=True))
    found.attrs["margin"] = dict(zip(names, margins.tolist(), strict=True))
    return found


def systematic(
    size: np.ndarray, n: int, region: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Madow's (1949) sample of exactly n, and their exact chances, in proportion to size up to 1.

    The pixels are shuffled within each region, so that each region gets its share of the plots.
    """
    order = np.flatnonzero(size).astype(np.uint32 if len(size) < 2**32 else int)
    rng.shuffle(order)
    if region.max() > 0:
        order = order[region[order].argsort(kind="stable")]
    chances = size[order].astype(float)
    chances *= n / chances.sum()
    while (chances > 1 + 1e-12).any():
        certain = chances >= 1
        chances *= (n - certain.sum()) / max(chances[~certain].sum(), 1e-300)
        chances[certain] = 1
    picks = chances.cumsum().searchsorted(rng.random() + np.arange(n)).clip(max=len(order) - 1)
    picks = picks[order[picks].argsort()]
    return order[picks].astype(int), chances[picks]


@torch.no_grad()
def _frame(cube: xr.DataArray, posterior: Posterior, inside: np.ndarray, aims: list[int]) -> Frame:
    size, sums = np.zeros(inside.shape, np.float32), np.zeros((3, 1))
    widest = np.zeros(1)
    for block in blocks(cube):
        rows = slice(block.top, block.top + len(block.values))
        if not (used := inside[rows] & has_data(block.values, posterior.parts.bands)).any():
            continue
        found = posterior.estimate(posterior.parts.rows(block.values[used]))
        mean = posterior.fractions(found.mean, found.variance)[:, posterior.shown].cpu().numpy()
        variance = found.variance[:, posterior.shown].double().cpu().numpy()
        sd = np.sqrt(variance[:, aims].sum(1))
        # The model may be sure and wrong, so no pixel is left without a fair chance.
        size[rows][used] = own = sd + sd.mean() / 4 + 1e-9
        sums = sums + [x.sum(0, dtype=float) for x in (mean, variance, variance / own[:, None])]
        widest = np.maximum(widest, np.quantile(variance, TAIL_QUANTILE, 0))
    return Frame(size.ravel(), sums[0], sums[1], sums[2], widest)


def _within(wanted: Mapping[str, float], names: list[str]) -> dict[int, float]:
    places, found = {name_key(name): k for k, name in enumerate(names)}, {}
    for name, share in wanted.items():
        if name_key(str(name)) not in places:
            raise InputError(f"There is no material {name!r}. Choose from {', '.join(names)}.")
        if not isinstance(share, float | np.floating) or not 0 < share < 1:
            raise InputError(f"Give the margin of {name} as a share of its area, such as 0.05.")
        found[places[name_key(str(name))]] = float(share)
    return found


def _needed(frame: Frame, within: dict[int, float], level: float, pixels: int) -> int:
    if not pixels:
        raise InputError("The regions have no pixel with data. Check them, and the mask.")
    counts, aims = np.arange(2, min(pixels, MAX_LABELS) + 1), list(within)
    shares = frame.margins(counts, level)[:, aims] / frame.total[aims].clip(1e-9)
    if not (enough := (shares <= list(within.values())).all(1)).any():
        raise InputError(f"That takes over {len(counts) + 1:,} plots. Ask for a wider margin.")
    return int(counts[enough.argmax()])
