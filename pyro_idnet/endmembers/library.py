"""Known spectra, as one bundle for each material."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from ..errors import InputError
from ..io import match_library
from .bundles import nonnegative_fit


def library_bundles(library: Any, cube: xr.DataArray) -> tuple[dict[str, np.ndarray], np.ndarray]:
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
    matched = match_library(library, cube)
    materials = matched.coords.get("material", matched["spectrum"]).values.astype(str)
    groups = {name: matched.values[materials == name] for name in dict.fromkeys(materials.tolist())}

    covered = np.all([np.isfinite(group).mean(0) >= 0.5 for group in groups.values()], axis=0)
    if covered.sum() <= len(groups):
        raise InputError(
            f"The library has {len(groups)} materials, which cover {covered.sum()} of the cube's "
            "bands together. Keep the materials that the scene may hold, or group them in classes."
        )
    bundles = {}
    for name, group in groups.items():
        group = group[:, covered].astype(float)
        gaps = ~np.isfinite(group)
        bundles[name] = np.where(gaps, np.nanmean(group, 0), group)[gaps.mean(1) <= 0.5]
        if bundles[name].mean() <= 0:
            raise InputError(
                f"The library's {name!r} reflects nothing. Leave it out: shade is modelled."
            )
    return bundles, covered


def default_names(n_endmembers: int) -> list[str]:
    return [f"material {number}" for number in range(1, n_endmembers + 1)]


def on_scale(bundles: list[np.ndarray], pixels: np.ndarray, notes: list[str]) -> list[np.ndarray]:
    """The given spectra, rescaled if they can't be in the cube's units."""
    spectra = torch.tensor(np.stack([bundle.mean(0) for bundle in bundles]))
    factor = float(nonnegative_fit(torch.tensor(pixels).double(), spectra, 200).sum(1).median())
    if factor <= 0 or 0.6 < factor < 1.6:
        return bundles
    notes.append(
        f"The given spectra were multiplied by {factor:.3g} to match the image's brightness."
    )
    return [factor * bundle for bundle in bundles]
