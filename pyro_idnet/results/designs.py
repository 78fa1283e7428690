"""How an audit's plots were drawn: each one's chance, and its stratum."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..data.blocks import blocks, has_data
from ..data.regions import numbered
from ..errors import InputError
from ..ground_truth import named


class Design(NamedTuple):
    """How N labelled pixels were drawn. Those outside the sample have the stratum −1."""

    stratum: np.ndarray
    inclusion: np.ndarray  # as it would be if every plot that was drawn had a label
    drawn: np.ndarray  # (strata,) how many were
    unvisited: list[str]
    note: str


def of_plan(plan: pd.DataFrame, places: np.ndarray, region: np.ndarray, pixels: int) -> Design:
    """`pixels` of the regions have data."""
    if lacking := {"y_index", "x_index", "inclusion"} - set(plan):
        raise InputError(f"The design has no column {min(lacking)}. Give what `plan` returned.")
    try:
        rows, columns, chances = (
            plan[x].to_numpy(float) for x in ("y_index", "x_index", "inclusion")
        )
    except (TypeError, ValueError):
        rows = columns = chances = np.array([np.nan])
    on_grid = (rows >= 0) & (rows < len(region)) & (columns >= 0) & (columns < region.shape[1])
    if not len(plan) or not (on_grid & (chances > 0) & (chances <= 1 + 1e-6)).all():
        raise InputError(
            "Each plot of the design needs a y_index and an x_index in this cube, and an inclusion "
            "from 0 to 1. Give the plan as it was made, with the cube that it was made for."
        )
    spots = list(zip(rows.astype(int).tolist(), columns.astype(int).tolist(), strict=True))
    chance = dict(zip(spots, chances.clip(max=1), strict=True))
    drawn = int(plan["planned"].max()) if "planned" in plan else len(chance)
    if len(chance) > drawn:
        raise InputError("The design holds the plots of several plans. Audit one at a time.")
    if "frame" in plan and pixels > plan["frame"].max():
        raise InputError(
            f"The plan was drawn among {int(plan['frame'].max()):,} pixels, and these regions have "
            f"{pixels:,}. Give the regions that it was made for, or a part of them."
        )
    labelled = list(map(tuple, places.tolist()))
    inclusion = np.array([chance.get(spot, np.nan) for spot in labelled])
    titles = plan["plot"] if "plot" in plan else [f"row {y}, column {x}" for y, x in spots]
    missed = set(chance) - set(labelled)
    unvisited = list(
        {spot: str(x) for spot, x in zip(spots, titles, strict=True) if spot in missed}.values()
    )
    unvisited += ["one that the design no longer lists"] * (drawn - len(chance))
    note = f"The plots are those of a plan of {drawn:,}."
    return Design(np.isfinite(inclusion) - 1, inclusion, np.array([drawn]), unvisited, note)


def of_strata(
    strata: np.ndarray | None,
    cube: xr.DataArray,
    bands: int,
    places: np.ndarray,
    region: np.ndarray,
) -> Design:
    """A simple random sample in each stratum. Without strata, the regions serve as such."""
    numbers, stratum = numbered(region if strata is None else strata, cube)
    sizes = np.zeros(len(numbers) + 1, int)
    for block in blocks(cube):
        rows = slice(block.top, block.top + len(block.values))
        used = has_data(block.values, bands) & (region[rows] >= 0)
        sizes += np.bincount(stratum[rows][used] + 1, minlength=len(sizes))
    own = np.where(region[*places.T] >= 0, stratum[*places.T], -1)
    drawn = np.bincount(own + 1, minlength=len(sizes))[1:]
    if sizes[0]:
        raise InputError(
            f"{sizes[0]:,} pixels lie in no stratum. Give regions that leave them out."
        )
    if strata is not None and (empty := (drawn == 0) & (sizes[1:] > 0)).any():
        raise InputError(
            f"No label lies in the strata {named(numbers[empty].astype(str).tolist())}. Merge them "
            "with others, or give regions that leave them out."
        )
    where = "" if strata is None else f" in each of {len(numbers):,} strata"
    note = f"The plots were taken to be a simple random sample of the pixels{where}."
    return Design(own, (drawn / sizes[1:].clip(1))[own], drawn, [], note)
