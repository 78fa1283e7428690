"""What a fit leaves behind."""

from dataclasses import dataclass

import xarray as xr

from ..endmembers import Start
from ..inference.diagnostics import Diagnostics
from ..inference.svi import History
from ..parts import Parts


@dataclass
class Fit:
    """All that is learned, and all that is saved."""

    start: Start
    parts: Parts
    names: list[str]
    bands: xr.DataArray
    history: History
    diagnostics: Diagnostics
    roughness: float  # of the abundance maps, for the spatial prior
    notes: list[str]
