"""GeoTIFF, EnMAP's product, and whatever other raster GDAL opens."""

import re
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ..stored import Stored, check_size
from ..wavelengths import from_names
from . import cells, envi_header
from .grids import envi_grid
from .raster import grid_of, opened

PRODUCT = re.compile(r"(.*?)(SPECTRAL_IMAGE(?:_COG)?|METADATA)\.(TIFF?|BSQ|BIL|BIP|XML)$", re.I)
MAX_CACHED_VALUES = 2**25


def opens(path: Path) -> bool:
    """Whether a text file is a raster's label, such as a VRT, rather than a table."""
    try:
        with opened(path) as raster:
            return bool(raster.count > 1)
    except OSError:
        return False


def product_image(path: Path) -> Path:
    """The image of an EnMAP or DESIS product that is named by its folder or its metadata."""
    named = PRODUCT.match(path.name)
    if not path.is_dir() and not (named and named[3].upper() == "XML" and path.exists()):
        return path
    folder, prefix = (path, "") if path.is_dir() else (path.parent, named[1] if named else "")
    matches = [(file, PRODUCT.match(file.name)) for file in folder.iterdir()]
    images = [f for f, m in matches if m and m[3].upper() != "XML" and m[1].startswith(prefix)]
    if len(images) != 1:
        raise InputError(f"{path} is not an image, nor a product with one. Name the image file.")
    return images[0]


def open_cube(path: Path) -> Stored:
    try:
        with opened(path) as raster:
            stored = _open(path, raster)
    except OSError as error:
        if "not recognized" not in str(error):
            raise
        raise InputError(
            f"{path} is in no known format. An ENVI file needs its header, {path.stem}.hdr, "
            "beside it; an archive must be unpacked."
        ) from None
    if header := envi_header.find_header(path):
        fields = envi_header.read_header(header)
        if fields.get("bands") == str(stored.shape[2]):
            envi_header.describe(stored, fields)
            if stored.transform is None:
                stored.crs, stored.transform = envi_grid(fields, stored.notes)
            stored.notes.append(f"The header {header.name} was read with it.")
    add_product_metadata(stored, path)
    return stored


def _open(path: Path, raster: Any) -> Stored:
    from rasterio.enums import ColorInterp, MaskFlags

    bands = [i + 1 for i, role in enumerate(raster.colorinterp) if role != ColorInterp.alpha]
    if not bands or "complex" in raster.dtypes[0]:
        raise InputError(f"{path} holds no bands of real numbers. Convert it to GeoTIFF or ENVI.")
    shape = raster.height, raster.width, len(bands)
    check_size(path, shape)
    masked = MaskFlags.per_dataset in raster.mask_flag_enums[0]
    format = "GeoTIFF" if raster.driver == "GTiff" else raster.driver
    block_rows, block_columns = raster.block_shapes[0]
    width = block_columns * max(1, MAX_CACHED_VALUES // (block_rows * block_columns * len(bands)))
    columns = list(pairwise([*range(0, raster.width, width), raster.width]))
    read = partial(_rows, path, bands, masked, columns)
    stored = Stored(format, shape, np.dtype(raster.dtypes[0]), read, block_rows)
    stored.fill, stored.quantity = raster.nodata, raster.units[0] or ""
    stored.crs, stored.transform = grid_of(raster)
    chosen = np.array(bands) - 1
    with np.errstate(divide="ignore"):
        stored.divisor = 1 / np.array(raster.scales)[chosen]
    stored.offset = np.array(raster.offsets)[chosen]

    names = [name or "" for i, name in enumerate(raster.descriptions) if i in chosen]
    stored.wavelength, stored.wavelength_units = from_names(names)
    whole = _keyed(raster.tags() | raster.tags(ns="ENVI"))
    each = [_keyed(raster.tags(i) | raster.tags(i, ns="IMAGERY")) for i in bands]

    def column(*keys: str) -> np.ndarray | None:
        for key in keys:
            items = [tags[key].split()[0] for tags in each if tags.get(key, "").strip()]
            values = [cells.number(item) for item in items or whole.get(key, "").split(",")]
            if len(values) == len(bands) and None not in values:
                return np.array(values)
        return None

    if (wavelength := column("wavelength", "wavelengths", "center wavelength")) is not None:
        stored.wavelength = wavelength
        stored.wavelength_units = (whole | each[0]).get("wavelength units", "")
    elif (wavelength := column("central wavelength um")) is not None:
        stored.wavelength, stored.wavelength_units = wavelength, "um"
    stored.fwhm, stored.good_bands = column("fwhm", "fwhm um"), column("bbl")
    if factor := cells.number(whole.get("reflectance scale factor", "1")):
        stored.divisor = factor if factor > 1 else stored.divisor
    return stored


def _keyed(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace("_", " "): value.strip("{}[] ") for key, value in tags.items()}


def _rows(
    path: Path, bands: list[int], masked: bool, columns: list[tuple[int, int]], rows: slice
) -> np.ndarray:
    parts = []
    for span in columns:  # GDAL keeps the tiles that it decompressed until the file is closed
        with opened(path) as raster:
            window = rows.indices(raster.height)[:2], span
            values = raster.read(bands, window=window)
            if masked:
                values = values.astype(np.float32)
                values[:, raster.read_masks(bands[0], window=window) == 0] = np.nan
        parts.append(values)
    return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)).transpose(1, 2, 0)


def add_product_metadata(stored: Stored, path: Path) -> None:
    """EnMAP and DESIS keep their wavelengths and gains in an XML file beside the image."""
    named = PRODUCT.match(path.name)
    names = [f"{named[1]}METADATA.XML"] if named else []
    metadata = cells.beside(path, *names, f"{path.stem}-METADATA.XML", "METADATA.XML")
    if metadata is None:
        return
    try:
        bands = ElementTree.parse(metadata).findall(".//{*}bandCharacterisation/{*}bandID")
    except ElementTree.ParseError as error:
        raise InputError(f"{metadata} is damaged ({error}). Fetch it again.") from None
    if len(bands) != stored.shape[2]:
        stored.notes.append(f"{metadata.name} lists {len(bands)} bands, and was set aside.")
        return
    tags = [{tag.tag.split("}")[-1].lower(): tag.text or "" for tag in band} for band in bands]

    def column(*keys: str) -> np.ndarray | None:
        key = next((key for key in keys if all(key in band for band in tags)), None)
        return None if key is None else np.array([float(band[key]) for band in tags])

    stored.format = f"{stored.format} with {metadata.name}"
    stored.wavelength, stored.wavelength_units = column("wavelengthcenterofband"), "nm"
    stored.fwhm = column("fwhmofband", "wavelengthwidthofband")
    if (gain := column("gainofband")) is not None and gain.all():
        offset = column("offsetofband")
        stored.divisor, stored.offset = 1 / gain, 0 if offset is None else offset
