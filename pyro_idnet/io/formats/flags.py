"""Quality layers that are rasters: Landsat's, Sentinel-2's and EnMAP's.

Snow and water are ground, and so are kept.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..stored import Layer, Stored, by
from .raster import grid_of, opened

Rule = Callable[[np.ndarray], np.ndarray]

# Fill, dilated cloud, cirrus, cloud and cloud shadow are the five lowest bits.
QA_PIXEL_BITS = 0b11111
# No data, defective, cloud shadow, cloud of medium and of high probability, and cirrus.
SCL_CLASSES = 0, 1, 3, 8, 9, 10
ENMAP_BACKGROUND = 3  # among classes of which land and water are 1 and 2
RULES: dict[str, Rule] = {
    r"QA_PIXEL": lambda values: values & QA_PIXEL_BITS != 0,
    r"SCL": lambda values: np.isin(values, SCL_CLASSES),
    r"QL_QUALITY_CLASSES": lambda values: values == ENMAP_BACKGROUND,
    r"QL_QUALITY_(CLOUD|CLOUDSHADOW|CIRRUS|HAZE|SNOW|TESTFLAGS)|QL_PIXELMASK": lambda v: v != 0,
}
ONLY_IF_ASKED = r"(?i)SNOW|TESTFLAGS|PIXELMASK"
SUFFIXES = {".tif", ".tiff", ".geotiff", ".jp2", ".img", ".bsq", ".bil", ".bip"}


def _recognised(name: str) -> tuple[re.Match[str], Rule] | None:
    for words, rule in RULES.items():
        # A name that goes on, as in SCL_clear, is of a mask that someone made from the layer.
        if found := re.search(rf"(?i)(?<![a-z])({words})(_\d\dm|_COG|_VNIR|_SWIR)?$", name):
            return found, rule
    return None


def in_file(path: Path, stored: Stored) -> Layer | None:
    """The file as a layer of this cube, if its name or its band's is that of one."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return None
    known = _recognised(path.stem)
    if not known and path.suffix.lower() in (".tif", ".tiff"):
        with opened(path) as raster:
            known = _recognised(raster.descriptions[0] or "") if raster.count == 1 else None
    return known and Layer(path.name, partial(_rows, path, None, known[1], stored))


def of_scene(files: Sequence[Path], scene: str, stored: Stored) -> list[Layer]:
    """The layers among these files whose names start as the scene's does."""
    chosen: dict[str, Path] = {}
    for path in sorted(files, key=lambda path: path.name):  # so that 20 m comes before 60 m
        known = _recognised(path.stem) if path.suffix.lower() in SUFFIXES else None
        if known and not re.search(ONLY_IF_ASKED, known[0][1]):
            own = path.stem[: known[0].start()]
            if scene.upper().removesuffix("SR_") == own.upper():
                chosen.setdefault(known[0][1].upper(), path)
    return [layer for path in chosen.values() if (layer := in_file(path, stored))]


def in_stack(path: Path, titles: Sequence[str], stored: Stored) -> list[Layer]:
    found = {i: _recognised(title) for i, title in enumerate(titles)}
    return [
        Layer(f"the band {titles[i]}", partial(_rows, path, [i + 1], known[1], stored))
        for i, known in found.items()
        if known and len(titles) > 1
    ]


def _rows(
    path: Path, bands: list[int] | None, rule: Rule, stored: Stored, rows: slice
) -> np.ndarray:
    from rasterio.vrt import WarpedVRT

    height, width = stored.shape[:2]
    window = rows.indices(height)[:2], (0, width)
    with opened(path) as raster:
        if _is_on_grid(raster, stored):
            values = raster.read(bands, window=window)
        elif raster.crs and stored.crs and stored.transform:
            grid = {"crs": stored.crs, "transform": stored.transform}
            with WarpedVRT(raster, height=height, width=width, **grid) as warped:
                values = warped.read(bands, window=window)
        else:
            raise InputError(
                f"The quality layer {path} is {by(raster.shape)}, and the image is "
                f"{by((height, width))}. Cut it to the image's grid, or give --keep-flagged."
            )
    with np.errstate(invalid="ignore"):
        return rule(np.nan_to_num(values).astype(np.int32)).transpose(1, 2, 0)


def _is_on_grid(raster: Any, stored: Stored) -> bool:
    transform = grid_of(raster)[1]
    if raster.shape != stored.shape[:2]:
        return False
    return transform is None or not stored.crs or transform.almost_equals(stored.transform)
