"""A plan's plots as a file that a GIS, a GPS or a spreadsheet opens."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

from ..data.inputs import as_cube
from ..errors import InputError
from .folder import require_writable
from .places import on_map
from .tables import as_text, write_table

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".gpx": "GPX", ".kml": "KML"}
FOR_NAVIGATION = ".gpx", ".kml"  # hold a name and a place, so the rest goes into a table beside


def plan_files(path: Path, cube: xr.DataArray) -> list[Path]:
    """What `write_plan` writes. It refuses now whatever it would refuse then."""
    from ..io.labels.frame import as_frame, map_grid  # only now, since it loads shapely

    kind = path.suffix.lower()
    if kind not in (*DRIVERS, ".csv"):
        raise InputError(
            f"Can't write a plan as {path.name}. End it in .csv, {', '.join(DRIVERS)}."
        )
    if kind != ".csv" and map_grid(as_frame(cube)).crs is None:
        raise InputError("The cube is not placed on a map. Write the plan as a .csv file.")
    files = [path, *[path.with_suffix(".csv")] * (kind in FOR_NAVIGATION)]
    if there := next(filter(os.path.lexists, files), None):
        raise InputError(f"{there} exists, and may hold field work. Choose another name.")
    require_writable(path.parent)
    return files


def write_plan(
    path: str | Path,
    plan: pd.DataFrame,
    cube: xr.DataArray,
    *,
    regions: Mapping[int, str] | None = None,
) -> list[Path]:
    """Write a plan for the field, with an empty column for each material's fraction.

    Once those are filled in, the file serves as the labels and as the design of `idnet audit`.

    Args:
        path: A new file whose name ends in .gpkg, .geojson, .csv, .gpx or .kml. The last two are
            for finding the plots, and get a .csv beside them. A cube without a map takes only .csv.
        plan: What `net.plan(cube)` gives.
        cube: That cube.
        regions: The name of each region's number, as in `attrs["names"]` from `read_regions`.

    Returns:
        The files that were written.

    Example:
        >>> [file.name for file in idn.output.write_plan("plan.csv", net.plan(cube, 20), cube)]
        ['plan.csv']
    """
    files = plan_files(Path(path), cube := as_cube(cube))
    places, crs = _places(plan, cube)
    table = pd.concat([plan[["plot"]], places, plan.drop(columns=["plot", "y", "x"])], axis=1)
    table["region"] = [str((regions or {}).get(number, number)) for number in plan["region"]]
    if taken := {name.casefold() for name in plan.attrs.get("area", ())} & set(table):
        raise InputError(f"A plan has a column {min(taken)} of its own. Rename that material.")
    table = table.assign(**dict.fromkeys(plan.attrs.get("area", ()), np.nan))
    with TemporaryDirectory(prefix=".idnet-", dir=files[0].parent) as stage:
        for file in files:
            if file.suffix.lower() == ".csv":
                write_table(Path(stage, file.name), _rows(table))
            else:
                _write_points(Path(stage, file.name), table, crs)
        for file in files:
            Path(stage, file.name).rename(file)
    return files


def _places(plan: pd.DataFrame, cube: xr.DataArray) -> tuple[pd.DataFrame, str | None]:
    """The columns that place each pixel's centre, and the CRS of x and y."""
    from ..io.labels.frame import as_frame, file_grid, map_grid
    from ..io.labels.grid import apply, as_crs, projection

    frame, pixels = as_frame(cube), plan[["y_index", "x_index"]].to_numpy(float)
    grid, columns = map_grid(frame), dict[str, Sequence[object]]()
    if "sample" in cube.coords:
        columns["sample"] = cube["sample"].values[plan["y_index"]].astype(str)
    elif grid.crs is None:
        x, y = apply(file_grid(frame).transform, *(pixels.T[::-1] + 0.5))
        columns = {"row": np.floor(y).astype(int), "column": np.floor(x).astype(int)}
    else:
        pixels = pixels if grid.lookup is None else on_map(pixels, cube, grid.shape[1])
        x, y = apply(grid.transform, *(pixels.T[::-1] + 0.5))
        east, north = project(x, y) if (project := projection(grid.crs, as_crs(4326))) else (x, y)
        east = (east + 180) % 360 - 180
        columns = {"latitude": north.round(8), "longitude": east.round(8), "y": y, "x": x}
    return pd.DataFrame(columns, plan.index), grid.crs and grid.crs.to_wkt()


def _rows(table: pd.DataFrame) -> list[list[str]]:
    def cell(value: object) -> str:
        return as_text(value) if isinstance(value, str) else "" if pd.isna(value) else str(value)

    return [list(map(cell, row)) for row in [table.columns, *table.itertuples(index=False)]]


def _write_points(path: Path, table: pd.DataFrame, crs: str | None) -> None:
    import pyogrio.raw
    import shapely

    kind, axes = path.suffix.lower(), ["x", "y"]
    if kind != ".gpkg":
        axes, crs = ["longitude", "latitude"], "EPSG:4326"
    points = shapely.to_wkb(shapely.points(table[axes].to_numpy()))
    if kind in FOR_NAVIGATION:
        table = table[["plot"]].rename(columns={"plot": "name"})
    values = [table[name].to_numpy() for name in table]
    options = {"driver": DRIVERS[kind], "geometry_type": "Point", "crs": crs}
    layer = "waypoints" if kind == ".gpx" else "plots"
    pyogrio.raw.write(str(path), points, values, list(table), layer=layer, **options)
