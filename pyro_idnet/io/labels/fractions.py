"""Which columns or bands hold fractions, and on what scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from . import names

TOLERANCE = 0.1 + 1e-6  # how far from 1 a sum may be: cover is often judged in steps of 5 or 10%
ROUNDING = 0.025  # how close to 1 most sums must be, to prove that other columns are no fractions
MAX_PROBED = 512
MAX_SUBSETS = 4096


@dataclass
class Choice:
    columns: list[int]
    scale: float
    is_whole: bool  # whether most rows sum to 1


def choose(
    titles: Sequence[str],
    values: np.ndarray,
    known: Sequence[int] = (),
    scales: Sequence[float] = (1, 100),
    fixed: np.ndarray | None = None,
) -> Choice:
    """Choose among `values` (row, column), where NaN is an empty cell.

    `known` columns name a material of the library. `fixed` cells are fractions on any scale.
    """
    fixed = np.zeros(values.shape, bool) if fixed is None else fixed
    filled = np.isfinite(values)
    free = [
        i
        for i, title in enumerate(titles)
        if i not in known and filled[:, i].any() and not names.is_other(title)
    ]
    rows = np.flatnonzero(filled[:, [*known, *free]].any(1))
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:MAX_PROBED]]
    wholes = []
    for scale in scales:
        scaled = np.where(fixed[rows], values[rows], values[rows] / scale)
        fitting = [i for i in free if _share_within(scaled[:, i], 1) >= 0.5]
        if found := _summing(titles, scaled, list(known), fitting):
            wholes.append((found[0], Choice(found[1], scale, True)))
    if wholes:
        return max(wholes, key=lambda each: each[0])[1]
    columns = list(known) or _by_title(titles, values, free)
    bare = np.where(fixed, np.nan, values)[:, columns]
    is_said = any(names.is_percent(titles[i]) for i in columns) or fixed[:, columns].any()
    # One slip in a table of fractions must not turn all the others into percentages.
    is_large = (bare > 1 + TOLERANCE).sum() > (bare > 0).sum() / 4
    is_unsaid = (bare[np.isfinite(bare)] % 1).any() and not (bare > 1 + TOLERANCE).any()
    is_titled = all(names.is_percent(titles[i]) for i in columns)
    is_percent = is_large or is_titled or (is_said and not is_unsaid)
    return Choice(columns, 100 if is_percent else 1, False)


def _share_within(column: np.ndarray, top: float) -> float:
    held = column[np.isfinite(column)]
    return float((np.abs(held / top - 0.5) <= 0.5 + TOLERANCE).mean()) if len(held) else 0.0


def _summing(
    titles: Sequence[str], values: np.ndarray, known: list[int], free: list[int]
) -> tuple[tuple[int, int], list[int]] | None:
    """The columns that sum to 1 in most rows, if any do, after how well they do."""
    subsets: list[list[int]] = []
    for left_out in range(len(free) + 1):
        for dropped in combinations(free, left_out):
            if len(subsets) == MAX_SUBSETS:
                break
            subsets.append(sorted(known + [i for i in free if i not in dropped]))
    subsets = [subset for subset in subsets if len(subset) > 1]
    if not subsets or not len(values):
        return None
    member = np.zeros((values.shape[1], len(subsets)))
    for i, subset in enumerate(subsets):
        member[subset, i] = 1
    excess = np.clip(np.nan_to_num(values), -1e3, 1e3) @ member - 1
    # A row with an empty cell may fall short.
    is_open = (np.isnan(values) @ member > 0) & (excess < -ROUNDING)
    errors = np.ma.masked_array(np.abs(excess), is_open)
    fits, judged = (errors <= TOLERANCE).filled(False).sum(0), (~is_open).sum(0)
    typical = np.ma.median(errors, 0).filled(np.inf)
    doubtful = np.array([names.may_be_other(t) and i not in known for i, t in enumerate(titles)])
    sure = ~doubtful @ member
    # Some columns of many sum to 1 by chance, so leaving a likely one out takes more proof.
    is_proved = (sure == sure.max()) | ((typical <= ROUNDING) & (fits >= 3))
    fits = np.where((fits >= judged / 2) & (fits >= len(values) / 10) & is_proved, fits, 0)
    if not fits.any():
        return None
    # Nor is a rare material left out to excuse one wrong row: that row is to be reported.
    near = (fits > 0) & (fits >= fits.max() - max(1, 0.02 * len(values)))
    near &= typical <= 1.5 * typical[near].min() + 1e-4
    ranks = {i: (sure[i], fits[i], -len(subsets[i])) for i in np.flatnonzero(near)}
    best = max(ranks, key=lambda i: ranks[i])
    return (fits[best], len(subsets[best])), subsets[best]


def _by_title(titles: Sequence[str], values: np.ndarray, free: list[int]) -> list[int]:
    """The likely fractions, where no sum tells."""
    free = [i for i in free if _share_within(values[:, i], 100) >= 0.75]
    marked = [i for i in free if names.is_marked(titles[i])]
    plain = [i for i in marked or free if not names.may_be_other(titles[i])] or marked
    plain = [i for i in plain if len(values) < 4 or (np.diff(values[:, i]) != 1).any()]
    # Beside columns that fill the range from 0 to 1, larger numbers are something else.
    small = [i for i in plain if _share_within(values[:, i], 1) >= 0.75]
    telling = [i for i in small if ((values[:, i] > 0.2) & (values[:, i] < 1)).any()]
    return small if not marked and 2 * len(telling) >= len(plain) else plain
