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
from .maps import write_maps
from .matches import comparable
from .overview import Overview, quicklook
from .ownership import is_among
from .regions import REGIONS
from .report import PixelSpectra, write_report
from .swath import mapped_blocks
from .tables import write_mat, write_samples, write_spectra, write_table
from .workers import Workers, local_workers, row_blocks

if TYPE_CHECKING:
    from ..idnet import IDNet

FORMATS = ("envi", "mat")
CHANCES = "p_above", "p_largest"
MODEL = "model.safetensors"


def file_names(
    cube: xr.DataArray,
    formats: Collection[str],
    with_model: bool,
    with_chances: bool = False,
    with_regions: bool = False,
) -> list[str]:
    """What `write_results` writes."""
    endings = [".tif", *[".img", ".hdr"] * ("envi" in formats)]
    maps = "abundance", "abundance_sd", *CHANCES * with_chances
    names = ["result.nc", "spectra.csv", "report.html"]
    names += [name + ending for name in maps for ending in endings]
    optional = {"fractions.csv": "sample" in cube.coords, "result.mat": "mat" in formats}
    optional |= {REGIONS: with_regions, MODEL: with_model}
    return names + [name for name, wanted in optional.items() if wanted]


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
    regions: list[list[str]] | None = None,
) -> list[str]:
    """Write a result into a folder, as `idnet unmix` does.

    The files are result.nc, GeoTIFFs of the abundances and their sds, spectra.csv and report.html.
    A table of samples also gets fractions.csv. Earlier results in the folder stay whole until every
    new file is complete. Files that we didn't write are never replaced.

    Args:
        folder: Where to write. It is made if it is missing.
        result: What `net.unmix(cube)` gives. A lazy one is computed a block of rows at a time. If
            it also holds the maps of `probabilities`, they get rasters too.
        cube: The (y, x, band) DataArray that was unmixed.
        net: The fit, which is saved as model.safetensors and gives the report each pixel's fitted
            spectrum. With None no model is saved.
        formats: Further formats to write, of "envi" and "mat".
        workers: Where the blocks are computed, which is how the command passes its cluster. None
            uses a thread for each core.
        on_pixels: A function that is called with the number of pixels in each finished block.
        inputs: Files that must not be replaced, besides the cube's own source.
        catalogue: Spectra from `read_library`. The report lists each material's closest matches
            among them. With None it lists no matches.
        regions: The rows of regions.csv as lists of text, with the titles first. With None that
            file is not written.

    Returns:
        The lines of the `verdict` on the result.

    Example:
        >>> lines = idn.output.write_results("out", result, cube, net, formats=["envi"])
    """
    if unknown := set(formats) - set(FORMATS):
        raise InputError(f"Unknown format {min(unknown)!r}: choose from {', '.join(FORMATS)}.")
    folder, sources = Path(folder), [Path(p) for p in (cube.attrs.get("source"), *inputs) if p]
    # A saved model that the result came from, and that lies where it would go, is left as it is.
    to_save = None if is_among(folder / MODEL, filter(None, [result.attrs.get("model")])) else net
    if catalogue is not None:
        catalogue = comparable(catalogue, cube, result.spectra)
    with_chances = all(name in result for name in CHANCES)
    names = file_names(cube, formats, to_save is not None, with_chances, regions is not None)
    claim(folder, names, sources)
    rasters = [name for name in names if name.endswith((".tif", ".img"))]
    result = result.drop_vars("noise_sd", errors="ignore").assign(quicklook=quicklook(cube))
    result = result.assign_attrs(software=f"pyro-idnet {__version__}")
    with staged(folder, inputs=sources) as stage, ExitStack() as stack:
        workers = workers or stack.enter_context(local_workers())
        mapped = to_map_grid(result, cube)
        overview = Overview(mapped)
        spectra = stack.enter_context(PixelSpectra(result, cube, net, overview.step, stage))
        require_space(
            stage, mapped.nbytes + len(rasters) * mapped.abundance.nbytes + spectra.nbytes
        )
        blocks = spectra.taken_from(row_blocks(result.assign(spectra.carriers), workers, on_pixels))
        if mapped is not result:
            blocks = mapped_blocks(blocks, result, cube, stage)
        paths = [stage / name for name in rasters]
        write_maps(stage / "result.nc", paths, mapped.drop_vars("quicklook"), blocks, overview.add)
        reduced = overview.dataset()
        write_spectra(stage / "spectra.csv", reduced)
        write_report(stage / "report.html", reduced, spectra, catalogue)
        if "sample" in cube.coords:
            others = ["rmse", "unexplained"]
            write_samples(stage / "fractions.csv", stage / "result.nc", "abundance", others)
        if regions is not None:
            write_table(stage / REGIONS, regions)
        if "mat" in formats:
            write_mat(stage / "result.mat", stage / "result.nc")
        if to_save is not None:
            to_save.save(stage / MODEL)
    return verdict(reduced)
