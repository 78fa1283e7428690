"""What a command says of a fit and its result. Technical lines wait for --verbose."""

import xarray as xr

from ..output.reliability import as_lines, reliabilities
from ..trust import findings, summary


def told(result: xr.Dataset, verbose: bool, with_materials: bool = True) -> str:
    """The verdict's grade, how far to trust each material, and what speaks for or against."""
    found = findings(result)
    lines = [f"{x.kind}: {x.text}" for x in found if verbose or x.kind == "CAUTION" or x.measured]
    table = as_lines(reliabilities(result, found)) if with_materials else []
    return "\n  ".join([summary(found), *table, *lines])
