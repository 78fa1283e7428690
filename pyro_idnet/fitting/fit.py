"""What a fit leaves behind."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..endmembers import Start
from ..inference.diagnostics import Diagnostics
from ..inference.svi import History
from ..parts import Parts


class CrossValidation(NamedTuple):
    """Each labelled pixel, as a fit without its label estimated it."""

    fingerprints: np.ndarray  # (N,) of the spectra
    fractions: np.ndarray  # (N, P) the labels; NaN where unknown
    mean: np.ndarray  # (N, P); NaN if there were no folds
    variance: np.ndarray


@dataclass
class Fit:
    """All that is learned, and all that is saved."""

    start: Start
    parts: Parts
    names: list[str]
    bands: xr.DataArray
    history: History
    diagnostics: Diagnostics
    notes: list[str]
    cross_validation: CrossValidation | None = None  # if it had labels
