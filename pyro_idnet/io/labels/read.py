"""From a file to labels on a cube's grid."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ...errors import InputError
from .. import formats
from ..dates import as_dates, is_stack, time_axis
from ..filenames import readable
from .attributes import Wanted
from .frame import as_frame, map_grid
from .grid import OffImageError
from .maps import from_raster
from .plots import from_layers
from .raster import open_raster
from .table import is_table, read_table
from .tiles import Tiles, gather
from .vector import read_layers
from .visits import Undated


def read_labels(
    path: str | os.PathLike[str],
    like: Any,
    *,
    materials: Iterable[str] | None = None,
    classes: Mapping[int, str] | None = None,
    column: str | None = None,
) -> xr.DataArray:
    """Read known fractions onto a cube's grid, for `IDNet.fit` and `IDNet.validate`.

    Args:
        path: A CSV or spreadsheet of points or samples; a GeoPackage, shapefile, GeoJSON, KML,
            GPX or FlatGeobuf of points or polygons; or a raster of fractions or classes.
        like: The cube. Only its shape, coordinates and date are used. For a stack, each plot goes
            to the image that is nearest to its date, and the result has the axis `time` too.
        materials: The library's names. The result then has these, in their order and spelling. With
            None it has those that the file names.
        classes: The name of each class number, or of each band of fractions, such as
            `{1: "soil", 2: "grass"}`. With None the file's own names are used.
        column: The attribute that holds the class. With None it is looked for.

    Returns:
        A float32 DataArray (y, x, endmember) of fractions from 0 to 1, with NaN where they are
        unknown. On a large grid it is a Dask array, in chunks of whole rows. `attrs["assumptions"]`
        has a line for each thing that was assumed or dropped. `attrs["plots"]` lets a fit call each
        plot as the file does.

    Example:
        >>> with open("plots.csv", "w") as file:
        ...     print("row,col,soil,grass", file=file)
        ...     print("3,4,25,75", file=file)
        >>> idn.read_labels("plots.csv", like=cube)[3, 4].values.tolist()
        [0.25, 0.75]
    """
    wanted = as_wanted(materials, classes, column)
    if not is_stack(like):
        stated = like.attrs.get("date") if isinstance(like, xr.DataArray) else None
        return _read(Path(path), like, replace(wanted, images=stated and as_dates([stated])))
    like = like.rename({time_axis(like): "time"})
    found, notes = on_dates(Path(path), like, wanted)
    dated = [
        x.assign_coords(time=t)
        for t, x in zip(like.time.values, found, strict=True)
        if x is not None
    ]
    return (
        xr.concat(dated, "time")
        .drop_attrs(deep=False)
        .assign_attrs(source=readable(path), assumptions="\n".join(notes))
    )


def as_wanted(materials: Any, classes: Any, column: str | None) -> Wanted:
    return Wanted(_materials(materials), _classes(classes), column and str(column))


def on_dates(
    path: Path, stack: xr.DataArray, wanted: Wanted
) -> tuple[list[xr.DataArray | None], list[str]]:
    """The labels of each date, or None where it has none, and what was assumed of them."""
    wanted, found = replace(wanted, images=as_dates(stack.time.values)), {}
    for image in range(len(stack.time)):
        with suppress(OffImageError):
            found[image] = _read(path, stack, replace(wanted, image=image))
    if not found:
        raise OffImageError(f"{path} labels no pixel of the stack. Check where its plots lie.")
    # A class that no plot has on some date is absent there, and not unknown.
    names = list(
        dict.fromkeys(name for x in found.values() for name in x.endmember.values.tolist())
    )
    for image, labels in found.items():
        if labels.endmember.values.tolist() != names:
            found[image] = _read(path, stack, replace(wanted, materials=names, image=image))
    notes = ["Each plot went to the image that is nearest to its date."]
    notes += (line for labels in found.values() for line in labels.assumptions.splitlines())
    return [found.get(image) for image in range(len(stack.time))], list(dict.fromkeys(notes))


def _read(path: Path, like: Any, wanted: Wanted) -> xr.DataArray:
    frame, notes = as_frame(like), list[str]()
    with formats.explaining(path):
        tiles = _open(path, frame, wanted, notes)
        values = gather(tiles, (frame.sizes["y"], frame.sizes["x"]))
    if values is None:
        raise OffImageError(
            f"{path} labels no pixel of the image. Polygons of classes, and rasters, must cover "
            "90% of a pixel. Give a smaller plot as a point, or with fractions."
        )
    if tiles.grid.lookup is not None:
        notes.append("The labels were put on the swath through its look-up table.")
    labels = xr.DataArray(
        values,
        dims=("y", "x", "endmember"),
        coords={**frame.coords.variables, "endmember": list(map(readable, tiles.names))},
        attrs={"source": readable(path), "assumptions": readable("\n".join(notes))},
    )
    if tiles.plots:
        labels.attrs["plots"] = _plots(tiles, labels)
    labels.name = None  # not the Dask graph's
    return labels


def on_each(
    path: Path, cubes: Sequence[xr.DataArray], **options: Any
) -> tuple[list[xr.DataArray | None], list[str]]:
    """The labels of each tile, or None where it has none, and what was assumed of them."""
    found: list[xr.DataArray | None] = []
    notes, missed = [], []
    for cube in cubes:
        if len(cubes) > 1 and "sample" not in cube.coords and map_grid(as_frame(cube)).crs is None:
            raise InputError(
                f"Among several cubes, only a map can place the plots of {path}, and "
                f"{cube.attrs.get('source', 'one')} has none. Fit on the cube that they lie in, "
                "then give the others with --model."
            )
        try:
            found.append(labels := read_labels(path, cube, **options))
        except OffImageError as error:
            found.append(None)
            missed.append(error)
        else:
            where = f"On {cube.attrs.get('source', 'a cube')}: " * (len(cubes) > 1)
            notes += [where + line for line in labels.assumptions.splitlines()]
    if len(missed) == len(cubes):
        raise missed[0]
    return found, notes


def extent(labels: xr.DataArray) -> list[str]:
    """What tells whether labels were cropped or turned."""
    ends = (labels[axis].values[[0, -1]] for axis in "yx" if axis in labels.dims)
    return [str(labels.dims[:2]), *map(str, ends)]


def _plots(tiles: Tiles, labels: xr.DataArray) -> str:
    """As JSON, so that the labels can still be saved as netCDF."""
    plots = tiles.plots
    if (lookup := tiles.grid.lookup) is not None:
        plots = [(*divmod(int(lookup[y, x]), labels.sizes["x"]), name) for y, x, name in plots]
    return json.dumps({"extent": extent(labels), "names": plots})


def _materials(materials: Iterable[str] | None) -> list[str] | None:
    if materials is None:
        return None
    given = [materials] if isinstance(materials, str) else getattr(materials, "values", materials)
    return list(dict.fromkeys(map(str, materials if callable(given) else given))) or None


def _classes(classes: Mapping[int, str] | None) -> dict[int, str]:
    try:
        return {int(number): str(name) for number, name in dict(classes or {}).items()}
    except (TypeError, ValueError):
        raise InputError("`classes` maps numbers to names, as {1: 'soil', 2: 'grass'}.") from None


def _open(path: Path, frame: xr.DataArray, wanted: Wanted, notes: list[str]) -> Tiles:
    if not path.stat().st_size or not path.is_file():
        raise InputError(f"{path} is empty, or is no file. Name the file that holds the labels.")
    # Vectors come first: 'scene.gpkg' may lie beside 'scene.hdr', and is not its data.
    if (layers := read_layers(path)) is not None:
        return from_layers(layers, frame, wanted, notes)
    if raster := open_raster(path):
        if wanted.images is not None and len(wanted.images) > 1:
            raise Undated(path)
        return from_raster(raster, frame, wanted, notes)
    if not is_table(path):
        raise InputError(
            f"{path} is in no format that labels are read from. Use CSV, a spreadsheet, "
            "GeoPackage, a shapefile, GeoJSON, KML, GPX, FlatGeobuf, GeoTIFF or ENVI."
        )
    return from_layers([read_table(path, notes)], frame, wanted, notes)
