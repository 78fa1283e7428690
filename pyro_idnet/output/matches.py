"""The spectra of a catalogue that look most like each material."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data.inputs import as_cube, bands_of, on_bands, positions_of
from ..errors import InputError
from ..io.axes import axis_of
from ..io.matching import resample
from ..thresholds import MAX_RIVAL_ANGLE, MAX_RIVALS, MIN_BAND_COVER, MIN_CATALOGUE_COVER

MIN_FEATURE_BANDS = 5  # with fewer, any dip is like any other
MAX_FEATURE_ANGLE = 18.0  # degrees between depths that are alike: a cosine of 0.95


class Match(NamedTuple):
    name: str
    material: str  # its class in the catalogue
    angle: float  # degrees
    spectrum: np.ndarray  # at the material's brightness or depth; NaN at the bands that it lacks


def comparable(
    catalogue: xr.DataArray,
    cube: xr.DataArray,
    fitted: xr.DataArray | None = None,
    span: tuple[float, float] | None = None,
) -> xr.DataArray:
    """The catalogue on the cube's bands, or on those of them that the `fitted` spectra have.

    Short spectra are left out, since their angles would flatter them.
    """
    if not isinstance(catalogue, xr.DataArray) or set(catalogue.dims) != {"spectrum", "band"}:
        raise InputError("Give the catalogue as `read_library` returns it, of (spectrum, band).")
    matched = resample(catalogue, as_cube(cube))
    if fitted is not None:
        matched = on_bands(matched, bands_of(fitted))
    cover = np.isfinite(matched.values[:, _within(matched, span)]).mean(1)
    if cover.max(initial=0) < MIN_BAND_COVER:
        raise InputError(
            f"No spectrum of the catalogue covers {MIN_BAND_COVER:.0%} of the cube's bands. Check "
            "the wavelength units, or leave out the cube's other bands with --drop."
        )
    return matched[cover >= MIN_CATALOGUE_COVER * cover.max()]


class Catalogue:
    """`comparable` spectra. With a `span`, only the depths of its absorptions are compared."""

    def __init__(self, spectra: xr.DataArray, span: tuple[float, float] | None) -> None:
        self.source, self.span = spectra.attrs.get("source", ""), span
        self.names = spectra["spectrum"].values
        self.classes = spectra.coords.get("material", spectra["spectrum"]).values
        self.positions, self.within = positions_of(spectra["band"]), _within(spectra, span)
        self.shapes = np.array([self.shape_of(spectrum) for spectrum in spectra.values])
        self.alike = MAX_FEATURE_ANGLE if span else MAX_RIVAL_ANGLE

    def shape_of(self, spectrum: np.ndarray) -> np.ndarray:
        if not self.span:
            return spectrum.astype(float)
        return 1 - continuum_removed(self.positions, np.where(self.within, spectrum, np.nan))

    def closest(self, spectrum: np.ndarray) -> list[Match]:
        """By spectral angle, over the bands that each of the spectra has."""
        own, known = np.nan_to_num(self.shape_of(spectrum)), np.isfinite(self.shapes)
        others = np.where(known, self.shapes, 0)
        lengths, own_lengths = np.linalg.norm(others, axis=1), np.sqrt(known @ own**2)
        with np.errstate(invalid="ignore", divide="ignore"):  # shade has no direction
            angles = np.degrees(np.arccos((others @ own / lengths / own_lengths).clip(-1, 1)))
        return [
            Match(
                str(self.names[k]),
                str(self.classes[k]),
                float(angles[k]),
                self.shapes[k] * own_lengths[k] / lengths[k],
            )
            for k in np.argsort(angles)[:MAX_RIVALS]
            if np.isfinite(angles[k])
        ]


def continuum_removed(positions: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The spectrum over its upper convex hull (Clark and Roush 1984)."""
    known = np.isfinite(spectrum)
    hull: list[tuple[float, float]] = []
    for x, y in sorted(zip(positions[known].tolist(), spectrum[known].tolist(), strict=True)):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    continuum = (
        np.interp(positions, np.array(hull)[:, 0], np.array(hull)[:, 1]) if hull else spectrum
    )
    return spectrum / np.where(continuum > 0, continuum, np.nan)  # type: ignore[no-any-return]


def _within(spectra: xr.DataArray, span: tuple[float, float] | None) -> np.ndarray:
    positions = positions_of(spectra["band"])
    if span is None:
        return np.ones(len(positions), bool)
    if not axis_of(spectra):
        raise InputError(
            "--match-range needs the bands' wavelengths. Give them with --wavelengths."
        )
    within = (min(span) <= positions) & (positions <= max(span))
    if within.sum() < MIN_FEATURE_BANDS:
        raise InputError(
            f"The range {min(span):g}-{max(span):g} holds {within.sum()} bands, and a feature "
            f"needs {MIN_FEATURE_BANDS}. Choose one within {positions.min():.0f}-"
            f"{positions.max():.0f}."
        )
    return within  # type: ignore[no-any-return]
