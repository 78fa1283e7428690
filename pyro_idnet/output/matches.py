"""The spectra of a catalogue that look most like each material."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data.inputs import as_cube, bands_of, on_bands
from ..errors import InputError
from ..io.matching import resample
from ..thresholds import MAX_RIVALS, MIN_BAND_COVER, MIN_CATALOGUE_COVER


class Match(NamedTuple):
    name: str
    material: str  # its class in the catalogue
    angle: float  # degrees
    spectrum: np.ndarray  # at the material's brightness, with NaN at the bands that it lacks


def comparable(
    catalogue: xr.DataArray, cube: xr.DataArray, fitted: xr.DataArray | None = None
) -> xr.DataArray:
    """The catalogue on the cube's bands, or on those of them that the `fitted` spectra have.

    Short spectra are left out, since their angles would flatter them.
    """
    if not isinstance(catalogue, xr.DataArray) or set(catalogue.dims) != {"spectrum", "band"}:
        raise InputError("Give the catalogue as `read_library` returns it, of (spectrum, band).")
    matched = resample(catalogue, as_cube(cube))
    if fitted is not None:
        matched = on_bands(matched, bands_of(fitted))
    cover = np.isfinite(matched.values).mean(1)
    if cover.max(initial=0) < MIN_BAND_COVER:
        raise InputError(
            f"No spectrum of the catalogue covers {MIN_BAND_COVER:.0%} of the cube's bands. Check "
            "the wavelength units, or leave out the cube's other bands with --drop."
        )
    return matched[cover >= MIN_CATALOGUE_COVER * cover.max()]


def closest_matches(spectrum: np.ndarray, catalogue: xr.DataArray) -> list[Match]:
    """By spectral angle, over the bands that each of the `comparable` spectra has."""
    known = np.isfinite(catalogue.values)
    others = np.where(known, catalogue.values, 0).astype(float)
    lengths, own_lengths = np.linalg.norm(others, axis=1), np.sqrt(known @ spectrum**2)
    with np.errstate(invalid="ignore", divide="ignore"):  # shade has no direction
        angles = np.degrees(np.arccos((others @ spectrum / lengths / own_lengths).clip(-1, 1)))
    names = catalogue["spectrum"].values
    classes = catalogue.coords.get("material", catalogue["spectrum"]).values
    return [
        Match(
            str(names[k]),
            str(classes[k]),
            float(angles[k]),
            catalogue.values[k] * own_lengths[k] / lengths[k],
        )
        for k in np.argsort(angles)[:MAX_RIVALS]
        if np.isfinite(angles[k])
    ]
