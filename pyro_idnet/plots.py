"""Figures of a result and its uncertainty.

Each function returns a Matplotlib `Figure` that pyplot doesn't know of: call its `savefig`, or
leave it as the last line of a notebook cell.
"""

import io
import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .errors import InputError
from .output.drawing import COLOURS, line_styles, spectral_curves

__all__ = [
    "abundance_maps",
    "calibration",
    "guide_against_nuts",
    "interval_maps",
    "ranks",
    "simplex",
    "spectra",
    "training",
]

PANEL = 2.4  # inches


def abundance_maps(result: xr.Dataset, truth: Any = None) -> Figure:
    """Map each material's abundance and its sd.

    Args:
        result: What `IDNet.unmix` gives.
        truth: The true abundances (y, x, endmember), in the result's order of materials. They make
            a row above the estimates. None leaves that row out.

    Returns:
        A figure with a column for each material.

    Example:
        >>> idn.plots.abundance_maps(result).savefig("abundances.png")
    """
    rows = {"abundance": result.abundance, "sd": result.abundance_sd}
    if truth is not None:
        ours = result.abundance.transpose("y", "x", "endmember")
        rows = {"truth": ours.copy(data=np.asarray(truth)), **rows}
    return _maps(rows, spread="sd")


def interval_maps(result: xr.Dataset) -> Figure:
    """Map the bounds and the width of each material's interval.

    Args:
        result: What `IDNet.unmix` gives.

    Returns:
        A figure with a column for each material.

    Example:
        >>> figure = idn.plots.interval_maps(result)
    """
    lower, upper = result.abundance_lower, result.abundance_upper
    return _maps({"lower bound": lower, "upper bound": upper, "width": upper - lower}, "width")


def ranks(calibration: xr.Dataset, bins: int = 10) -> Figure:
    """Plot a histogram of each latent's ranks, which is flat where the posterior is right.

    A U says that the posterior is too narrow, a hump that it is too wide, and a slope that it is
    biased. The shade holds 99% of the bars of independent ranks. Those of one scene are not quite.

    Args:
        calibration: What `IDNet.sbc` gives.
        bins: The most bars in a histogram.

    Returns:
        A figure with a panel for each latent.

    Example:
        >>> figure = idn.plots.ranks(net.sbc(scenes=2, pixels=20))
    """
    from scipy.stats import binom

    possible, columns = calibration.attrs["draws"] + 1, min(len(calibration), 4)
    edges = np.unique(np.linspace(0, possible, bins + 1).round())
    chance, rows = np.diff(edges) / possible, math.ceil(len(calibration) / columns)
    figure = _Figure(figsize=(1.2 * PANEL * columns, PANEL * rows), layout="constrained")
    for number, (name, found) in enumerate(calibration.items(), 1):
        axes, expected = figure.add_subplot(rows, columns, number), found.size * chance
        low, high = (x / expected for x in binom.interval(0.99, found.size, chance))
        axes.stairs(high, edges, baseline=low, fill=True, color="0.85")
        counts = np.histogram(found, edges - 0.5)[0]
        axes.stairs(counts / expected, edges, baseline=None, color=COLOURS[0], linewidth=2)
        axes.set(title=str(name), xlabel="rank of the truth", xlim=(0, possible))
        axes.set_ylim(0, 1.1 * max(*high, *(counts / expected)))
        axes.set_ylabel("count, over the expected" if number % columns == 1 % columns else "")
    return figure


def spectra(result: xr.Dataset) -> Figure:
    """Plot the mean spectra, shaded to two sds of their change from pixel to pixel.

    Args:
        result: What `IDNet.unmix` gives.

    Returns:
        A figure with a curve for each material.

    Example:
        >>> figure = idn.plots.spectra(result)
    """
    figure, (axes,) = _panels(1, size=(8, 4))
    label, position, means, sds = spectral_curves(result)
    lines = []
    for mean, sd, (colour, dashes) in zip(means, sds, line_styles(_names(result)), strict=True):
        lines += axes.plot(position, mean, color=colour, linestyle=(0, dashes))
        axes.fill_between(position, mean - 2 * sd, mean + 2 * sd, color=colour, alpha=0.2, lw=0)
    axes.set_xlabel(label)
    figure.legend(lines, _names(result), loc="outside right upper", frameon=False)
    return figure


def calibration(result: xr.Dataset) -> Figure:
    """Plot how often intervals of each level hold the truth, on pixels simulated from the fit.

    Args:
        result: What `IDNet.unmix` gives.

    Returns:
        A figure whose curve lies below the diagonal where the intervals are too narrow.

    Example:
        >>> figure = idn.plots.calibration(result)
    """
    figure, (axes,) = _panels(1, size=(4, 4))
    axes.plot([0, 1], [0, 1], "--", color="grey", label="ideal")
    axes.plot(result.level, result.calibration, "o-", color=COLOURS[0], label="measured")
    axes.set(xlabel="level of the interval", ylabel="share that hold the truth", aspect="equal")
    axes.legend(frameon=False)
    return figure


def training(result: xr.Dataset) -> Figure:
    """Plot each term of the objective over the course of the fit.

    Args:
        result: What `IDNet.unmix` gives.

    Returns:
        A figure with a panel for each term of `result.history`.

    Example:
        >>> figure = idn.plots.training(result)
    """
    figure, panels = _panels(result.sizes["term"], size=(3, 2.2))
    for axes, term in zip(panels, result.term.values, strict=True):
        axes.plot(result.epoch, result.history.sel(term=term), ".-", color=COLOURS[0])
        axes.set(title=term, xlabel="epoch")
    return figure


