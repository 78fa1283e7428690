"""What a fit leaves behind."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..endmembers import Start
from ..inference.diagnostics import Diagnostics
from ..inference.svi import History
from ..parts import Parts
from .groups import Groups
from .likelihood import Likelihood, fitted_likelihood


class CrossValidation(NamedTuple):
    """Each labelled pixel, as a fit without its label estimated it."""

    fingerprints: np.ndarray  # (N,) of the spectra
    fractions: np.ndarray  # (N, P) the labels; NaN where unknown
    mean: np.ndarray  # (N, P); NaN if there were no folds
    variance: np.ndarray
    places: np.ndarray = np.zeros((0, 2), int)  # (N, 2) rows and columns, which format 3 lacks
    p_wrong: np.ndarray = np.zeros(0)  # (N,) as are the rest
    uncorrected: np.ndarray = np.zeros(0)  # (N, P) the estimates that no label had a part in
    label_sd: np.ndarray = np.zeros(0)  # (1,) if the labels are plots
    cubes: np.ndarray = np.zeros(0, int)  # (N,) which of the fitted cubes each lies in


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
    regrouping: Groups | None = None  # if its materials were named or merged afterwards
    label_titles: list[str] = field(default_factory=list)

    @cached_property
    def likelihood(self) -> Likelihood | None:
        return fitted_likelihood(self.parts, self.start)

    @property
    def groups(self) -> Groups:
        """The materials that the answers are about."""
        return self.regrouping or Groups.of_each(self.names)
