"""All that a fit is given, checked and put on the same bands."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from ..data.covariates import cubes_with_covariates, packed, widths
from ..data.inputs import as_cubes, bands_of
from ..data.names import default_names
from ..data.sampling import draw_sample
from ..data.spikes import without_spikes
from ..endmembers.library import Bundles, library_bundles, mean_spectra
from ..endmembers.mismatch import noisy_bands
from ..errors import InputError
from ..parts import StatedNoise
from ..program.tuples import GivenTuples
from ..settings import Settings
from .validation import covariates_named


class Choices(NamedTuple):
    """What `IDNet` was made with."""

    n_endmembers: int | None
    preset: str
    settings: Settings
    parts: dict[str, Any]
    seed: int
    device: torch.device


class Problem:
    def __init__(
        self, choices: Choices, data: Any, library: Any, around: Any, tuples: Any, covariates: Any
    ) -> None:
        if sum(source is not None for source in (library, around, tuples)) > 1:
            raise InputError("Give only one of library, around and tuples.")
        self.n_endmembers, self.preset, self.settings, self.chosen, self.seed, self.device = choices
        self.has_library, self.around = library is not None, around is not None
        self.notes: list[str] = []
        self.known: Bundles | None = None
        self.tuples: GivenTuples | None = None

        cubes = as_cubes(cubes_with_covariates(data, covariates))
        if tuples is not None:
            self.tuples = GivenTuples(tuples, cubes[0].sizes["band"], self.device)
            names = default_names(self.tuples.n_endmembers)
            self.known = dict(zip(names, self.tuples.bundles(), strict=True))
        elif library is not None or around is not None:
            spectra = around if library is None else library
            self.known, covered = library_bundles(spectra, cubes[0], self.notes)
            cubes = self._on_bands(cubes, covered, "that the library doesn't cover")

        # A noise model of the user's own says for itself what a wild value is.
        finds_spikes = self.settings.spikes and "noise" not in self.chosen
        names = self._covariates(
            set.intersection(*(set(map(str, c.coords)) for c in cubes)), covariates
        )
        self._draw_sample(cubes, names)
        may_differ = self.known if self.has_library and self.settings.library_gap else None
        if may_differ and (noisy := noisy_bands(may_differ, self.sample.pixels)).any():
            self.known = {name: bundle[:, ~noisy] for name, bundle in may_differ.items()}
            self._draw_sample(self._on_bands(cubes, ~noisy, "where the library is noise"), names)
        self.ordinary = np.zeros(0, np.float32)
        if finds_spikes:
            self._find_spikes()

    def _on_bands(
        self, cubes: list[xr.DataArray], kept: np.ndarray, why: str
    ) -> list[xr.DataArray]:
        if kept.all():
            return cubes
        self.notes.append(f"Bands {why} were left out: {(~kept).sum()}.")
        return [cube.assign_coords(band=bands_of(cube)).isel(band=kept) for cube in cubes]

    def _draw_sample(self, cubes: list[xr.DataArray], covariates: list[str]) -> None:
        self.bands = bands_of(cubes[0])
        self.data = [packed(cube, covariates) for cube in cubes]
        self.covariate_widths = widths(cubes[0], covariates)
        if any(widths(cube, covariates) != self.covariate_widths for cube in cubes):
            raise InputError("A covariate has bands in one cube and none in another. Match them.")
        self.sample = draw_sample(self.data, self.settings.sample_size, self.seed, len(self.bands))

    def _find_spikes(self) -> None:
        raw = self.sample.pixels
        known = mean_spectra(self.known) if self.known else raw[:0]
        self.sample, self.ordinary = without_spikes(self.sample, known)
        if spiked := (self.sample.pixels != raw).any(1).sum():
            self.notes.append(
                f"{spiked} of {len(raw)} sampled pixels have spikes, and are unmixed by their "
                "other bands. The map `spikes` counts them."
            )

    def _covariates(self, offered: set[str], given: Any) -> list[str]:
        if "noise_sd" in offered and "noise" not in self.chosen and self.preset == "default":
            self.chosen = self.chosen | {"noise": StatedNoise()}
            self.notes.append("Each value's noise is at least the sd that noise_sd states.")
        names = covariates_named(self.chosen, offered)
        first = given[0] if isinstance(given, list | tuple) else given
        if idle := [name for name in first or () if name not in names]:
            self.notes.append(f"No part names {' or '.join(idle)} in its forward, so it is unused.")
        return names
