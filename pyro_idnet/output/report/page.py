"""Put the page together, and give the pixels' spectra whatever room is left."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from ...ground_truth import named, suspects
from ...trust import LEVEL, findings, summary
from ..matches import Catalogue
from ..places import Places
from ..regions import REGIONS
from ..reliability import reliabilities
from ..scores import AUDIT
from ..workers import local_workers
from . import areas, charts, sections
from .assets import assets, template
from .compression import compressed
from .layers import layers
from .meanings import MEANINGS
from .packing import deflated, pack
from .pixel_spectra import PixelSpectra

MAX_BYTES = 14_900_000
STRIP = 3  # a scene this many times longer than wide is shown lying across the page
WIDE = 1.4  # a narrower scene leaves room for a pixel's numbers beside its maps


def write_report(
    path: Path,
    overview: xr.Dataset,
    pixels: PixelSpectra,
    catalogue: Catalogue | None,
    places: Places,
    tables: dict[str, list[list[str]]],
) -> None:
    """The `tables` are those of the CSV files, by their names."""
    overview = overview.transpose("y", "x", ...)
    found, spectra = findings(overview), charts.Spectra(overview)
    materials = sections.materials(overview, spectra, catalogue)
    regions = areas.regions(tables.get(REGIONS), places.regions, len(materials))
    scene = _scene(overview, spectra, materials) | {
        "fitIsModels": pixels.is_models,
        "plots": sections.plots(overview, places.plots),
        "zones": None if places.regions is None else pack(places.regions),
        "regions": [row["name"] for row in regions.get("rows", [])],
    }
    render = partial(
        template("page.html", spectra.names).render,
        about=overview.attrs,
        assets=assets(),
        name=Path(overview.attrs.get("source", "")).name or "Unmixing result",
        bands=overview.sizes["band"],
        level=overview.abundance_upper.attrs.get("level", LEVEL),
        settings=json.loads(overview.attrs.get("settings", "{}")),
        summary=summary(found),
        findings=found,
        scene=scene,
        shape=_shape(overview.sizes["y"], overview.sizes["x"]),
        fit_caveat=pixels.caveat,
        all_spectra=spectra.of_all(),
        materials=materials,
        reliabilities=reliabilities(overview, found),
        meanings=MEANINGS,
        regions=regions,
        audit=areas.audit(tables.get(AUDIT), overview),
        suspects=named(suspects(overview), 50),
        catalogue=catalogue,
        labels=sections.labels(overview, spectra),
        confusion=sections.confusion(overview),
        training=sections.training(overview),
    )
    room = MAX_BYTES - len(render(pixel_spectra={}).encode())
    with_data = np.flatnonzero(np.isfinite(overview.abundance.values[..., 0]))
    read = partial(pixels.read, overview=overview)
    with local_workers(2) as workers:
        stored = compressed(read, with_data, overview.sizes["band"], room, workers)
    path.write_bytes(render(pixel_spectra=stored).encode())


def _shape(height: int, width: int) -> str:
    """The kind of shape that the maps have as shown, which decides what lies beside what."""
    if min(height, width) == 1:
        return "wide"
    if max(height, width) > STRIP * min(height, width):
        return "strip"
    return "wide" if width > WIDE * height else "compact"


def _scene(
    overview: xr.Dataset, spectra: charts.Spectra, materials: list[dict[str, Any]]
) -> dict[str, Any]:
    """What the scripts need, but for the pixels' spectra."""
    height, width = overview.sizes["y"], overview.sizes["x"]
    is_line, is_tall = min(height, width) == 1, height > STRIP * width
    samples = overview["sample"].values.astype(str).tolist() if "sample" in overview.coords else []
    return layers(overview) | {
        "height": height,
        "width": width,
        "step": overview.attrs["step"],
        "arrangement": "folded" if is_line else "turned" if is_tall else "upright",
        "transform": overview.attrs.get("transform"),
        "crs": _crs_name(overview.attrs.get("crs")),
        "metres": _metres(overview, is_tall),
        "level": overview.abundance_upper.attrs.get("level", LEVEL),
        "samples": deflated(json.dumps(samples).encode()) if samples else None,
        "materials": [{key: one[key] for key in ("name", "share")} for one in materials],
        "axis": {
            "label": spectra.label,
            "positions": charts.numbers(spectra.position),
            "signal": charts.SIGNAL,
        },
    }


def _crs_name(crs: Any) -> str:
    if not crs:
        return "no known projection"
    code = (system := pyproj.CRS(crs)).to_authority()
    return f"{system.name}, {':'.join(code)}" if code else str(system.name)


def _metres(overview: xr.Dataset, is_turned: bool) -> float | None:
    """The ground that a pixel in the middle spans, from left to right on the page."""
    about = overview.attrs
    if not about.get("crs") or not (globe := (crs := pyproj.CRS(about["crs"])).geodetic_crs):
        return None
    middle = np.array([about["columns"] / 2, about["rows"] / 2, 1])
    pixels = np.stack([middle, middle + np.eye(3)[int(is_turned)]], 1)
    x, y = np.reshape(about["transform"], (2, 3)) @ pixels
    places = pyproj.Transformer.from_crs(crs, globe, always_xy=True).transform(x, y)
    metres = geod.line_length(*places) if (geod := globe.get_geod()) else 0
    return metres if 0 < metres < np.inf else None
