"""Gather what the report shows, from a result at screen size."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from ...trust import findings, summary
from ..drawing import COLOURS, line_style, spectral_curves
from .charts import Line, line_chart
from .images import MAGMA, VIRIDIS, colour_image, scalar_image, scale_top

STRIP = 3  # a scene this many times longer than wide is shown lying across the page
MAX_DOTS = 1000  # of a material's labels; more only hide each other
IDEAL = Line(np.array([0.0, 1]), np.array([0.0, 1]), "#999999", "4 4")

# Variable: its title, what it means, and the least top of its colour scale.
FIT_MAPS = {
    "rmse": ("Residual", "RMSE of the reconstruction", 1e-6),
    "nonlinearity": ("Nonlinearity", "share of the estimate that is not linear", 0.05),
    "illumination": ("Illumination", "brightness, relative to the spectra", 1),
    "unexplained": ("Unexplained", "bright where the model fails its check", 1),
}


class Map(NamedTuple):
    title: str
    image: str
    top: float
    stops: str
    note: str = ""


def write_report(path: Path, overview: xr.Dataset) -> None:
    height, width = overview.sizes["y"], overview.sizes["x"]
    turned = height > STRIP * width
    if turned:  # a quarter turn, which unlike a transpose doesn't mirror the scene
        overview = overview.isel(x=slice(None, None, -1)).rename(y="x", x="y")
        height, width = width, height
    overview = overview.transpose("y", "x", ...)
    found = findings(overview)
    label, position, means, sds = spectral_curves(overview)
    spectra = [
        Line(position, mean, colour, " ".join(map(str, dashes)) or "none", 2 * sd)
        for index, (mean, sd) in enumerate(zip(means, sds, strict=True))
        for colour, dashes in [line_style(index)]
    ]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("page.html").render(
        about=overview.attrs,
        name=Path(overview.attrs.get("source", "")).name or "Unmixing result",
        bands=overview.sizes["band"],
        settings=json.loads(overview.attrs.get("settings", "{}")),
        strip=width > STRIP * height,
        turned=turned,
        enlarged=max(height, width) < 200,
        summary=summary(found),
        findings=found,
        scene=colour_image(overview.quicklook.values),
        spectra=line_chart([line._replace(spread=0) for line in spectra], label, (640, 350)),
        materials=_materials(overview, spectra, label),
        fit_maps=[
            _fit_map(overview[name].values, *FIT_MAPS[name])
            for name in FIT_MAPS
            if name in overview
        ],
        labels=_labels(overview, spectra),
        confusion=_confusion(overview),
        calibration=_calibration(overview),
        history=_history(overview),
    )
    path.write_text(page, encoding="utf-8")


def _materials(overview: xr.Dataset, spectra: list[Line], label: str) -> list[dict[str, Any]]:
    abundance, sd = overview.abundance.values, overview.abundance_sd.values
    shares = np.nansum(abundance, (0, 1)) / max(np.isfinite(abundance[..., 0]).sum(), 1)
    sd_top = scale_top(sd)
    return [
        {
            "name": str(name),
            "share": f"{shares[index]:.1%}",
            "line": line,
            "maps": [
                Map("abundance", scalar_image(abundance[..., index], 1, VIRIDIS), 1, VIRIDIS),
                Map("uncertainty (sd)", scalar_image(sd[..., index], sd_top, MAGMA), sd_top, MAGMA),
            ],
            "spectrum": line_chart([line._replace(dashes="none")], label, (340, 140)),
        }
        for index, (name, line) in enumerate(zip(overview.endmember.values, spectra, strict=True))
    ]


def _fit_map(values: np.ndarray, title: str, note: str, least_top: float) -> Map:
    top = scale_top(values, least_top)
    return Map(title, scalar_image(values, top, MAGMA), top, MAGMA, note)


def _labels(overview: xr.Dataset, spectra: list[Line]) -> list[dict[str, Any]]:
    """Each labelled material's cross-validated scores, and its estimates against its labels."""
    if "label_estimate" not in overview:
        return []
    cards = []
    for index, line in enumerate(spectra):
        one = overview.isel(endmember=index)
        label, estimate = one.label_abundance.values, one.label_estimate.values
        if (known := np.flatnonzero(np.isfinite(label + estimate))).size:
            shown = known[:MAX_DOTS]  # the labels are in random order
            dots = Line(label[shown].clip(0, 1), estimate[shown], line.colour, dots=True)
            scores = {name: float(one[f"label_{name}"]) for name in ("rmse", "bias", "coverage")}
            chart = line_chart([IDEAL, dots], "label", (260, 240))
            cards.append(scores | {"name": one.endmember.item(), "n": known.size, "chart": chart})
    return cards


def _confusion(overview: xr.Dataset) -> dict[str, Any]:
    """The shares that each class's held-out members came out as, and the errors in mixtures."""
    if "confusion" not in overview:
        return {}
    table = overview.confusion.transpose("held_out", "endmember").dropna("held_out")
    return {
        "rows": list(zip(table.held_out.values.tolist(), table.values.tolist(), strict=True)),
        "rmse": overview.held_out_rmse.values.tolist() if "held_out_rmse" in overview else [],
    }


def _calibration(overview: xr.Dataset) -> str:
    if "calibration" not in overview:
        return ""
    measured = Line(overview.level.values, overview.calibration.values, COLOURS[0])
    return line_chart([IDEAL, measured], "level of the interval", (270, 170))


def _history(overview: xr.Dataset) -> dict[str, str]:
    """A chart for each term of the objective that was in use."""
    if "history" not in overview:
        return {}
    epochs = overview.epoch.values
    terms = zip(overview.term.values, overview.history.transpose("term", ...).values, strict=True)
    return {
        str(term): line_chart([Line(epochs, values, COLOURS[0])], "epoch", (270, 170))
        for term, values in terms
        if np.nan_to_num(values).any()
    }
