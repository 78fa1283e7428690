"""Labels from points and polygons."""

from functools import partial

import numpy as np
import shapely
import xarray as xr

from ...errors import InputError
from .attributes import Wanted, read_attributes
from .columns import coordinate_columns, geometry_columns, has_outlines, with_geometries
from .coverage import covered
from .design import plan_columns
from .grid import Grid, OffImageError
from .placing import Placed
from .positions import locate
from .records import Records, quoted
from .tiles import MIN_COVER, Tiles, mean
from .visits import of_image, other_visits

MIN_PLOT_COVER = 0.5 + 1e-6  # the share of a pixel that plots with fractions must cover
MAX_INNER_SIZE = 0.9  # of the polygon around it; a larger one is the same plot drawn again


def from_layers(
    layers: list[Records], frame: xr.DataArray, wanted: Wanted, notes: list[str]
) -> Tiles:
    """The labels of the one layer that has some. A study area's outline may lie beside it."""
    if not layers:
        raise InputError("The file has no layer of points or polygons. Export the plots again.")
    found, errors = [], []
    for layer in sorted(layers, key=len, reverse=True):
        own: list[str] = []
        try:
            found.append((layer, *_from_records(layer, frame, wanted, own), own))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    # A lone feature with a name is an outline, and fractions say more than classes.
    found = [each for each in found if len(each[0]) > 1 or not each[2]] or found
    found = [each for each in found if not each[2]] or found
    if len(found) > 1:
        raise InputError(
            f"{layers[0].path} has several layers of labels: "
            f"{quoted(each[0].layer for each in found)}. Export one to a file of its own."
        )
    layer, tiles, _, own = found[0]
    if len(layers) > 1:
        notes.append(f"Of the layers {quoted(x.layer for x in layers)}, {layer.layer!r} was read.")
    notes += own
    return tiles


def _from_records(
    records: Records, frame: xr.DataArray, wanted: Wanted, notes: list[str]
) -> tuple[Tiles, bool]:
    if not coordinate_columns(records.titles) or has_outlines(records):
        records = with_geometries(records, notes)
    if wanted.images is not None and len(wanted.images) > 1:
        records = records.only(of_image(records, wanted.images, wanted.image, notes))
        if not len(records):
            raise OffImageError(f"No plot of {records.path} is of this date.")
    placed, used = locate(records, frame, said := list[str]())
    date = None if wanted.images is None else wanted.images[wanted.image]
    if (others := other_visits(records, _plots(placed, len(records)), date, notes)).any():
        records = records.only(~others)
        placed, used = locate(records, frame, said := list[str]())
    notes += said
    used |= set(geometry_columns(records)) | plan_columns(records)
    found = read_attributes(records, used, _spots(placed, len(records)), wanted, notes)
    is_empty = np.isnan(found.values).all(1)
    if (dropped := is_empty & np.isin(np.arange(len(records)), placed.owners)).any():
        notes.append(f"Plots without a label were dropped: {records.named(dropped)}.")
    keep = ~is_empty[placed.owners]
    shapes, values = placed.shapes[keep], found.values[placed.owners[keep]]
    shapes = _without_inner(shapes, values, notes)
    is_left = ~shapely.is_empty(shapes)
    shapes, values, owners = shapes[is_left], values[is_left], placed.owners[keep][is_left]
    is_point = shapely.area(shapes) == 0
    homes = _homes(shapes)
    alone = homes[is_point] if found.are_classes else homes
    if len(np.unique(alone, axis=0)) < len(alone):
        notes.append("Plots that share a pixel were averaged.")
    if found.are_classes and is_point.any():
        notes.append("A point with a class was taken to say that its whole pixel is pure.")
    if not is_point.all():
        notes.append(
            "Each class got its share of a pixel's area, where classes cover 90% of the pixel."
            if found.are_classes
            else "A polygon labels the pixel at its centre, and those of which it covers over half."
        )
    read = partial(_tile, shapely.STRtree(shapes), homes, values, found.are_classes)
    named = _named(records, homes, owners, placed.grid)
    return Tiles(found.names, placed.grid, read, named), found.are_classes


def _named(
    records: Records, homes: np.ndarray, owners: np.ndarray, grid: Grid
) -> list[tuple[int, int, str]]:
    """The cell at each plot's centre, and what the file calls the plot."""
    held = np.flatnonzero(grid.holds(homes))
    names = records.names(owners[held].tolist())
    return [
        (row, column, name) for (column, row), name in zip(homes[held].tolist(), names, strict=True)
    ]


