"""The exact area that polygons cover of each pixel.

By Green's theorem, a piece of boundary inside one pixel adds its signed height to every pixel on
its right, and a part of that to its own. So the cost follows the outline, and not the area.
"""

import numpy as np
import shapely

POLYGON = shapely.GeometryType.POLYGON


def parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The single points, lines and polygons, and the index of each one's owner."""
    owners = np.arange(len(geometries))
    while (shapely.get_type_id(geometries) > POLYGON).any():
        geometries, index = shapely.get_parts(geometries, return_index=True)
        owners = owners[index]
    is_there = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    return geometries[is_there], owners[is_there]


def covered(polygons: np.ndarray, weights: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """The sum of area × weight in each pixel (y, x, K), for weights (polygon, K)."""
    height, width = rows.stop - rows.start, columns.stop - columns.start
    corner = np.array([columns.start, rows.start])
    box = shapely.box(*corner, columns.stop, rows.stop)
    bounds = shapely.bounds(polygons)
    juts = ((bounds[:, :2] < corner) | (bounds[:, 2:] > [columns.stop, rows.stop])).any(1)
    clipped = polygons.copy()
    clipped[juts] = shapely.intersection(polygons[juts], box)
    pieces, owners = parts(clipped)

    rings, piece = shapely.get_rings(pieces, return_index=True)
    is_outer = np.diff(piece, prepend=-1) > 0
    sign = np.where(shapely.is_ccw(rings) == is_outer, -1, 1)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    is_edge = ring[1:] == ring[:-1]
    start, end, edge = _cut(points[:-1][is_edge] - corner, points[1:][is_edge] - corner)
    ring = ring[1:][is_edge][edge]

    middle, rise = (start + end) / 2, (end - start)[:, 1] * sign[ring]
    column, row = np.clip(np.floor(middle), 0, [width - 1, height - 1]).astype(int).T
    cell, left = row * (width + 1) + column, middle[:, 0] - column
    cells, size = np.concatenate([cell, cell + 1]), height * (width + 1)
    steps, owner = np.concatenate([rise * (1 - left), rise * left]), np.tile(owners[piece][ring], 2)
    sums = np.stack([np.bincount(cells, steps * each[owner], size) for each in weights.T], -1)
    return sums.reshape(height, width + 1, -1).cumsum(1, dtype=float)[:, :-1]


def _cut(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges cut at every line of the grid, and the edge that each piece came from."""
    each = np.arange(len(start))
    edges, shares = [each, each], [np.zeros(len(each)), np.ones(len(each))]
    for a, b in zip(start.T, end.T, strict=True):
        first = np.floor(np.minimum(a, b)) + 1
        counts = np.maximum(np.ceil(np.maximum(a, b)) - first, 0).astype(int)
        edge = np.repeat(each, counts)
        line = first[edge] + np.arange(len(edge)) - np.repeat(counts.cumsum() - counts, counts)
        edges.append(edge)
        shares.append((line - a[edge]) / (b - a)[edge])
    edge, share = np.concatenate(edges), np.concatenate(shares)
    order = np.lexsort((share, edge))
    edge, share = edge[order], share[order]
    points = start[edge] + share[:, None] * (end - start)[edge]
    same = edge[1:] == edge[:-1]
    return points[:-1][same], points[1:][same], edge[1:][same]
