"""The plots that a fit learned from, found again in a cube so that they count in its areas."""

from typing import NamedTuple

import numpy as np

from ..data.blocks import Block
from ..data.labels import fingerprints
from ..endmembers.naming import implied
from ..fitting.fit import Fit


class Labelled(NamedTuple):
    places: np.ndarray  # (N, 2)
    fingerprints: np.ndarray
    fractions: np.ndarray  # (N, columns), NaN where unknown
    sd: float

    @classmethod
    def of(cls, fit: Fit, columns: int) -> "Labelled | None":
        """A fit's labels, in a posterior's `columns`, without those that look wrong."""
        if (record := fit.cross_validation) is None or not len(record.label_sd):
            return None
        right = record.p_wrong < 0.5
        fractions = implied(record.fractions[right]).astype(np.float32)
        fractions = np.hstack([fractions, fit.groups.summed(fractions)])[:, :columns]
        return cls(
            record.places[right], record.fingerprints[right], fractions, float(record.label_sd[0])
        )

    def over(self, block: Block) -> np.ndarray:
        """(rows, columns, P) with NaN, but where a pixel has a plot's place and spectrum."""
        shape, places = block.values.shape[:2], self.places - [block.top, 0]
        found = np.full((*shape, self.fractions.shape[1]), np.nan, np.float32)
        inside = np.flatnonzero(((places >= 0) & (places < shape)).all(1))
        same = inside[fingerprints(block.values[*places[inside].T]) == self.fingerprints[inside]]
        found[*places[same].T] = self.fractions[same]
        return found