def simplex(draws: xr.DataArray, truth: Any = None) -> Figure:
    """Plot one pixel's posterior draws in a triangle, whose corners are the pure materials.

    Past three materials there is a triangle for each pair of the four most abundant, whose third
    corner is the sum of the others. Two materials give a histogram.

    Args:
        draws: The pixel's abundances as (..., endmember), with the materials' names.
        truth: Its P true abundances in the same order, to mark. None leaves the mark out.

    Returns:
        The figure.

    Example:
        >>> trace = net.posterior(cube[:1, :1], draws=50)
        >>> figure = idn.plots.simplex(trace.posterior["abundance"].isel(pixel=0))
    """
    if draws.sizes.get("pixel", 1) > 1:
        raise InputError("The simplex shows one pixel: choose it with draws.isel(pixel=0).")
    names = _names(draws)
    points = draws.transpose(..., "endmember").values.reshape(-1, len(names))
    if len(names) < 3:
        figure, (axes,) = _panels(1, size=(4, 3))
        axes.hist(points[:, 0], 100, range=(0, 1), color=COLOURS[0], density=True)
        axes.set(xlabel=names[0], xlim=(0, 1))
        if truth is not None:
            axes.axvline(np.asarray(truth)[0], color=COLOURS[4])
        return figure
    leading = sorted(np.argsort(-points.mean(0))[:4])
    pairs = list(combinations(leading, 2)) if len(names) > 3 else [(0, 1)]
    corners = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])
    figure, panels = _panels(len(pairs), size=(3.6, 3.2), max_columns=3)
    for axes, (first, second) in zip(panels, pairs, strict=True):
        place = corners[[{first: 0, second: 1}.get(index, 2) for index in range(len(names))]]
        axes.fill(*corners.T, fill=False, color="grey")
        axes.scatter(points @ place[:, 0], points @ place[:, 1], 5, COLOURS[0], alpha=0.35, lw=0)
        if truth is not None:
            axes.plot(*np.asarray(truth) @ place, "x", color=COLOURS[4], markeredgewidth=2)
        labels = names[first], names[second], "the others" if len(names) > 3 else names[2]
        for (x, y), label in zip(corners, labels, strict=True):
            axes.text(x, y + (0.03 if y else -0.08), label, ha="center")
        axes.set(aspect="equal", ylim=(-0.1, 0.97))
        axes.set_axis_off()
    return figure


def guide_against_nuts(comparison: xr.Dataset) -> Figure:
    """Plot the guide's means and sds against those of NUTS.

    Args:
        comparison: What `IDNet.compare_with_nuts` gives.

    Returns:
        A figure with a dot for each pixel and material. Where the two agree, it is on the diagonal.

    Example:
        >>> comparison = net.compare_with_nuts(cube[0, :2], draws=10, warmup=10)
        >>> figure = idn.plots.guide_against_nuts(comparison)
    """
    figure, panels = _panels(2, size=(4.4, 3.8))
    styles = line_styles(_names(comparison))
    draws = comparison[["guide", "nuts"]].transpose("draw", "endmember", "pixel")
    for axes, title in zip(panels, ("mean", "standard deviation"), strict=True):
        moment = draws.mean("draw") if title == "mean" else draws.std("draw")
        dots = [
            axes.scatter(nuts, guide, s=18, color=styles[index][0], marker="osD^"[index // 7 % 4])
            for index, (nuts, guide) in enumerate(zip(moment.nuts, moment.guide, strict=True))
        ]
        axes.axline((0, 0), slope=1, color="grey", linestyle="--", zorder=0)
        limits = 0, 1.05 * float(moment.to_dataarray().max())
        axes.set(title=title, xlabel="NUTS", ylabel="guide", xlim=limits, ylim=limits)
    figure.legend(dots, _names(comparison), loc="outside right upper", frameon=False)
    return figure


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot has been used."""
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def _panels(
    count: int, size: tuple[float, float], max_columns: int = 4
) -> tuple[Figure, Sequence[Axes]]:
    columns = min(count, max_columns)
    rows = math.ceil(count / columns)
    figure = _Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _maps(rows: dict[str, xr.DataArray], spread: str) -> Figure:
    """A column for each material, wrapped past seven. The row `spread` has a scale of its own."""
    names, sizes = _names(rows[spread]), rows[spread].sizes
    bands = math.ceil(len(names) / 7)
    columns = math.ceil(len(names) / bands)
    height = PANEL * np.clip(sizes["y"] / sizes["x"], 0.3, 2) + 0.2
    figure = _Figure((PANEL * columns + 1, height * len(rows) * bands), layout="constrained")
    grid = figure.subplots(bands * len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for row, (label, array) in enumerate(rows.items()):
        maps = array.transpose("endmember", "y", "x").values
        scale, top = ("magma", np.nanmax(maps)) if label == spread else ("viridis", 1)
        panels = grid[row :: len(rows)]
        for axes, values, name in zip(panels.flat, maps, names, strict=False):
            image = axes.imshow(values, scale, vmin=0, vmax=top, interpolation="nearest")
            axes.set_title(name if row == 0 else "")
        for band in panels:
            figure.colorbar(image, ax=band, label=label, shrink=0.85, pad=0.01)
    return figure


def _names(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The materials' names, with Matplotlib's sign for mathematics escaped."""
    return [str(name).replace("$", r"\$") for name in data.endmember.values]
