"""Labelled pixels, from field plots, polygons and finer maps.

`table` and `vector` read a file as `Records`, and `positions` and `placing` put those on the
cube's `grid`. None of these knows of materials: `attributes` finds the fractions or the class.
`raster` and `averaging` do the same for a map. `tiles` gathers either kind into one array.
"""

from .read import read_labels

__all__ = ["read_labels"]
