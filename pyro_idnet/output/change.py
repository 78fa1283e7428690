"""Write every file of a change between two dates, in a single pass over the cubes."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..errors import InputError
from ..io import to_map_grid
from .folder import require_space, staged
from .gis import STYLE, write_band_names, write_style
from .maps import write_maps
from .ownership import is_users
from .record import recorded
from .regions import REGIONS
from .report.dates import REPORT, Thinned, write_dated_report
from .results import MODEL
from .swath import mapped_blocks
from .tables import ENDS, write_samples, write_spectra, write_table
from .workers import Workers, row_blocks

if TYPE_CHECKING:
    from ..idnet import IDNet

TITLE = "Change in the abundances of materials, with its uncertainty"
RASTERS = [f"change{end}.tif" for end in ENDS]
MOST_SD = 0.2  # the top of its colour scale


class Tally:
    """For each material, sums over the pixels that have data on both dates."""

    def __init__(self, materials: int) -> None:
        self.pixels = 0
        self.change, self.gains, self.losses = np.zeros((3, materials))

    def add(self, rows: slice, block: xr.Dataset) -> None:
        self.pixels += int(block.change.isel(endmember=0).count())
        self.change += block.change.sum(["y", "x"], dtype=float).values
        self.gains += (block.change_lower > 0).sum(["y", "x"]).values
        self.losses += (block.change_upper < 0).sum(["y", "x"]).values


def file_names(cube: xr.DataArray, with_regions: bool, with_model: bool) -> list[str]:
    """What `write_change` writes."""
    names = [
        REPORT,
        "change.nc",
        "spectra.csv",
        *(["change.csv"] if "sample" in cube.coords else RASTERS),
    ]
    return names + [REGIONS] * with_regions + [MODEL] * with_model


def write_change(
    folder: Path,
    change: xr.Dataset,
    cube: xr.DataArray,
    spectra: xr.Dataset,
    net: IDNet | None,
    *,
    tables: dict[str, list[list[str]]],
    workers: Workers,
    on_pixels: Callable[[int], object],
    inputs: Collection[Path],
) -> Tally:
    """Write `change = net.change(cube, after)`, under the rules of `write_results`.

    `spectra` is any result of the same net, and `tables` are further files by their names.
    """
    change = recorded(change.assign_attrs(title=TITLE), inputs)
    is_table, tally = "sample" in cube.coords, Tally(change.sizes["endmember"])
    with staged(folder, inputs=inputs) as stage:
        mapped = to_map_grid(change, cube)
        require_space(stage, 2 * mapped.nbytes)
        blocks = row_blocks(change, workers, on_pixels)
        if mapped is not change:
            blocks = mapped_blocks(blocks, change, cube, stage)
        rasters = [] if is_table else [stage / name for name in RASTERS]
        thinned = Thinned(mapped)

        def observe(rows: slice, block: xr.Dataset) -> None:
            tally.add(rows, block)
            thinned.add(rows, block)

        write_maps(stage / "change.nc", rasters, mapped, blocks, observe)
        write_band_names(stage / "change.nc", mapped)
        for path in rasters:
            if not is_users(folder / (path.stem + STYLE)):
                write_style(path, MOST_SD)
        if not tally.pixels:
            raise InputError(
                "No pixel has data on both dates that the model explains. Check --mask, --window, "
                "--scale and the flagged clouds."
            )
        write_spectra(stage / "spectra.csv", spectra)
        if is_table:
            write_samples(stage / "change.csv", stage / "change.nc", "change")
        for name, rows in tables.items():
            write_table(stage / name, rows)
        write_dated_report(stage / REPORT, thinned, tables)
        if net is not None:
            net.save(stage / MODEL)
    return tally
