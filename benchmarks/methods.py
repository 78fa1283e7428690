"""What is compared: the presets, the default with one part taken out, and the baselines."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

import measured as surveys
import pyro_idnet as idn
import scenes
from baselines import fcls, scaled_ls
from library_baselines import LIBRARY_BASELINES
from peers import PEERS, Contest
from sources import Data

# A name, and the IDNet settings that take one part out of the default.
ABLATIONS: dict[str, dict] = {
    "no_search": {"search": False},
    "no_cleaning": {"clean_bundles": False},
    "no_variability": {"latent_dim": 0},
    "no_illumination": {"illumination": False},
    "no_nonlinear": {"nonlinear": False},
    "no_discrepancy": {"discrepancy": 0.0},
    "no_shared_error": {"shared_error": False},
    "flat_prior": {"prior": idn.parts.DirichletPrior(1.0)},
    "no_pure_tuples": {"lam": 0.0},
    "no_epochs": {"epochs": 0},
    "no_svi": {"epochs": 0, "warmup_steps": 0, "final_steps": 0},
}

# The same on the measured sets, where a class of the library may also take another shape.
LIBRARY_ABLATIONS: dict[str, dict] = {
    "gaussian_classes": {"endmembers": idn.parts.LinearEndmembers()},
    "neural_classes": {"endmembers": idn.parts.NeuralEndmembers(5)},
    "no_gap": {"library_gap": False},
    "no_brightness": {"shared_error": False},
    "first_guesses": {"epochs": 0},
}
# What the tables say where an ablation has nothing to take out.
INAPPLICABLE = {("relab", "gaussian_classes"): "has no blends"}

SCENE_METHODS = ("default", "spatial", "paper", *PEERS, *ABLATIONS)
# HySU's truth is five areas, which is too little to tune a peer on.
HYSU_BASELINES = {"fcls": fcls, "scaled_ls": scaled_ls}
HYSU_FILES = ("large_targets.tif", "large_targets.hdr", "library.lib", "library.hdr")
HYSU_METHODS = ("default", "spatial", "paper", *HYSU_BASELINES)
MEASURED_METHODS = ("default", *LIBRARY_BASELINES, *LIBRARY_ABLATIONS)
METHODS = tuple(dict.fromkeys(SCENE_METHODS + MEASURED_METHODS))

# The weights that the paper's authors use. Other scenes get the preset's own.
PAPER_SETTINGS = ("lam", "tau", "encoder_penalty", "decoder_penalty")
PAPER_WEIGHTS = {
    "dc1": (10.0, 0.0, 1e4, 1e-3),
    "dc2": (1.0, 0.005, 0.01, 0.1),
    "samson": (1.0, 0.005, 0.01, 0.1),
    "jasper": (1.0, 0.0, 0.01, 0.1),
    "minerals": (10.0, 0.1, 0.05, 5.0),  # theirs for Cuprite
}


@dataclass
class Trial:
    """One scene and one seed. Everything that is measured on them shares the fits."""

    scene: str
    seed: int
    data: Data
    nets: dict = field(default_factory=dict)

    @property
    def recipe(self) -> str:
        return self.scene.partition(":")[0]

    @property
    def measured(self) -> bool:
        return self.scene in surveys.MEASURED

    @property
    def methods(self) -> tuple[str, ...]:
        """Those that apply to the scene."""
        if self.scene == "hysu":
            return HYSU_METHODS
        methods = MEASURED_METHODS if self.measured else SCENE_METHODS
        return tuple(method for method in methods if (self.scene, method) not in INAPPLICABLE)

    @cached_property
    def truth(self) -> scenes.Scene | surveys.Survey:
        return (surveys if self.measured else scenes).load(self.scene, self.data)

    @cached_property
    def cube(self) -> xr.DataArray:
        if self.scene == "hysu":
            paths = {name: self.data.path(f"hysu/DLR_HySU_HS_{name}") for name in HYSU_FILES}
            return idn.read_cube(paths["large_targets.tif"])
        bands = {"wavelength": ("band", self.truth.wavelengths)} if self.measured else {}
        return xr.DataArray(self.truth.cube.astype(np.float32), bands, ("y", "x", "band"))

    @cached_property
    def library(self) -> xr.DataArray:
        """A measured set's, or HySU's spectra: its five targets, then the grass around them."""
        if self.measured:
            materials = "spectrum", self.truth.names[self.truth.library_class]
            coords = {"material": materials, "wavelength": self.cube.wavelength.variable}
            return xr.DataArray(self.truth.library, coords, ("spectrum", "band"))
        return idn.read_library(self.data.path("hysu/DLR_HySU_HS_library.hdr"))

    @cached_property
    def contest(self) -> Contest:
        return Contest(self.truth, self.seed, by_peak=self.scene in scenes.REAL)

    def fit(self, method: str, **settings: object) -> idn.IDNet:
        """A new fit of a preset or an ablation."""
        settings |= (ABLATIONS | LIBRARY_ABLATIONS).get(method, {})
        given = {}
        if method == "paper":
            weights = zip(PAPER_SETTINGS, PAPER_WEIGHTS.get(self.recipe, ()), strict=False)
            settings |= dict(weights, preset="paper")
            if self.recipe == "dc2":
                given["around"] = self.truth.spectra
        if self.scene == "hysu" or self.measured:
            return idn.IDNet(seed=self.seed, **settings).fit(self.cube, library=self.library)
        count = len(self.truth.spectra)
        return idn.IDNet(count, seed=self.seed, **settings).fit(self.cube, **given)

    def net(self, method: str = "default") -> idn.IDNet:
        """The fit behind a method, made once."""
        method = "default" if method == "spatial" else method
        if method not in self.nets:
            self.nets[method] = self.fit(method)
        return self.nets[method]

    def unmix(self, method: str) -> xr.Dataset:
        """A preset's, an ablation's or a peer's result. A peer's attributes hold its choices."""
        if method not in PEERS:
            # The paper's metrics need per-pixel spectra, which for minerals take 500 MB.
            full = method in ("default", "paper") and self.recipe != "minerals"
            return self.net(method).unmix(self.cube, full=full, spatial=method == "spatial")
        if self.scene == "hysu":
            spectra = idn.io.match_library(self.library, self.cube).values.astype(float)
            abundance, choices = HYSU_BASELINES[method](self.cube.values, spectra), {}
        else:
            (abundance, spectra, *_), choices = self.contest.run(method)
        maps = ("y", "x", "endmember"), abundance
        return xr.Dataset(
            {"abundance": maps, "spectra": (("endmember", "band"), spectra)}, attrs=choices
        )
