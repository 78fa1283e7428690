"""Vector files, from shapes that are given in a cube's pixels."""

import files
import numpy as np
import pyogrio
import shapely
import xarray as xr
from pyproj import Transformer

from pyro_idnet.io.region import map_coords

SHAPE = 7, 9


def cube_of(transform=files.TRANSFORM, shape=SHAPE, crs=32633):
    values = np.broadcast_to(np.float32(0), (*shape, 2))
    return xr.DataArray(values, map_coords(f"EPSG:{crs}", transform, *shape), ("y", "x", "band"))


def on_map(points, crs=32633, transform=files.TRANSFORM):
    """From the cube's (column, row), on the last axis."""
    x, y = np.moveaxis(points @ np.reshape(transform[:6], (2, 3))[:, :2].T, -1, 0)
    project = Transformer.from_crs(32633, crs, always_xy=True).transform
    return np.stack(project(x + transform.c, y + transform.f), -1)


def layer(path, shapes, fields, crs=32633, transform=files.TRANSFORM, **options):
    """Write shapes that are given in the cube's pixels."""
    shapes = shapely.transform(shapes, lambda points: on_map(points, crs, transform))
    columns = [np.array(v, object if isinstance(v[0], str) else None) for v in fields.values()]
    options |= {"crs": f"EPSG:{crs}", "geometry_type": "Unknown"}
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), columns, list(fields), **options)
    return path
