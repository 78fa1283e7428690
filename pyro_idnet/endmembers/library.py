"""Known spectra, as one bundle for each material."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from scipy.spatial.distance import cdist

from ..data.names import default_names
from ..errors import InputError
from ..io.matching import match_library, resample
from ..thresholds import (
    LIBRARY_SCALE_RANGE,
    MAX_ENDMEMBERS,
    MAX_SHADE_BRIGHTNESS,
    MIN_BAND_COVER,
    MIN_BANDS,
    MIN_CATALOGUE_COVER,
    MIN_RELATIVE_NOISE,
    TAIL_QUANTILE,
)
from .bundles import nonnegative_fit

Bundles = dict[str, np.ndarray]  # each material's (J, L) spectra, by its name


class Library(NamedTuple):
    """The materials of a fit with a library, in the cube's units."""

    bundles: Bundles
    found: np.ndarray  # (P,) whether each was found in the image, to complete the library
    systematic_error: np.ndarray  # (R, P, L) of the spectra that were
    foreign: np.ndarray = np.zeros(0, bool)  # (P,) whether none of its members is a pixel
    shift: float = 0.0  # bands by which it has been moved

    @classmethod
    def known(cls, bundles: Bundles) -> "Library":
        shape = mean_spectra(bundles).shape
        return cls(bundles, np.zeros(len(bundles), bool), np.zeros((0, *shape)))


def library_bundles(
    library: Any, cube: xr.DataArray, notes: list[str]
) -> tuple[Bundles, np.ndarray]:
    """Each material's spectra, on the bands that all materials cover, and a mask of those."""
    if not isinstance(library, xr.DataArray):
        spectra = np.asarray(library)
        if spectra.ndim != 2 or spectra.dtype.kind not in "fiu":
            raise InputError(
                "Give the library as (spectra, bands) numbers, or from `read_library`."
            )
        library = xr.DataArray(spectra)
    if set(library.dims) != {"spectrum", "band"}:
        rows, columns = library.dims
        library = library.rename({rows: "spectrum", columns: "band"})
    if "spectrum" not in library.coords:
        library = library.assign_coords(spectrum=default_names(library.sizes["spectrum"]))
    if len(set(_materials(library))) > MAX_ENDMEMBERS:
        library = _without_short_spectra(library, cube, notes)
    groups = _groups(match_library(library, cube))
    covered = np.all([_cover(group) for group in groups.values()], axis=0)
    if covered.sum() < min(MIN_BANDS, len(covered)):
        raise InputError(
            f"The library has {len(groups)} materials, which cover {covered.sum()} of the cube's "
            "bands together. Keep the materials that the scene may hold, or group them in classes."
        )
    bundles = {}
    for name, group in groups.items():
        group = group[:, covered].astype(float)
        gaps = ~np.isfinite(group)
        whole = gaps.mean(1) <= max(1 - MIN_BAND_COVER, gaps.mean(1).min())
        bundles[name] = np.where(gaps, np.nanmean(group, 0), group)[whole]
    spectra = mean_spectra(bundles)
    shade = is_shade(spectra)
    for name, spectrum, dark in zip(bundles, spectra, shade, strict=True):
        if spectrum.mean() <= 0 and (shade.all() or not dark):
            raise InputError(
                f"The library's {name!r} reflects nothing, or less. Check the library's fill value "
                "and offset. Only a spectrum of zeros beside brighter ones is taken for shade."
            )
    return bundles, covered


def _materials(library: xr.DataArray) -> np.ndarray:
    return library.coords.get("material", library["spectrum"]).values.astype(str)


def _groups(library: xr.DataArray) -> Bundles:
    materials = _materials(library)
    return {name: library.values[materials == name] for name in dict.fromkeys(materials.tolist())}


def _cover(group: np.ndarray) -> np.ndarray:
    return np.isfinite(group).mean(0) >= MIN_BAND_COVER


def _without_short_spectra(
    catalogue: xr.DataArray, cube: xr.DataArray, notes: list[str]
) -> xr.DataArray:
    """A fit has the bands that all materials cover. One short spectrum must not cost them all."""
    covers = {name: _cover(group) for name, group in _groups(resample(catalogue, cube)).items()}
    widest = sorted(covers, key=lambda name: -covers[name].sum())
    shared, short = covers[widest[0]], []
    needed = MIN_CATALOGUE_COVER * shared.sum()
    for name in widest[1:]:
        if (shared & covers[name]).sum() >= needed and covers[name].mean() >= MIN_BAND_COVER:
            shared = shared & covers[name]
        else:
            short.append(name)
    if short:
        notes.append(f"{len(short)} of the library's materials lack too many bands to be tried.")
    return catalogue.isel(spectrum=~np.isin(_materials(catalogue), short))


def mean_spectra(bundles: Bundles) -> np.ndarray:
    return np.stack([bundle.mean(0) for bundle in bundles.values()])


def is_shade(spectra: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(spectra, axis=1)
    return lengths <= MAX_SHADE_BRIGHTNESS * lengths.max()


def copies(pixels: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Which pixels the library was taken from. They would show it to be flawless."""
    batches = np.array_split(members, len(members) // 1024 + 1)  # to bound the memory
    distance = np.min([cdist(pixels, batch).min(1) for batch in batches], axis=0)
    return distance <= MIN_RELATIVE_NOISE * np.linalg.norm(pixels, axis=1)


def on_scale(bundles: Bundles, pixels: np.ndarray, notes: list[str]) -> Bundles:
    """The given spectra, rescaled if they can't be in the cube's units."""
    spectra = mean_spectra(bundles)
    shade = is_shade(spectra)
    weights = nonnegative_fit(torch.tensor(pixels).double(), torch.tensor(spectra[~shade]), 200)
    factor = weights.sum(1).quantile(TAIL_QUANTILE if shade.any() else 0.5)
    return rescaled(bundles, float(factor), notes)


def rescaled(bundles: Bundles, factor: float, notes: list[str]) -> Bundles:
    low, high = LIBRARY_SCALE_RANGE
    if factor <= 0 or low < factor < high:
        return bundles
    notes.append(
        f"The given spectra were multiplied by {factor:.3g} to match the image's brightness."
    )
    return {name: factor * bundle for name, bundle in bundles.items()}
