"""Which of several fits predicts held-out pixels best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError
from .idnet import IDNet
from .thresholds import MIN_EVIDENCE_GAP


def compare(
    nets: Mapping[str, IDNet], pixels: Any, draws: int = 256, *, covariates: Any = None
) -> pd.DataFrame:
    """A row for each fit, the preferred one first. Give pixels that none of them has seen.

    `log_evidence` is the mean log p(y) of a pixel, `difference` its gap to the best, and `se` the
    standard error of that gap. Among the fits that can't be told from the best, the one whose
    model has the fewest parameters is `preferred`.
    """
    if len({net.parts.bands for net in nets.values()}) != 1:
        raise InputError("Give fits on the same bands: densities of other bands can't be compared.")
    evidence = pd.DataFrame(
        {name: net.log_evidence(pixels, draws, covariates=covariates) for name, net in nets.items()}
    )
    gaps = evidence.sub(evidence[evidence.mean().idxmax()], axis=0)
    table = pd.DataFrame(
        {"log_evidence": evidence.mean(), "difference": gaps.mean(), "se": gaps.sem()}
    )
    table["parameters"] = [_parameters(net) for net in nets.values()]
    close = -table["difference"] <= np.fmax(2 * table["se"], MIN_EVIDENCE_GAP)
    table["preferred"] = table.index == table.loc[close, "parameters"].idxmin()
    return table.sort_values(["preferred", "log_evidence"], ascending=False)


def _parameters(net: IDNet) -> int:
    of_guide = "encoder.", "autoguide.pixel."
    return sum(
        p.numel() for name, p in net.parts.named_parameters() if not name.startswith(of_guide)
    )
