"""How labels were collected: which pixels make one plot, and whether plots were picked as pure."""

import json
import math

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import InputError
from ..thresholds import MIN_WHOLE_SHARE

KINDS = "plots", "pure"


def is_mixed(fractions: np.ndarray) -> np.ndarray:
    """Which of (N, K) labels give some material a share that is neither all nor nothing."""
    return np.asarray((np.abs(fractions - 0.5) < MIN_WHOLE_SHARE - 0.5).any(1))


def classes(fractions: np.ndarray) -> np.ndarray:
    """The one material that each label holds, or −1."""
    known = np.nan_to_num(fractions)
    return np.where(known.max(1) >= MIN_WHOLE_SHARE, known.argmax(1), -1)


def kind_of(fractions: np.ndarray, asked: str | None, notes: list[str]) -> str:
    """Plots that fall at random hit mixtures. Labels with hardly any were picked for being pure."""
    if asked not in (None, *KINDS):
        raise InputError(
            f'label_kind is {asked!r}. Give "plots" or "pure", or None to have it told.'
        )
    pure, flag = classes(fractions) >= 0, "--label-kind or `label_kind=`"
    if asked == "pure" and not pure.any():
        raise InputError(f'No label holds one material alone. Set {flag} to "plots".')
    # Polygons of classes leave a few mixed pixels where they meet.
    kind = asked or KINDS[bool(pure.any() and is_mixed(fractions).mean() < 0.05)]
    if kind == "pure":
        note = "The labels were taken as picked for being pure. They teach what a class looks like,"
        note += " and not how common it is, nor what its mixtures hold."
        note += f" Left out, as not pure: {(~pure).sum():,}." * (not pure.all())
        notes.append(note + f' If they fell at random, set {flag} to "plots".' * (not asked))
    else:
        note = (
            "The labels were taken as plots that fell at random, or were chosen by their spectra."
        )
        notes.append(note + f' If they were picked as pure, set {flag} to "pure".' * (not asked))
    return kind


def plot_numbers(places: np.ndarray, fractions: np.ndarray, kept: float = 1.0) -> np.ndarray:
    """Neighbours with the very same label are one polygon. `kept` of the labels are given here.

    A pure patch that borders on mixtures is part of a map, and each of its pixels stands alone.
    """
    reach = 1 if kept == 1 else 2 / math.sqrt(kept)
    tree = KDTree(places * [2 * reach, 1, 1])
    one, other = tree.query_pairs(reach, p=np.inf, output_type="ndarray").T
    values, size = np.nan_to_num(fractions, nan=-1), len(places)
    value = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    same, mixed = value[one] == value[other], is_mixed(fractions)
    links = coo_array((np.ones(same.sum()), (one[same], other[same])), (size, size))
    patch = connected_components(links, directed=False)[1]
    borders = np.append(one[mixed[other] & ~mixed[one]], other[mixed[one] & ~mixed[other]])
    return np.where(np.isin(patch, patch[borders]), size + np.arange(size), patch)


def in_order(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first row, and each row's group, numbered as they first appear."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[group]


def titles(given: list[object], places: np.ndarray, plots: np.ndarray) -> np.ndarray:
    """What to call each label: its plot's id and row in a file, or else its place in the cube."""
    named: dict[tuple[int, ...], str] = {}
    for cube, grid in enumerate(given):
        if isinstance(grid, xr.DataArray) and "plots" in grid.attrs:
            from ..io.labels.read import extent  # which has been loaded, to read them

            record = json.loads(grid.attrs["plots"])
            if record["extent"] == extent(grid):  # and so it was not cropped or turned since
                named |= {(cube, row, column): name for row, column, name in record["names"]}
    spots = list(map(tuple, places.tolist()))
    by_plot = {plot: named[spot] for plot, spot in zip(plots, spots, strict=True) if spot in named}
    where = "row {1}, column {2}" + " of cube {3}" * (len(given) > 1)
    return np.array(
        [
            named.get(spot) or by_plot.get(plot) or where.format(*spot, spot[0] + 1)
            for plot, spot in zip(plots, spots, strict=True)
        ]
    )
