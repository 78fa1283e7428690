"""The class that users hold."""

import copy
import json
import math
import operator
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from .data.covariates import cubes_with_covariates, packed, unpacked, widths, with_covariates
from .data.grids import require_same_grid
from .data.inputs import as_cube, on_bands
from .errors import InputError
from .fitting import pipeline, storage
from .fitting.beginning import begin
from .fitting.fit import Fit
from .fitting.isolation import isolated
from .fitting.problem import Choices, Problem
from .fitting.validation import check_kinds
from .inference import nuts
from .inference.diagnostics import importance_weights
from .parts import Discrepancy, Encoder, Endmembers, Mixing, Noise, Parts, Prior, SpatialPrior
from .parts.sites import Values, announce_parameters
from .parts.survey import FRACTION_SITE
from .program import traces
from .program.guides import guide_for
from .program.model import model
from .program.simulation import simulate
from .results import areas, change, maps, validation
from .results.draws import posterior, prior_predictive, valid_pixels
from .settings import choose
from .thresholds import MAX_NUTS_PIXELS


class IDNet:
    """Unmixes hyperspectral cubes, with error bars.

    `n_endmembers` is estimated if left out. The preset chooses the parts and the settings; any
    part given here, and any field of `Settings` given by name, takes the place of the preset's.
    """

    def __init__(
        self,
        n_endmembers: int | None = None,
        *,
        preset: str = "default",
        seed: int = 0,
        device: str | torch.device = "auto",
        prior: Prior | None = None,
        endmembers: Endmembers | None = None,
        mixing: Mixing | None = None,
        noise: Noise | None = None,
        encoder: Encoder | None = None,
        label_discrepancy: Discrepancy | None = None,
        spatial_prior: SpatialPrior | None = None,
        **settings: Any,
    ) -> None:
        self.n_endmembers = None if n_endmembers is None else _whole("n_endmembers", n_endmembers)
        self.preset, self.settings = preset, choose(preset, settings)
        self.seed, self.device = _whole("seed", seed), _device(device)
        given = {
            "prior": prior,
            "endmembers": endmembers,
            "mixing": mixing,
            "noise": noise,
            "encoder": encoder,
            "label_discrepancy": label_discrepancy,
            "spatial_prior": spatial_prior,
        }
        self._chosen = {role: part for role, part in given.items() if part is not None}
        check_kinds(self._chosen)
        self._asked_endmembers = self.n_endmembers
        self._fitted: Fit | None = None

    def fit(
        self,
        cube: Any,
        *,
        library: Any = None,
        around: Any = None,
        tuples: Any = None,
        labels: Any = None,
        covariates: Any = None,
        progress: bool = False,
    ) -> Self:
        """Learn from a sample of one cube, or of a list of cubes.

        The materials are found in the image, unless one of these gives them: a `library` of known
        spectra; spectra to pick bundles of pixels `around`; or labelled `tuples` (y, a, M).

        If `n_endmembers` is more than the library has, the rest are found in the image. If it is
        fewer, or the library has over 40 materials, those that the image shows are chosen from it.

        `labels` are the known fractions of some pixels, as (y, x, endmember) with NaN elsewhere.
        They correct the estimates and their intervals, and name materials that have no names.

        `covariates` are arrays of (y, x) or (y, x, band) by name, for the parts that name them.
        """
        with isolated(self.seed, self.device, one_thread=self.preset == "default"):
            problem = Problem(self._choices, cube, library, around, tuples, covariates)
            self._fitted = pipeline.fit(problem, labels, progress)
        self.n_endmembers = len(self._fitted.names)
        return self

    def prior_predictive(
        self,
        cube: Any,
        draws: int = 100,
        *,
        pixels: int = 50,
        library: Any = None,
        covariates: Any = None,
    ) -> Any:
        """What the model expects before any fit, beside so many `pixels` of the cube, for ArviZ.

        The cube gives the start: the first spectra, the noise and the sizes of the priors.
        """
        with isolated(self.seed, self.device):
            problem = Problem(self._choices, cube, library, None, None, covariates)
            begun, size = begin(problem), max(_whole("pixels", pixels), 1)
            rows = np.hstack([begun.sample.pixels[:size], begun.sample.covariates[:size]])
            data = torch.as_tensor(rows, device=self.device)
            return prior_predictive(begun.parts, begun.materials.names, problem.bands, data, draws)

    def unmix(
        self,
        cube: Any,
        *,
        level: float = 0.9,
        full: bool = False,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Abundances with intervals at `level`, spectra and diagnostics. Lazy for a Dask cube.

        `full` adds each pixel's spectra and reconstruction. `spatial` lets neighbours inform
        each other, as far as the fit found the maps to be smooth. `refine` samples each pixel's
        posterior under the model, where the encoder only approximates it. That is far slower.
        """
        cube = self._cube(cube, covariates)
        seed = self.seed if refine else None
        return maps.unmix(self._fit, cube, level, full, spatial, seed).assign_attrs(
            format_version=maps.FORMAT_VERSION,
            preset=self.preset,
            seed=self.seed,
            settings=json.dumps(vars(self.settings) | {"spatial": spatial, "refine": refine}),
            source=str(cube.attrs.get("source", "")),
            assumptions=str(cube.attrs.get("assumptions", "")),
            notes="\n".join(self.notes),
        )

    def area(
        self,
        cube: Any,
        regions: Any = None,
        *,
        level: float = 0.9,
        spatial: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Each material's area in pixels, with its interval, in a mask or in labelled regions."""
        with isolated(self.seed, self.device):
            return areas.area(self._fit, self._data(cube, covariates), regions, level, spatial)

    def change(
        self,
        before: Any,
        after: Any,
        regions: Any = None,
        *,
        level: float = 0.9,
        spatial: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """`change`, with its sd and interval: of each abundance, or of each region's areas.

        It is after minus before, where both have data. `covariates` may be a pair, one for each.
        """
        require_same_grid(before, after)
        pair = covariates if isinstance(covariates, list | tuple) else [covariates] * 2
        cubes = [
            self._cube(cube)
            for cube in cubes_with_covariates([as_cube(before), as_cube(after)], pair)
        ]
        data = [packed(cube, self.parts.covariates.widths) for cube in cubes]
        if regions is not None:
            with isolated(self.seed, self.device):
                return change.of_areas(self._fit, data, regions, level, spatial)
        places = maps.coordinates(self._fit, cubes[0]).items()
        found = change.of_pixels(self._fit, data, level, spatial)
        return found.assign_coords({name: x for name, x in places if "band" not in x.dims})

    def validate(
        self, cube: Any, labels: Any, *, level: float = 0.9, covariates: Any = None
    ) -> xr.Dataset:
        """Each material's `rmse`, `bias` and `coverage` against labels, and each label's estimate.

        A label that the fit has seen is scored by its estimate from the cross-validation.
        """
        with isolated(self.seed, self.device):
            cubes = [self._data(one) for one in cubes_with_covariates(cube, covariates)]
            return validation.validate(self._fit, cubes, labels, level)

    def posterior(
        self,
        cube: Any,
        draws: int = 500,
        *,
        sites: Sequence[str] | None = None,
        predictive: bool = True,
        max_bytes: float = 2e9,
        spatial: bool = False,
        covariates: Any = None,
    ) -> Any:
        """Joint draws for ArviZ: posterior, prior, posterior predictive, data and log likelihood.

        `sites` defaults to all latents but the large `spectra` and `pixel_spectra`.
        """
        with isolated(self.seed, self.device):
            data = self._data(cube, covariates)
            return posterior(self._fit, data, draws, sites, predictive, max_bytes, spatial)

    def compare_with_nuts(
        self,
        pixels: Any,
        draws: int = 400,
        *,
        warmup: int = 100,
        progress: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Abundances of a few pixels, drawn from the `guide` and by `nuts` on the same model."""
        cube = self._data(pixels, covariates)
        if (size := cube.shape[0] * cube.shape[1]) > MAX_NUTS_PIXELS:
            raise InputError(
                f"NUTS on {size:,} pixels is too slow. Choose at most {MAX_NUTS_PIXELS}."
            )
        y, coords = valid_pixels(cube, self.device)
        with isolated(self.seed, self.device):
            pair = nuts.guide_and_nuts(self.parts, y, draws, warmup, progress)
        guided, exact = ((("draw", "pixel", "endmember"), a.cpu().numpy()) for a in pair)
        return xr.Dataset({"guide": guided, "nuts": exact}, coords | {"endmember": self._fit.names})

    def log_evidence(self, pixels: Any, draws: int = 256, *, covariates: Any = None) -> np.ndarray:
        """log p(y) of each pixel with data, by importance sampling from the guide."""
        y, _ = valid_pixels(self._data(pixels, covariates), self.device)
        with isolated(self.seed, self.device):
            log_weights = importance_weights(self.parts, y, draws).double()
        return (log_weights.logsumexp(0) - math.log(draws)).cpu().numpy()

    def simulate(self, pixels: int, *, seed: int = 0) -> xr.Dataset:
        """Pixels `y` drawn from the fitted model, with their true `abundance`."""
        with isolated(seed, self.device):
            drawn = simulate(self.parts, 1, pixels, traces.scene_medians(self.parts))
        truth = drawn.get(FRACTION_SITE, drawn["a"])
        data, a = (x.cpu().numpy() for x in (self.parts.covariates.joined(drawn), truth))
        y, covariates = unpacked(data[0], self.parts.covariates.widths)
        coords = {name: coord.variable for name, coord in self._fit.bands.coords.items()}
        return xr.Dataset(
            {"y": (("pixel", "band"), y), "abundance": (("pixel", "endmember"), a[0, :, 0])},
            coords | covariates | {"endmember": self._fit.names},
        )

    def model(
        self, y: Tensor, covariates: Values | None = None, grid: Tensor | None = None
    ) -> Tensor:
        """The Pyro model of (pixels, bands) data. A covariate has a row for each pixel.

        A boolean `grid` that is True at those pixels, row by row, adds the spatial prior's factor.
        """
        announce_parameters(self.parts)
        grid = None if grid is None else torch.as_tensor(grid, device=self.device)
        return model(self.parts, self._rows(y, covariates), grid)

    def guide(
        self, y: Tensor, covariates: Values | None = None, grid: Tensor | None = None
    ) -> None:
        """The Pyro guide of (pixels, bands) data. It takes each pixel alone, whatever the grid."""
        announce_parameters(self.parts)
        guide_for(self.parts, final=True)(self._rows(y, covariates))

    @property
    def parts(self) -> Parts:
        """The fitted `prior`, `endmembers`, `mixing`, `noise` and `encoder`."""
        return self._fit.parts

    @property
    def notes(self) -> list[str]:
        """What the fit found and decided, a line each."""
        return list(self._fit.notes)

    def save(self, path: str | PathLike[str]) -> None:
        storage.save(Path(path), self._fit, self.preset, self.settings, self.seed)

    @classmethod
    def load(
        cls, path: str | PathLike[str], device: str | torch.device = "auto", **parts: Any
    ) -> Self:
        """A saved fit. Your own parts are found by their class names, or can be given here."""
        check_kinds(parts)
        with isolated(0, torch.device("cpu")):
            fit, preset, settings, seed = storage.load(Path(path), copy.deepcopy(parts))
        net = cls(
            len(fit.names), preset=preset, seed=seed, device=device, **parts, **vars(settings)
        )
        fit.parts.to(net.device)
        net._fitted = fit
        return net

    @property
    def _fit(self) -> Fit:
        if self._fitted is None:
            raise InputError("This IDNet is not fitted yet. Call fit(cube) first.")
        return self._fitted

    @property
    def _choices(self) -> Choices:
        asked = self._asked_endmembers
        return Choices(asked, self.preset, self.settings, self._chosen, self.seed, self.device)

    def _rows(self, y: Any, covariates: Values | None) -> Tensor:
        """From arrays on any device."""
        y = y if isinstance(y, Tensor) else torch.tensor(np.asarray(y, np.float32))
        return self.parts.covariates.rows(y.to(self.device), covariates or {})

    def _cube(self, data: Any, covariates: Any = None) -> xr.DataArray:
        cube = on_bands(with_covariates(as_cube(data), covariates), self._fit.bands)
        wanted = self.parts.covariates.widths
        for name, width in widths(cube, wanted).items():
            if width != wanted[name]:
                raise InputError(
                    f"The covariate {name} has {width} values for each pixel, and the fit had "
                    f"{wanted[name]}. Give it in the shape that it had then."
                )
        return cube

    def _data(self, data: Any, covariates: Any = None) -> xr.DataArray:
        return packed(self._cube(data, covariates), self.parts.covariates.widths)


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= value < 2**63:
        raise InputError(f"{name} is {value!r}. Give a whole number that is not negative.")
    return operator.index(value)


def _device(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"The device is {name!r}. Choose auto, cpu or cuda.")
    if device.type == "cpu":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"The device {name} was asked for, but torch finds no such CUDA GPU. Use cpu or auto."
        )
    if device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    # The first such call loads a library, and fails if Dask's threads make it together.
    torch.linalg.inv(torch.ones(1, 1, device=device))
    return device
