"""Charts, as the traces and axes that Plotly draws in the page."""

import html
from typing import Any

import numpy as np
import xarray as xr

from ..drawing import COLOURS, LineStyle, line_styles, spectral_curves
from ..matches import Catalogue, Match

Chart = dict[str, Any]

MAX_DOTS, MAX_BARS = 1000, 100  # of a material's labels; more only hide each other
MATCH_LINES: tuple[LineStyle, ...] = ("#1c2430", (4, 2)), ("#7a8594", (2, 2)), ("#a9b1bc", (1, 3))
SIGNAL = "value, in the image's units"
DOTTED = {"mode": "lines+markers", "marker": {"size": 4}}
SHARE_AXIS = {"range": [-0.04, 1.04], "dtick": 0.25, "tickformat": ".0%", "hoverformat": ".1%"}


def numbers(values: Any) -> list[float | None]:
    """Short in JSON, which has no NaN."""
    return [float(f"{x:.6g}") if np.isfinite(x) else None for x in np.asarray(values, float)]


class Spectra:
    """Charts along the bands, whose lines break where bands are missing."""

    def __init__(self, overview: xr.Dataset) -> None:
        self.label, self.position, self.means, self.sds = spectral_curves(overview)
        self.names = [str(name) for name in overview.endmember.values]
        self.styles = line_styles(self.names)

    def of_all(self) -> Chart:
        lines = [self._material(index) for index in range(len(self.names))]
        return _chart(lines, self.label, SIGNAL)

    def of_one(self, index: int, matches: list[Match]) -> Chart:
        mean, spread, colour = self.means[index], 2 * self.sds[index], self.styles[index][0]
        shade = {"fill": "toself", "fillcolor": f"{colour}30", "mode": "none", "hoverinfo": "skip"}
        band = _outline(self.position, mean - spread, mean + spread) | shade
        lines = [
            self._on_bands(x.spectrum, x.name, y)
            for x, y in zip(matches, MATCH_LINES, strict=False)
        ]
        return _chart([*lines, band, self._material(index, dashed=False)], self.label, SIGNAL)

    def of_features(self, index: int, matches: list[Match], catalogue: Catalogue) -> Chart:
        """The absorptions in the catalogue's range, as dips from 1."""
        depths = catalogue.shape_of(self.means[index][np.isfinite(self.position)])
        curves = [(x.spectrum, x.name, y) for x, y in zip(matches, MATCH_LINES, strict=False)]
        curves.append((depths, self.names[index], (self.styles[index][0], ())))
        lines = [self._on_bands(1 - depth, name, style) for depth, name, style in curves]
        lines[-1]["line"]["width"] = 1.8
        chart = _chart(lines, self.label, "continuum removed")
        chart["layout"]["xaxis"]["range"] = sorted(catalogue.span or ())
        return chart

    def _material(self, index: int, dashed: bool = True) -> Chart:
        colour, dashes = self.styles[index]
        return _line(self.position, self.means[index], self.names[index], colour, dashes * dashed)

    def _on_bands(self, values: np.ndarray, name: str, style: LineStyle) -> Chart:
        broken = np.full(len(self.position), np.nan)
        broken[np.isfinite(self.position)] = values
        return _line(self.position, broken, name, *style, width=1.2)


def against_labels(labelled: xr.Dataset, colour: str) -> Chart:
    """One material's estimates, each with its interval where there are few."""
    shown = labelled.isel(label=labelled.label.values < MAX_DOTS)  # they are in random order
    estimate = shown.label_estimate.values
    dots = {
        "x": numbers(shown.label_abundance.values.clip(0, 1)),
        "y": numbers(estimate),
        "customdata": shown.label.values.tolist(),
        "mode": "markers",
        "selected": {"marker": {"color": "#ff2d95", "size": 13, "opacity": 1}},
        "unselected": {"marker": {"opacity": 0.6}},
        "marker": {"color": colour, "size": 7 if len(estimate) <= MAX_BARS else 4, "opacity": 0.8},
        "hovertemplate": "label %{x}, estimate %{y}<extra></extra>",
    }
    if len(estimate) <= MAX_BARS:
        dots["error_y"] = {
            "array": numbers(shown.label_upper.values - estimate),
            "arrayminus": numbers(estimate - shown.label_lower.values),
            "color": f"{colour}55",
            "thickness": 1,
            "width": 0,
        }
    return _against_ideal(dots, "label", "estimate")


def calibration(overview: xr.Dataset) -> Chart:
    line = _line(overview.level.values, overview.calibration.values, "", COLOURS[0])
    return _against_ideal(line | DOTTED, "level of the interval", "coverage")


def training(epochs: np.ndarray, values: np.ndarray) -> Chart:
    chart = _chart([_line(epochs, values, "", COLOURS[0]) | DOTTED], "epoch", "weighted term")
    chart["layout"]["xaxis"]["dtick"] = max(1, len(epochs) // 5)
    return chart


def _chart(traces: list[Chart], x_title: str, y_title: str) -> Chart:
    axes = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}}
    return {"data": traces, "layout": axes}


def _against_ideal(trace: Chart, x_title: str, y_title: str) -> Chart:
    ideal = _line([0, 1], [0, 1], "", "#999999", (4, 4), width=1) | {"hoverinfo": "skip"}
    titles = {"xaxis": x_title, "yaxis": y_title}
    axes = {axis: SHARE_AXIS | {"title": {"text": title}} for axis, title in titles.items()}
    return {"data": [ideal, trace], "layout": axes}


def _line(
    x: Any, y: Any, name: str, colour: str, dashes: tuple[int, ...] = (), width: float = 1.8
) -> Chart:
    dash = ",".join(f"{length}px" for length in dashes) or "solid"
    return {
        "x": numbers(x),
        "y": numbers(y),
        "name": html.escape(name, quote=False),  # Plotly reads tags and links in its text
        "mode": "lines",
        "line": {"color": colour, "dash": dash, "width": width},
        "hoverinfo": "x+y+name" if name else "x+y",
    }


def _outline(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> Chart:
    """A closed shape for each unbroken run."""
    edges = np.flatnonzero(np.diff(np.isfinite(x + low + high), prepend=False, append=False))
    xs, ys = [], []
    for start, stop in edges.reshape(-1, 2):
        xs += [*x[start:stop], *x[start:stop][::-1], np.nan]
        ys += [*high[start:stop], *low[start:stop][::-1], np.nan]
    return {"x": numbers(xs), "y": numbers(ys)}
