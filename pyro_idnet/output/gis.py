"""Small files beside the maps, by which GDAL names their bands and QGIS colours them."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import xarray as xr

from .drawing import EXPLAINED, MAGMA, VIRIDIS
from .rasters import QUALITY

STYLE, BAND_NAMES = ".qml", ".aux.xml"
LOSS_TO_GAIN = "#b35806,#f1a340,#f7f7f7,#998ec3,#542788"  # ColorBrewer's PuOr


def write_style(raster: Path, most_sd: float) -> None:
    """Write QGIS's style for the first band. All bands share its scale, except in quality.tif."""
    if raster.stem == QUALITY:
        renderer = _renderer(type="paletted")
        palette = SubElement(renderer, "colorPalette")
        for value, (label, colour) in enumerate(EXPLAINED):
            entry = {"value": str(value), "color": colour, "label": label, "alpha": "255"}
            SubElement(palette, "paletteEntry", entry)
    elif raster.stem.endswith("_sd"):
        renderer = _ramp(0, most_sd, MAGMA)
    elif raster.stem.startswith("change"):
        renderer = _ramp(-1, 1, LOSS_TO_GAIN)
    else:
        renderer = _ramp(0, 1, VIRIDIS)
    style = Element("qgis", version="3.22", styleCategories="Symbology")
    SubElement(style, "pipe").append(renderer)
    ElementTree(style).write(raster.with_suffix(STYLE), "utf-8")


def write_band_names(netcdf: Path, result: xr.Dataset) -> None:
    """GDAL reads no text from a netCDF coordinate, but it does from its own sidecar."""
    sidecar = Element("PAMDataset")
    for name, variable in result.items():
        if set(variable.dims) == {"endmember", "y", "x"}:
            bands = SubElement(SubElement(sidecar, "Subdataset", name=str(name)), "PAMDataset")
            for number, material in enumerate(result.endmember.values, 1):
                band = SubElement(bands, "PAMRasterBand", band=str(number))
                text = re.sub(r"[\x00-\x1f]", " ", str(material))
                SubElement(band, "Description").text = text
                # QGIS calls a netCDF band by this.
                SubElement(
                    SubElement(band, "Metadata"), "MDI", key="NETCDF_DIM_endmember"
                ).text = text
    ElementTree(sidecar).write(f"{netcdf}{BAND_NAMES}", "utf-8")


def _renderer(**settings: str) -> Element:
    return Element("rasterrenderer", {"band": "1", "opacity": "1", "alphaBand": "-1", **settings})


def _ramp(low: float, high: float, stops: str) -> Element:
    colours = stops.split(",")
    ends = {"classificationMin": f"{low:g}", "classificationMax": f"{high:g}"}
    renderer = _renderer(type="singlebandpseudocolor", **ends)
    settings = {"colorRampType": "INTERPOLATED", "minimumValue": f"{low:g}", "clip": "0"}
    shader = SubElement(renderer, "rastershader")
    ramp = SubElement(shader, "colorrampshader", settings, maximumValue=f"{high:g}")
    for value, colour in zip(np.linspace(low, high, len(colours)), colours, strict=True):
        label = f"{100 * value:.3g}%"
        SubElement(ramp, "item", value=f"{value:g}", color=colour, label=label, alpha="255")
    return renderer
