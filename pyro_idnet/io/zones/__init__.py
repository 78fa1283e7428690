"""Regions to add areas up over, from polygons or a raster of zones.

The files are opened and placed by `labels`. `polygons` and `raster` give each pixel the region at
its centre, as a `Zoning`, and `ground` says how large the pixels are.
"""

from .read import read_regions

__all__ = ["read_regions"]
