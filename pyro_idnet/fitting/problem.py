"""All that a fit is given, checked and put on the same bands."""

from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from ..data.blocks import fewest_bands
from ..data.covariates import cubes_with_covariates, packed, widths
from ..data.inputs import as_cubes, bands_of
from ..data.missing import of_incomplete
from ..data.names import default_names
from ..data.sampling import draw_sample
from ..data.spikes import without_spikes
from ..endmembers.library import Bundles, library_bundles, mean_spectra
from ..endmembers.mismatch import noisy_bands
from ..errors import InputError
from ..parts import StatedNoise
from ..program.tuples import GivenTuples
from ..settings import Settings
from ..thresholds import MAX_ENDMEMBERS
from .likelihood import first_likelihood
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
        self.measured_noise = 0.0  # the sd that several dates show

        cubes = as_cubes(cubes_with_covariates(data, covariates))
        if tuples is not None:
            self.tuples = GivenTuples(tuples, cubes[0].sizes["band"], self.device)
            names = default_names(self.tuples.n_endmembers)
            self.known = dict(zip(names, self.tuples.bundles(), strict=True))
        elif library is not None or around is not None:
            spectra = around if library is None else library
            self.known, covered = library_bundles(spectra, cubes[0], self.notes)
            cubes = self._on_bands(cubes, covered, "that the library doesn't cover")

        count = self.n_endmembers or len(self.known or ())
        if "prior" in self.chosen and 0 < count <= MAX_ENDMEMBERS:  # or it is a catalogue
            self.chosen["prior"].check_count(count)
        # A noise model of the user's own says for itself what a wild value is.
        finds_spikes = self.settings.spikes and "noise" not in self.chosen
        names = self._covariates(
            set.intersection(*(set(map(str, c.coords)) for c in cubes)), covariates
        )
        self._draw_sample(cubes, names)
        cubes = self._under_likelihood(cubes, names)
        may_differ = self.known if self.has_library and self.settings.library_gap else None
        if may_differ and (noisy := noisy_bands(may_differ, self.sample.pixels)).any():
            self.known = {name: bundle[:, ~noisy] for name, bundle in may_differ.items()}
            self._draw_sample(self._on_bands(cubes, ~noisy, "where the library is noise"), names)
        self._note_missing()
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
        drawn = draw_sample(self.data, self.settings.sample_size, self.seed, len(self.bands))
        self.sample, self.gaussian, self.too_few = drawn

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """Rows of data, with a guess at each missing band."""
        y, covariates = np.split(rows, [len(self.bands)], 1)
        if np.isfinite(y).all():
            return rows
        return np.hstack(
            [(self.gaussian or of_incomplete(self.sample.pixels)).filled(y), covariates]
        )

    def _under_likelihood(self, cubes: list[xr.DataArray], names: list[str]) -> list[xr.DataArray]:
        """Without the values that a noise of the user's masks, or can't take."""
        found, count = None, self.n_endmembers or len(self.known or ()) or 2
        if "noise" in self.chosen:
            found = first_likelihood(
                self.chosen["noise"], self.sample, self.covariate_widths, count
            )
        self.likelihood = found
        if found and not found.has_marginals and self.gaussian:
            self.notes.append(
                "No bands can be left out of the noise's distribution, so pixels that lack any get "
                "no answer. One that is normal, or independent across the bands, would keep them."
            )
        if found and (found.masks or (self.gaussian and not found.has_marginals)):
            cubes = [found.applied(cube) for cube in cubes]
            self._draw_sample(cubes, names)
        return cubes

    @property
    def keeps_outliers(self) -> bool:
        return self.likelihood is not None and self.likelihood.is_robust

    def _note_missing(self) -> None:
        if gappy := self.sample.missing.any(1).sum():
            self.notes.append(
                f"{gappy} of {len(self.sample.pixels)} sampled pixels lack some bands, and are "
                "unmixed by the others. The map `missing_bands` counts them."
            )
        if self.too_few:
            self.notes.append(
                f"Pixels with fewer than {fewest_bands(len(self.bands))} bands get no answer: "
                f"{self.too_few:,}."
            )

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
