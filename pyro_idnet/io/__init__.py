"""Cubes and spectral libraries, from the files that people have.

A module in `formats` reports what a file says, as a `Stored`. What is done about it is the same
for every format: `wavelengths` resolves the units, `cleaning` the bad bands and fill values, and
`scaling` the scale factor. Each of them writes down what it assumed.
"""

from .cube import read_cube
from .info import describe
from .library import read_library
from .matching import match_library
from .swath import to_map_grid

__all__ = ["describe", "match_library", "read_cube", "read_library", "to_map_grid"]
