"""spectra.csv, tables of samples, and the .mat file of the paper's authors."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..io.axes import AXES, axis_of

ENDS = "", "_sd", "_lower", "_upper"
MAT_LIMIT = 2**31 - 2**10  # bytes in one variable of a MATLAB v5 file

# The authors' name: our variable, and its dimensions in their order.
MAT_VARIABLES = {
    "A_est": ("abundance", "endmember"),
    "Mn_est": ("pixel_spectra", "band", "endmember"),
    "Y_rec": ("reconstruction", "band"),
    "a_nlin_deg": ("nonlinearity",),
    "A_sd": ("abundance_sd", "endmember"),
}


def write_spectra(path: Path, result: xr.Dataset) -> None:
    header, columns = ["band"], [result.band.values]
    if axis := axis_of(result):
        header.append("wavelength_nm" if axis == "wavelength" else f"{axis} ({AXES[axis].units})")
        columns.append(result[axis].values)
    header += [as_text(str(name)) for name in result.endmember.values]
    columns += list(result.spectra.transpose("endmember", "band").values)
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *zip(*columns, strict=True)])


def write_samples(path: Path, netcdf: Path, variable: str, others: Sequence[str] = ()) -> None:
    """A row for each sample of a table. One without data has empty cells."""
    with xr.open_dataset(netcdf, engine="h5netcdf", cache=False) as stored:
        result = stored.isel(x=0)
        names = [str(name) for name in result.endmember.values]
        header, columns = ["sample"], []
        for end in ENDS:
            header += [as_text(name + end) for name in names]
            columns += list(result[variable + end].transpose("endmember", "y").values)
        header += others
        columns += [result[name].values for name in others]
        samples = [as_text(str(name)) for name in result["sample"].values]
    cells = [["" if np.isnan(value) else f"{value:.6g}" for value in column] for column in columns]
    write_table(path, [header, *zip(samples, *cells, strict=True)])


def write_table(path: Path, rows: Sequence[Sequence[str]]) -> None:
    # Excel needs the mark to read UTF-8. Some other programs trip on it, so ASCII goes without.
    encoding = "utf-8" if all("".join(row).isascii() for row in rows) else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows(rows)


def as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def from_text(cell: str) -> str:
    return cell[1:] if cell == as_text(cell[1:]) else cell


def write_mat(path: Path, netcdf: Path) -> None:
    """Pixels lie along the last axis in MATLAB's order, so `reshape(v, nRow, nCol)` is a map."""
    from scipy.io import savemat

    with xr.open_dataset(netcdf, engine="h5netcdf", cache=False) as result:
        contents = {
            "M_avg": result.spectra.transpose("band", "endmember").values,
            "names": result.endmember.values.astype(object),
            "nRow": float(result.sizes["y"]),
            "nCol": float(result.sizes["x"]),
            **result.attrs,
        }
        if axis := axis_of(result):
            contents[axis] = result[axis].values
        for theirs, (ours, *dims) in MAT_VARIABLES.items():
            if ours in result and result[ours].nbytes <= MAT_LIMIT:
                values = np.swapaxes(result[ours].transpose(*dims, "y", "x").values, -1, -2)
                contents[theirs] = values.reshape(*values.shape[:-2], -1)
    savemat(path, contents)
