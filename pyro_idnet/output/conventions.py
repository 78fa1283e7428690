"""A result in the form that the CF conventions, version 1.8, ask for."""

from typing import Any

import numpy as np
import xarray as xr

from .rasters import map_grid

LONG_NAMES = {
    "band": "index of the band in the input file",
    "source_band": "index of the band in the input file",
    "band_name": "name of the band",
    "fwhm": "full width of the band at half its maximum",
    "lower_edge": "wavelength at which the band's response rises to half",
    "upper_edge": "wavelength at which the band's response falls to half",
    "endmember": "material",
    "held_out": "material of the held-out library members",
    "level": "level of the interval",
    "term": "term of the objective",
    "spatial_ref": "map projection and grid",
    "spectra": "mean spectrum",
    "spectra_sd": "standard deviation of the spectrum from pixel to pixel",
    "pareto_k": "Pareto k of the importance weights",
    "calibration": "coverage on simulated pixels",
    "history": "objective during training",
    "confusion": "abundance given to held-out library members",
    "held_out_rmse": "root mean square error on held-out library members",
    "label_abundance": "known abundance at a label",
    "label_estimate": "estimated abundance at a label",
    "label_lower": "lower end of the interval at a label",
    "label_upper": "upper end of the interval at a label",
    "label_p_wrong": "probability that the label is wrong",
    "label_name": "the label's id and row in its file, or its place",
    "label_uncorrected": "estimate at a label before any label was learned from",
    "label_rmse": "root mean square error at the labels",
    "label_bias": "mean error at the labels",
    "label_coverage": "share of the labels inside their intervals",
}
WEB_MERCATOR = {
    "grid_mapping_name": "mercator",
    "longitude_of_projection_origin": 0.0,
    "standard_parallel": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
    "earth_radius": 6378137.0,
}


def conventional(result: xr.Dataset) -> xr.Dataset:
    result = _georeferenced(result.drop_encoding()).copy()
    if "band" in result.coords and len(set(np.sign(np.diff(result.band.values)))) > 1:
        # A coordinate must run one way, which bands that were sorted by wavelength need not.
        result = result.assign_coords(source_band=result.band.variable.to_base_variable())
        result = result.drop_vars("band")
    for name, variable in result.variables.items():
        variable.attrs.setdefault("long_name", LONG_NAMES.get(str(name), name))
        if variable.dtype.kind in "OU":  # a coordinate can't hold strings, only characters
            variable.encoding = {"dtype": "S1", "char_dim_name": f"{name}_characters"}
        elif variable.dtype.kind in "iu":  # there are no unsigned or 64-bit integers
            variable.encoding = {"dtype": "i4"}
        elif variable.dtype.kind == "M":
            variable.attrs["standard_name"] = "time"
            variable.encoding = {
                "dtype": "f8",
                "units": "seconds since 1970-01-01",
                "_FillValue": None,
            }
        elif name in result.dims:
            variable.encoding = {"_FillValue": None}
    made_by = result.attrs.get("software", "pyro-idnet")
    return result.assign_attrs(
        Conventions="CF-1.8",
        title=result.attrs.get("title", "Abundances of materials, with their uncertainty"),
        history=f"Unmixed by {made_by}",
        source=result.attrs.get("source") or "an array",
    )


def _georeferenced(result: xr.Dataset) -> xr.Dataset:
    """The result with the attributes by which GDAL places it."""
    if not (grid := map_grid(result)):
        return result
    result = result.rio.write_transform(grid["transform"])
    mapping = result.variables["spatial_ref"].attrs
    if grid["crs"] == "EPSG:3857":
        mapping.update(WEB_MERCATOR)
    elif mapping.get("grid_mapping_name") == "polar_stereographic":  # pyproj leaves the pole out
        pole = np.copysign(90.0, mapping.get("standard_parallel", 1))
        mapping.setdefault("latitude_of_projection_origin", pole)
    if grid["transform"].b or grid["transform"].d:
        # GDAL prefers coordinates to the transform, and they can't describe a rotated grid.
        return result.drop_vars(["y", "x"], errors="ignore")
    if "x" not in result.coords:
        return result
    if grid["crs"]:
        return result.rio.write_coordinate_system()
    # With no projection, GDAL places the maps by coordinates, which are taken as metres.
    axes = {dim: {"standard_name": f"projection_{dim}_coordinate", "units": "m"} for dim in "yx"}
    return result.assign_coords({dim: (dim, result[dim].values, axes[dim]) for dim in axes})


def rotated_axes(result: xr.Dataset) -> dict[str, tuple[tuple[float, ...], dict[str, Any]]]:
    """A rotated grid's coordinates vary along both axes: each one's affine terms and attributes."""
    grid = map_grid(result)
    if not grid.get("crs") or not (grid["transform"].b or grid["transform"].d):
        return {}
    axes = xr.Dataset(coords={"y": [0.0], "x": [0.0], "spatial_ref": result.spatial_ref.variable})
    axes = axes.rio.write_coordinate_system()
    terms = {"x": grid["transform"][:3], "y": grid["transform"][3:6]}
    return {
        f"map_{dim}": (terms[dim], {k: v for k, v in axes[dim].attrs.items() if k != "axis"})
        for dim in terms
    }
