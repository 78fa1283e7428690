"""scores.csv, and an audit's audit.csv and error_matrix.csv, as rows of text."""

import numpy as np
import xarray as xr

from ..errors import InputError
from .regions import region_table
from .tables import ENDS, as_text

SCORES, AUDIT, MATRIX = "scores.csv", "audit.csv", "error_matrix.csv"
Table = list[list[str]]


def score_files(scores: xr.Dataset | None) -> list[str]:
    return [] if scores is None else [SCORES, *[AUDIT, MATRIX] * ("area" in scores)]


def score_tables(
    scores: xr.Dataset | None, cube: xr.DataArray, regions: xr.DataArray | None
) -> dict[str, Table]:
    """By their files' names. `regions` are an audit's, as `named_regions` gives them."""
    if scores is None:
        return {}
    names = [as_text(str(name)) for name in scores.endmember.values]
    titles = ["n_labels", "rmse", "bias", "coverage", "users_accuracy", "producers_accuracy"]
    titles = [title for title in titles if title in scores]
    tables = {
        SCORES: _table(["material", *titles], names, np.stack([scores[x] for x in titles], 1))
    }
    if "area" in scores:
        tables[AUDIT] = _audit(scores, cube, regions)
        tables[MATRIX] = _table(["mapped as", *names], names, scores.error_matrix.values)
    return tables


def _table(titles: list[str], names: list[str], values: np.ndarray) -> Table:
    cells = [["" if np.isnan(x) else f"{x:.6g}" for x in row] for row in values]
    return [titles, *([name, *row] for name, row in zip(names, cells, strict=True))]


def _audit(scores: xr.Dataset, cube: xr.DataArray, regions: xr.DataArray | None) -> Table:
    """The columns of regions.csv for the audited areas, and then those of the model's."""
    if regions is None:
        if scores.sizes["region"] > 1:
            raise InputError("The audit is of several regions. Give them as `regions` too.")
        regions = xr.DataArray(np.ones(cube.shape[:2], np.int8), dims=("y", "x"))
        regions.attrs = {"names": {1: "whole scene"}, "remarks": {}}
    figures = [name + end for name in ("area", "percent") for end in ENDS]
    audited, model = (
        region_table(xr.Dataset({f"area{x}": scores[f"{of}area{x}"] for x in ENDS}), regions, cube)
        for of in ("", "model_")
    )
    columns, counts = [model[0].index(title) for title in figures], scores.plots.to_series()
    each = [(n, scores.pixels.sel(region=n) > 0 if n in counts else False) for n in regions.names]
    plots = [
        str(counts.get(n, 0))
        for n, has_data in each
        for _ in range(len(scores.endmember) if has_data else 1)
    ]
    rows = [[*audited[0], "plots", *(f"model_{title}" for title in figures)]]
    for ours, theirs, count in zip(audited[1:], model[1:], plots, strict=True):
        rows.append([*ours, count, *(theirs[i] for i in columns)])
    return rows
