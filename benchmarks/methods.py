"""What is compared: the presets, the default with one part taken out, and the baselines."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

import measured as surveys
import pyro_idnet as idn
import scenes
from baselines import fcls, scaled_ls
from blind_baselines import BLIND_PEERS
from label_baselines import LABEL_BASELINES, WITH_LIBRARY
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
# What the tables say where an ablation has nothing to take out, or a fit can't be made.
INAPPLICABLE = {
    ("relab", "gaussian_classes"): "has no blends",
    ("rockjock", "blind"): "too few pixels",
}

SCENE_METHODS = ("default", "spatial", "paper", *PEERS, *ABLATIONS)
# HySU's truth is five areas, which is too little to tune a peer on.
HYSU_BASELINES = {"fcls": fcls, "scaled_ls": scaled_ls}
HYSU_FILES = ("large_targets.tif", "large_targets.hdr", "library.lib", "library.hdr")
HYSU_METHODS = ("default", "spatial", "paper", *HYSU_BASELINES)
# On a measured set, a method is given the number of materials, the library, or labels as well.
BLIND_METHODS = ("blind", *BLIND_PEERS)
LIBRARY_METHODS = ("default", *LIBRARY_BASELINES)
MEASURED_METHODS = (*LIBRARY_METHODS, *LIBRARY_ABLATIONS, *BLIND_METHODS, *LABEL_BASELINES)
METHODS = tuple(dict.fromkeys(SCENE_METHODS + MEASURED_METHODS))
ALL_PEERS = tuple(dict.fromkeys((*PEERS, *LIBRARY_BASELINES, *BLIND_PEERS, *LABEL_BASELINES)))

# The weights that the paper's authors use. Other scenes get the preset's own.
PAPER_SETTINGS = ("lam", "tau", "encoder_penalty", "decoder_penalty")
PAPER_WEIGHTS = {
    "dc1": (10.0, 0.0, 1e4, 1e-3),
    "dc2": (1.0, 0.005, 0.01, 0.1),
    "samson": (1.0, 0.005, 0.01, 0.1),
    "jasper": (1.0, 0.0, 0.01, 0.1),
    "minerals": (10.0, 0.1, 0.05, 5.0),  # theirs for Cuprite
}


def measured_methods(name: str) -> tuple[str, ...]:
    """Those that apply to a measured set."""
    barred = {method for scene, method in INAPPLICABLE if scene == name}
    if name not in surveys.ABLATED:
        barred.update(LIBRARY_ABLATIONS)
    if name not in surveys.REFLECTANCE:
        barred.add("albedos")
    if name in surveys.NO_LIBRARY:
        barred.update(LIBRARY_METHODS, WITH_LIBRARY)
    if name in surveys.PARTLY_SURVEYED:
        barred.update(BLIND_METHODS)
    return tuple(method for method in MEASURED_METHODS if method not in barred)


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
        return measured_methods(self.scene) if self.measured else SCENE_METHODS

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
        if method == "blind":
            return idn.IDNet(len(self.truth.names), seed=self.seed, **settings).fit(self.cube)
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