def _spots(placed: Placed, count: int) -> list[object]:
    spots: list[object] = [None] * count
    for owner, bounds in zip(placed.owners, shapely.bounds(placed.shapes).tolist(), strict=True):
        spots[owner] = tuple(bounds)
    return spots


def _plots(placed: Placed, count: int) -> list[object]:
    """Equal for visits to one plot, whose fixes differ a little: its pixel, and its size."""
    plots: list[object] = [None] * count
    homes, sizes = _homes(placed.shapes).tolist(), shapely.area(placed.shapes).round().tolist()
    for owner, home, size in zip(placed.owners, homes, sizes, strict=True):
        plots[owner] = (*home, size)
    return plots


def _without_inner(shapes: np.ndarray, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """A pond that is drawn on top of a field is cut out of it."""
    areas = shapely.area(shapes)
    # A long table repeats each polygon, once for each material.
    forms = np.column_stack([shapely.bounds(shapes), areas, np.nan_to_num(values, nan=-1)])
    _, firsts, form = np.unique(forms, axis=0, return_index=True, return_inverse=True)
    firsts = firsts[areas[firsts] > 0]
    tree = shapely.STRtree(shapely.point_on_surface(shapes[firsts]))
    outer, inner = firsts[tree.query(shapes[firsts], "contains")]
    is_smaller = areas[inner] < MAX_INNER_SIZE * areas[outer]
    differs = (forms[inner, 5:] != forms[outer, 5:]).any(1)
    outer, inner = outer[is_smaller & differs], inner[is_smaller & differs]
    shared = shapely.area(shapely.intersection(shapes[outer], shapes[inner]))
    is_inside = shared >= MIN_COVER * areas[inner]
    outer, inner, cut, form = outer[is_inside], inner[is_inside], shapes.copy(), form.ravel()
    for i in np.unique(outer):
        holes = shapely.union_all(shapes[inner[outer == i]])
        cut[form == form[i]] = shapely.difference(shapes[i], holes)
    if len(outer):
        notes.append("Where a polygon lies inside another, the inner one counts alone.")
    return cut


def _homes(shapes: np.ndarray) -> np.ndarray:
    """The (column, row) of the pixel at each shape's centre."""
    centres = shapely.centroid(shapes)
    astray = ~shapely.intersects(shapes, centres)
    centres[astray] = shapely.point_on_surface(shapes[astray])
    return np.floor(shapely.get_coordinates(centres)).astype(int)


def _tile(
    tree: shapely.STRtree,
    homes: np.ndarray,
    values: np.ndarray,
    are_classes: bool,
    rows: slice,
    columns: slice,
) -> np.ndarray | None:
    near = np.sort(tree.query(shapely.box(columns.start, rows.start, columns.stop, rows.stop)))
    if not len(near):
        return None
    shapes, values = tree.geometries[near], values[near].astype(float)
    size = rows.stop - rows.start, columns.stop - columns.start
    column, row = (homes[near] - [columns.start, rows.start]).T
    is_home = (row >= 0) & (row < size[0]) & (column >= 0) & (column < size[1])
    is_polygon = shapely.area(shapes) > 0
    # Side by side: each material's fraction, whether it is known, and 1 for the area.
    terms = np.column_stack([np.nan_to_num(values), np.isfinite(values), np.ones(len(values))])
    sums = np.zeros((*size, terms.shape[1]))
    if is_polygon.any() and are_classes:
        kinds, kind = np.unique(terms[is_polygon], axis=0, return_inverse=True)
        merged = [
            shapely.union_all(shapes[is_polygon][kind.ravel() == i]) for i in range(len(kinds))
        ]
        sums = covered(np.array(merged), kinds, rows, columns)
        # Where two classes overlap, their areas add up to more than is covered.
        whole = covered(np.array([shapely.union_all(merged)]), np.ones((1, 1)), rows, columns)
        sums[whole[..., 0] < MIN_COVER] = 0
    elif is_polygon.any():
        sums = covered(shapes[is_polygon], terms[is_polygon], rows, columns)
        is_labelled = sums[..., -1] >= MIN_PLOT_COVER
        is_labelled[row[is_home & is_polygon], column[is_home & is_polygon]] = True
        sums[~is_labelled] = 0
    points = is_home & ~is_polygon
    np.add.at(sums, (row[points], column[points]), terms[points])
    labels, has = np.full((*size, values.shape[1]), np.nan, np.float32), sums[..., -1] > 0
    labels[has] = mean(*np.split(sums[has, :-1], 2, axis=1))
    return labels
