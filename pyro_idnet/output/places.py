"""Where the labelled plots and the regions lie on the report's maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from .sampling import shown_pixels

if TYPE_CHECKING:
    from ..idnet import IDNet

AXES = {"label_y_index": "row", "label_x_index": "column"}


class Places(NamedTuple):
    plots: np.ndarray  # (labels, 2) rows and columns of the whole map; NaN for one that is off it
    regions: np.ndarray | None  # for each kept pixel, its region's place in the table, or −1


def label_places(
    result: xr.Dataset, cube: xr.DataArray, net: IDNet | None
) -> dict[str, xr.Variable]:
    """Variables for the result. A saved model's labels may lie in quite another scene."""
    if net is None or "label_estimate" not in result:
        return {}
    try:
        places = net._label_places(cube)
    except InputError:  # the cube lacks the fit's covariates
        return {}
    return {
        name: xr.Variable("label", values, {"long_name": f"{axis} of the label in the cube"})
        for (name, axis), values in zip(AXES.items(), places.T, strict=True)
        if len(values) == result.sizes["label"]
    }


def shown_places(overview: xr.Dataset, cube: xr.DataArray, zones: xr.DataArray | None) -> Places:
    plots, regions = np.empty((0, 2)), None
    if set(AXES) <= set(overview) and "score_estimate" not in overview:
        plots = np.stack([overview[name].values for name in AXES], 1).astype(float)
    if "score_estimate" in overview and overview.score_coverage.attrs.get("cubes", 1) == 1:
        plots = np.stack([overview.score_y_index, overview.score_x_index], 1).astype(float)
    if len(plots) and "downtrack" in cube.coords:
        plots = on_map(plots, cube, overview.attrs["columns"])
    if zones is not None:
        shown = shown_pixels(cube, overview.attrs["step"])
        order = {number: place for place, number in enumerate(zones.attrs["names"])}
        numbers, which = np.unique(zones.values.ravel()[shown], return_inverse=True)
        regions = np.where(shown >= 0, np.array([order.get(n, -1) for n in numbers])[which], -1)
    return Places(plots, regions)


def on_map(plots: np.ndarray, swath: xr.DataArray, width: int) -> np.ndarray:
    """A cell of the map that shows each of these pixels of the swath."""
    cells = np.full(swath.sizes["y"] * swath.sizes["x"] + 1, np.nan)
    shown = shown_pixels(swath, 1)
    cells[shown[shown >= 0]] = np.flatnonzero(shown >= 0)
    wanted = np.nan_to_num(plots @ [swath.sizes["x"], 1], nan=-1).astype(int)
    return np.stack(np.divmod(cells[wanted], width), 1)
