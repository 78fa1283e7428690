"""Write every file of one result, in a single pass over the cube."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..errors import InputError
from ..ground_truth import with_scores
from ..io import to_map_grid
from ..trust import verdict
from .folder import claim, require_space, staged
from .gis import BAND_NAMES, STYLE, write_band_names, write_style
from .maps import write_maps
from .matches import Catalogue, comparable
from .methods import methods
from .overview import Overview, quicklook
from .ownership import is_among, is_users
from .places import label_places, shown_places
from .rasters import QUALITY, optimise_for_cloud
from .record import recorded
from .regions import REGIONS, named_regions, region_table
from .report import PixelSpectra, write_report
from .scores import score_files, score_tables
from .swath import mapped_blocks
from .tables import ENDS, write_mat, write_samples, write_spectra, write_table
from .workers import Workers, local_workers, row_blocks

if TYPE_CHECKING:
    from ..idnet import IDNet

FORMATS = ("envi", "mat", "cog")
CHANCES = "p_above", "p_largest"
PRESENCE = "p_present"
MODEL, NETCDF = "model.safetensors", "result.nc"


def file_names(
    folder: Path,
    cube: xr.DataArray,
    formats: Collection[str],
    with_model: bool,
    with_chances: bool = False,
    with_regions: bool = False,
    with_presence: bool = False,
) -> list[str]:
    """What `write_results` writes."""
    maps = *(f"abundance{end}" for end in ENDS), QUALITY, *CHANCES * with_chances
    maps += (PRESENCE,) * with_presence
    names = [NETCDF, NETCDF + BAND_NAMES, "spectra.csv", "report.html"]
    names += [
        name + end for name in maps for end in (".tif", *[".img", ".hdr"] * ("envi" in formats))
    ]
    optional = {"fractions.csv": "sample" in cube.coords, "result.mat": "mat" in formats}
    optional |= {REGIONS: with_regions, MODEL: with_model}
    optional |= {name + STYLE: not is_users(folder / (name + STYLE)) for name in maps}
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
    match_range: tuple[float, float] | None = None,
    regions: xr.DataArray | list[list[str]] | None = None,
    on_overview: Callable[[xr.Dataset], object] = lambda overview: None,
    scores: xr.Dataset | None = None,
) -> list[str]:
    """Write a result into a folder, as `idnet unmix` does.

    The files are result.nc, GeoTIFFs of the abundances, their intervals and their quality,
    spectra.csv and report.html. A table of samples also gets fractions.csv. Earlier results in the
    folder stay whole until every new file is complete. Files that we didn't write are never
    replaced.

    Args:
        folder: Where to write. It is made if it is missing.
        result: What `net.unmix(cube)` gives. A lazy one is computed a block of rows at a time. If
            it also holds the maps of `probabilities`, they get rasters too.
        cube: The (y, x, band) DataArray that was unmixed.
        net: The fit, which is saved as model.safetensors and gives the report each pixel's fitted
            spectrum and the places of its labels. With None no model is saved.
        formats: Further formats to write, of "envi" and "mat", and "cog" to make the GeoTIFFs
            cloud-optimised.
        workers: Where the blocks are computed, which is how the command passes its cluster. None
            uses a thread for each core.
        on_pixels: A function that is called with the number of pixels in each finished block.
        inputs: Files that the result was made from, besides the cube's own source. They are never
            replaced, and the record has their checksums.
        catalogue: Spectra from `read_library`. The report lists each material's closest matches
            among them. With None it lists no matches.
        match_range: The lowest and highest wavelength, to match by the absorption features between
            them, with the continuum removed. With None the whole spectra are matched.
        regions: Regions from `read_regions`, whose areas `net` gives for regions.csv and the
            report. Or the finished rows of that table as lists of text, with the titles first.
        on_overview: A function that is called at the end with the result as the report holds it,
            which has only some of the rows and columns of a large scene.
        scores: What `net.validate` or `net.audit` gives. They decide the verdict, and are written
            to scores.csv. An audit, which needs its `regions`, adds audit.csv and error_matrix.csv.

    Returns:
        The lines of the `verdict` on the result.

    Example:
        >>> lines = idn.output.write_results("out", result, cube, net, formats=["envi"])
    """
    if unknown := set(formats) - set(FORMATS):
        raise InputError(f"Unknown format {min(unknown)!r}: choose from {', '.join(FORMATS)}.")
    folder, sources = Path(folder), [Path(p) for p in (cube.attrs.get("source"), *inputs) if p]
    # A saved model that the result came from, and that lies where it would go, is left as it is.
    saved = None if "regrouped_by" in result.attrs else result.attrs.get("model")
    kept = sources if "audited_by" in result.attrs else filter(None, [saved])
    to_save = None if is_among(folder / MODEL, kept) else net
    matcher = None
    if catalogue is not None:
        matcher = Catalogue(comparable(catalogue, cube, result.spectra, match_range), match_range)
    with_chances = all(name in result for name in CHANCES)
    names = file_names(
        folder,
        cube,
        formats,
        to_save is not None,
        with_chances,
        regions is not None,
        PRESENCE in result,
    )
    claim(folder, [*names, *score_files(scores)], sources)
    result, (zones, table) = with_scores(result, scores), _areas(regions, result, cube, net)
    tables = score_tables(scores, cube, zones) | ({} if table is None else {REGIONS: table})
    rasters = [name for name in names if name.endswith((".tif", ".img"))]
    result = recorded(result.drop_vars("noise_sd", errors="ignore"), sources)
    result = result.assign(label_places(result, cube, net) | {"quicklook": quicklook(cube)})
    result.attrs["methods"] = methods(result)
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
        write_maps(stage / NETCDF, paths, mapped.drop_vars("quicklook"), blocks, overview.add)
        write_band_names(stage / NETCDF, mapped)
        reduced = overview.dataset()
        most_sd = float(np.nanpercentile(np.append(reduced.abundance_sd, 1e-3), 99.5))
        for path in (path for path in paths if path.suffix == ".tif"):
            if "cog" in formats:
                optimise_for_cloud(path)
            if path.stem + STYLE in names:
                write_style(path, float(f"{most_sd:.1g}"))
        write_spectra(stage / "spectra.csv", reduced)
        places = shown_places(reduced, cube, zones)
        write_report(stage / "report.html", reduced, spectra, matcher, places, tables)
        if "sample" in cube.coords:
            others = ["rmse", "unexplained"]
            write_samples(stage / "fractions.csv", stage / NETCDF, "abundance", others)
        for name, rows in tables.items():
            write_table(stage / name, rows)
        if "mat" in formats:
            write_mat(stage / "result.mat", stage / NETCDF)
        if to_save is not None:
            to_save.save(stage / MODEL)
    on_overview(reduced)
    return verdict(reduced)


def _areas(
    regions: xr.DataArray | list[list[str]] | None,
    result: xr.Dataset,
    cube: xr.DataArray,
    net: IDNet | None,
) -> tuple[xr.DataArray | None, list[list[str]] | None]:
    """The regions on the cube's grid, if they are known, and the rows of their table."""
    if not isinstance(regions, xr.DataArray):
        return None, regions
    if net is None:
        raise InputError("The regions' areas need the fit. Give `net` too.")
    settings, zones = json.loads(result.attrs.get("settings", "{}")), named_regions(regions, cube)
    how = {name: bool(settings.get(name)) for name in ("spatial", "refine")}
    return zones, region_table(net.area(cube, zones, **how), zones, cube)
