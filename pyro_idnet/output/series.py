"""Write every file of a series, in a single pass over its dates."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..errors import InputError
from ..io.dates import labels
from .folder import require_space, staged
from .maps import write_maps
from .record import recorded
from .regions import SERIES, TRENDS
from .report.dates import REPORT, Thinned, write_dated_report
from .results import MODEL
from .tables import ENDS, as_text, write_spectra, write_table
from .workers import Workers, row_blocks

if TYPE_CHECKING:
    from ..idnet import IDNet

TITLE = "Abundances of materials on each date, with their uncertainty"


def file_names(is_table: bool, with_model: bool) -> list[str]:
    """What `write_series` writes."""
    tables = [SERIES] if is_table else [SERIES, TRENDS]
    return [REPORT, "series.nc", *tables, "spectra.csv", *[MODEL] * with_model]


def write_series(
    folder: Path,
    series: xr.Dataset,
    spectra: xr.Dataset,
    net: IDNet | None,
    *,
    tables: dict[str, list[list[str]]],
    workers: Workers,
    on_pixels: Callable[[int], object],
    inputs: Collection[Path],
) -> None:
    """Write `series = net.series(stack)`. The other arguments are those of `write_change`."""
    series = recorded(series.assign_attrs(title=TITLE), inputs)
    with staged(folder, inputs=inputs) as stage:
        require_space(stage, series.nbytes)
        thinned = Thinned(series)
        write_maps(
            stage / "series.nc", [], series, row_blocks(series, workers, on_pixels), thinned.add
        )
        if not thinned.has_answers:
            raise InputError(
                "No pixel has data that the model explains. Check --mask, --window and --scale."
            )
        write_spectra(stage / "spectra.csv", spectra)
        if "sample" in series.coords:
            tables = tables | {SERIES: _of_samples(stage / "series.nc")}
        for name, rows in tables.items():
            write_table(stage / name, rows)
        write_dated_report(stage / REPORT, thinned, tables)
        if net is not None:
            net.save(stage / MODEL)


def _of_samples(netcdf: Path) -> list[list[str]]:
    """A row for each sample, material and date."""
    names = [*(f"abundance{end}" for end in ENDS), "p_break", "filled"]
    with xr.open_dataset(netcdf, engine="h5netcdf", cache=False) as stored:
        series = stored.isel(x=0)
        columns = [
            x.transpose("y", "endmember", "time").values
            for x in xr.broadcast(*(series[n] for n in names))
        ]
        samples, materials = (
            [as_text(str(x)) for x in series[n].values] for n in ("sample", "endmember")
        )
        dates = labels(series.time.values)
    rows = [["sample", "date", "material", *names]]
    for y, k, t in np.ndindex(columns[0].shape):
        cells = ("" if np.isnan(x[y, k, t]) else f"{x[y, k, t]:.6g}" for x in columns)
        rows.append([samples[y], dates[t], materials[k], *cells])
    return rows
