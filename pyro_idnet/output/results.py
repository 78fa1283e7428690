"""Write every file of one result, in a single pass over the cube."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from .. import __version__
from ..errors import InputError
from ..io import to_map_grid
from ..trust import verdict
from .folder import claim, require_space, staged
from .netcdf import netcdf_writer
from .overview import Overview, quicklook
from .rasters import raster_writer
from .report import write_report
from .swath import mapped_blocks
from .tables import write_fractions, write_mat, write_spectra
from .workers import Blocks, Workers, local_workers, row_blocks

if TYPE_CHECKING:
    from ..idnet import IDNet

FORMATS = ("envi", "mat")
MODEL = "model.safetensors"


def file_names(cube: xr.DataArray, formats: Collection[str], with_model: bool) -> list[str]:
    """What `write_results` writes."""
    endings = [".tif", *[".img", ".hdr"] * ("envi" in formats)]
    names = ["result.nc", "spectra.csv", "report.html"]
    names += [name + ending for name in ("abundance", "abundance_sd") for ending in endings]
    optional = {"fractions.csv": "sample" in cube.coords, "result.mat": "mat" in formats}
    return names + [name for name, wanted in (optional | {MODEL: with_model}).items() if wanted]


def write_results(
    folder: str | Path,
    result: xr.Dataset,
    cube: xr.DataArray,
    net: IDNet | None = None,
    *,
    formats: Collection[str] = (),
    workers: Workers | None = None,
    on_pixels: Callable[[int], object] = lambda count: None,
    inputs: Collection[str | Path] = (),
) -> list[str]:
    """Write `result = net.unmix(cube)` into `folder`, and return the verdict on it.

    A lazy result is computed a block of rows at a time, and `on_pixels` is told the size of
    each. Earlier results in the folder stay whole until every new file is complete. Files that
    we didn't write are never replaced, and nor are the cube's source and the other `inputs`.
    """
    if unknown := set(formats) - set(FORMATS):
        raise InputError(f"Unknown format {min(unknown)!r}: choose from {', '.join(FORMATS)}.")
    folder, sources = Path(folder), [Path(p) for p in (cube.attrs.get("source"), *inputs) if p]
    claim(folder, file_names(cube, formats, net is not None), sources)
    result = result.drop_vars("noise_sd", errors="ignore").assign(quicklook=quicklook(cube))
    result = result.assign_attrs(software=f"pyro-idnet {__version__}")
    with staged(folder, inputs=sources) as stage, ExitStack() as stack:
        workers = workers or stack.enter_context(local_workers())
        mapped = to_map_grid(result, cube)
        require_space(stage, mapped.nbytes + 2 * mapped.abundance.nbytes)
        blocks = row_blocks(result, workers, on_pixels)
        if mapped is not result:
            blocks = mapped_blocks(blocks, result, cube, stage)
        overview = _write_maps(stage, mapped, blocks, envi="envi" in formats)
        write_spectra(stage / "spectra.csv", overview)
        write_report(stage / "report.html", overview)
        if "sample" in cube.coords:
            write_fractions(stage / "fractions.csv", stage / "result.nc")
        if "mat" in formats:
            write_mat(stage / "result.mat", stage / "result.nc")
        if net is not None:
            net.save(stage / MODEL)
    return verdict(overview)


def _write_maps(stage: Path, result: xr.Dataset, blocks: Blocks, *, envi: bool) -> xr.Dataset:
    """Hand each block to every file that holds maps. Return the maps at screen size."""
    overview = Overview(result)
    rasters = [
        raster_writer(stage / f"{name}{suffix}", result, name)
        for name in ("abundance", "abundance_sd")
        for suffix in ((".tif", ".img") if envi else (".tif",))
    ]
    with netcdf_writer(stage / "result.nc", result.drop_vars("quicklook")) as netcdf:
        for rows, block in blocks:
            for write in (netcdf, *rasters, overview.add):
                write(rows, block)
    return overview.dataset()
