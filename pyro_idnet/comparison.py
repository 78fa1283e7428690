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
    """Compare fits by how well they predict pixels that none of them has seen.

    That is not the same as how right their abundances are.

    Args:
        nets: Fitted nets by name, all on the same bands.
        pixels: A cube or a list of held-out pixels.
        draws: The number of importance draws for each pixel, as for `IDNet.log_evidence`.
        covariates: Arrays on the grid of `pixels` by name, if any of the fits needs them.

    Returns:
        A table with a row for each fit, the preferred one first. `log_evidence` is the mean log
        p(y) of a pixel in nats, `difference` is its gap to the best, and `se` is the standard error
        of that gap. `parameters` counts those of the model, without the guide's networks. Among the
        fits within 2 `se` or 0.1 nats of the best, the one with the fewest parameters is
        `preferred`.

    Example:
        >>> seen, held_out = cube[:20], cube[20:]
        >>> nets = {f"{n} materials": idn.IDNet(n).fit(seen) for n in (2, 3)}
        >>> idn.compare(nets, held_out, draws=32).columns.tolist()
        ['log_evidence', 'difference', 'se', 'parameters', 'preferred']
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
