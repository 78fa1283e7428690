"""Write every file of one result, in a single pass over the cube."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from .. import __version__
from ..endmembers.matches import comparable
from ..errors import InputError
from ..io import to_map_grid
from ..trust import verdict
from .folder import claim, require_space, staged
from .netcdf import netcdf_writer
from .overview import Overview, quicklook
from .ownership import is_among
from .rasters import raster_writer
from .report import PixelSpectra, write_report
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
    catalogue: xr.DataArray | None = None,
) -> list[str]:
    """Write `result = net.unmix(cube)` into `folder`, and return the verdict on it.

    A lazy result is computed a block of rows at a time, and `on_pixels` is told the size of
    each. Earlier results in the folder stay whole until every new file is complete. Files that
    we didn't write are never replaced, and nor are the cube's source and the other `inputs`.

    The `net` is saved, and gives the report each pixel's fit. The report lists each material's
    closest matches in a `catalogue` from `read_library`.
    """
    if unknown := set(formats) - set(FORMATS):
        raise InputError(f"Unknown format {min(unknown)!r}: choose from {', '.join(FORMATS)}.")
    folder, sources = Path(folder), [Path(p) for p in (cube.attrs.get("source"), *inputs) if p]
    # A saved model that the result came from, and that lies where it would go, is left as it is.
    to_save = None if is_among(folder / MODEL, filter(None, [result.attrs.get("model")])) else net
    if catalogue is not None:
        catalogue = comparable(catalogue, cube, result.spectra)
    claim(folder, file_names(cube, formats, to_save is not None), sources)
    result = result.drop_vars("noise_sd", errors="ignore").assign(quicklook=quicklook(cube))
    result = result.assign_attrs(software=f"pyro-idnet {__version__}")
    with staged(folder, inputs=sources) as stage, ExitStack() as stack:
        workers = workers or stack.enter_context(local_workers())
        mapped = to_map_grid(result, cube)
        overview = Overview(mapped)
        spectra = stack.enter_context(PixelSpectra(result, cube, net, overview.step, stage))
        require_space(stage, mapped.nbytes + 2 * mapped.abundance.nbytes + spectra.nbytes)
        blocks = spectra.taken_from(row_blocks(result.assign(spectra.carriers), workers, on_pixels))
        if mapped is not result:
            blocks = mapped_blocks(blocks, result, cube, stage)
        _write_maps(stage, mapped, blocks, overview, envi="envi" in formats)
        reduced = overview.dataset()
        write_spectra(stage / "spectra.csv", reduced)
        write_report(stage / "report.html", reduced, spectra, catalogue)
        if "sample" in cube.coords:
            write_fractions(stage / "fractions.csv", stage / "result.nc")
        if "mat" in formats:
            write_mat(stage / "result.mat", stage / "result.nc")
        if to_save is not None:
            to_save.save(stage / MODEL)
    return verdict(reduced)


def _write_maps(
    stage: Path, result: xr.Dataset, blocks: Blocks, overview: Overview, *, envi: bool
) -> None:
    """Hand each block to every file that holds maps, and to the overview."""
    rasters = [
        raster_writer(stage / f"{name}{suffix}", result, name)
        for name in ("abundance", "abundance_sd")
        for suffix in ((".tif", ".img") if envi else (".tif",))
    ]
    with netcdf_writer(stage / "result.nc", result.drop_vars("quicklook")) as netcdf:
        for rows, block in blocks:
            for write in (netcdf, *rasters, overview.add):
                write(rows, block)
