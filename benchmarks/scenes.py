"""The scenes that are unmixed without a library: recipes for the simulated ones, and two real ones.

`dc1` is the scene of the tables. `dc1:2` comes from the same recipe, with generator seed 2 and
other materials, and shows whether the defaults were fitted to the first.
"""

import argparse
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import zscore

import materials
from sources import Data

SNR = 1000  # the ratio of the signal's power to the noise's: 30 dB
CUPRITE_CHANNELS = np.r_[2:103, 113:147, 167:220]
FOUR_SPECTRA = [69, 188, 235, 492]


class Recipe(NamedTuple):
    """The draws are made in the order of `steps`, so reordering them changes the scene."""

    shape: tuple[int, int]
    steps: tuple[str, ...]  # methods of `Draft`
    materials: list  # columns of the USGS library, or names of bundles in `image`
    image: str = ""
    bilinear: float = 0  # the gain of Fan's term
    concentration: float = 1  # of `dirichlet` abundances
    light_blur: float = 0  # in pixels


RECIPES = {
    "dc1": Recipe(
        (50, 50),
        ("stored_maps", "mix"),
        [228, 45, 21],
        bilinear=1,
    ),
    "dc2": Recipe(
        (50, 50),
        ("patches", "random_members", "mix"),
        ["Roof", "Metal", "Dirt", "Tree", "Asphalt"],
        "urban",
    ),
    "canopy": Recipe(
        (48, 64),
        ("random_members", "light", "patches", "mix"),
        ["Tree", "Water", "Dirt", "Road"],
        "jasperRidge",
        bilinear=0.7,
        light_blur=5,
    ),
    "linear": Recipe((48, 64), ("dirichlet", "mix"), FOUR_SPECTRA, concentration=0.4),
    "no_pure": Recipe((48, 64), ("only_mixtures", "mix"), FOUR_SPECTRA),
    "minerals": Recipe(
        (250, 190),
        ("cuprite_channels", "light", "single_precision", "patches", "mix"),
        [20, 35, 69, 73, 83, 88, 137, 165, 228, 235, 290, 302, 323, 376],
        light_blur=8,
    ),
    "drift": Recipe(
        (64, 64),
        ("patches", "drifting_members", "mix"),
        ["Roof", "Dirt", "Tree", "Asphalt"],
        "urban",
    ),
    "intimate": Recipe(
        (48, 64),
        ("dirichlet", "mix_intimately"),
        FOUR_SPECTRA,
        concentration=0.5,
    ),
}
SIMULATED = tuple(RECIPES)
REAL = {"samson": ("Samson.mat", 1), "jasper": ("Jasper.mat", 5000)}  # with the count of white


class Scene(NamedTuple):
    cube: np.ndarray  # (y, x, band)
    abundance: np.ndarray  # (y, x, endmember)
    spectra: np.ndarray  # (endmember, band)
    pixel_spectra: np.ndarray | None = None  # (y, x, endmember, band)


def parse(name: str) -> tuple[str, int]:
    """The recipe and the variant in a scene's name. Variant 0 is the scene of the tables."""
    recipe, colon, variant = name.partition(":")
    if recipe in SIMULATED and variant.isdecimal() and int(variant) > 0:
        return recipe, int(variant)
    if recipe in (*SIMULATED, *REAL) and not colon:
        return recipe, 0
    raise argparse.ArgumentTypeError(
        f"no scene {name!r}: choose from {', '.join([*SIMULATED, *REAL])}, or a variant like dc1:1"
    )


def load(name: str, data: Data) -> Scene:
    """A scene and its truth, in single precision."""
    recipe, variant = parse(name)
    scene = _read(data, *REAL[recipe]) if recipe in REAL else _simulate(data, recipe, variant)
    return Scene(*(None if array is None else array.astype(np.float32) for array in scene))


def _read(data: Data, name: str, white: float) -> Scene:
    file = loadmat(data.path(name))
    rows, columns, _ = file["S_GT"].shape
    cube = file["Y"].reshape(-1, columns, rows).T  # MATLAB counts pixels down the columns.
    return Scene(cube / white, file["S_GT"], file["GT"])


def _simulate(data: Data, name: str, variant: int) -> Scene:
    draft = Draft(data, name, variant)
    for step in draft.recipe.steps:
        getattr(draft, step)()
    noise_sd = np.sqrt(np.mean(draft.signal**2) / SNR)
    cube = draft.signal + noise_sd * draft.rng.standard_normal(draft.signal.shape)
    local = np.broadcast_to(draft.spectra, (*draft.size, cube.shape[-1]))
    # Those of minerals would take 500 MB.
    return Scene(cube, draft.abundance, local.mean((0, 1)), None if name == "minerals" else local)


class Draft:
    """A scene in the making. Each step sets its `abundance`, its `spectra` or its `signal`."""

    def __init__(self, data: Data, name: str, variant: int) -> None:
        self.data, self.recipe, self.rng = data, RECIPES[name], np.random.default_rng(variant)
        chosen = self.recipe.materials
        self.size = (*self.recipe.shape, len(chosen))
        if self.recipe.image and variant:
            self.bundles = materials.other_bundles(data, chosen, variant)
        elif self.recipe.image:
            self.bundles = list(map(materials.bundles(data, self.recipe.image).get, chosen))
        else:
            self.spectra = materials.laboratory(data, chosen)
            if variant:
                rng = np.random.default_rng([variant, SIMULATED.index(name)])
                self.spectra = materials.other_spectra(data, self.spectra, rng)

    def stored_maps(self) -> None:
        self.abundance = loadmat(self.data.path("abundance_spatial_3em.mat"))["A_cube"]

    def patches(self) -> None:
        """Nearly pure patches, which mix where they meet."""
        self.abundance = softmax(3 * self._field(self.size[-1], blur=3), axis=-1)

    def dirichlet(self) -> None:
        alpha = [self.recipe.concentration] * self.size[-1]
        self.abundance = self.rng.dirichlet(alpha, self.recipe.shape)

    def only_mixtures(self) -> None:
        """Uniform on the simplex, but for its corners."""
        candidates = self.rng.dirichlet([1] * self.size[-1], 6000)
        self.abundance = np.resize(candidates[(candidates < 0.7).all(1)], self.size)

    def random_members(self) -> None:
        members = [self.rng.integers(len(b), size=self.recipe.shape) for b in self.bundles]
        self._take(members)

    def drifting_members(self) -> None:
        """A smooth field wanders through each bundle's first three principal components."""
        members = []
        for bundle in self.bundles:
            scores = np.linalg.svd(bundle - bundle.mean(0), full_matrices=False).U[:, :3]
            smooth = self._field(3, blur=6)
            place = 0.8**0.5 * smooth + 0.2**0.5 * self.rng.standard_normal(smooth.shape)
            nearest = cdist(place.reshape(-1, 3), scores * len(bundle) ** 0.5).argmin(1)
            members.append(nearest.reshape(self.recipe.shape))
        self._take(members)

    def cuprite_channels(self) -> None:
        self.spectra = self.spectra[:, CUPRITE_CHANNELS]

    def light(self) -> None:
        brightness = np.exp(0.1 * self._field(1, self.recipe.light_blur))
        self.spectra = brightness[..., None] * self.spectra

    def single_precision(self) -> None:
        self.spectra = self.spectra.astype(np.float32)

    def mix(self) -> None:
        def share(k: int) -> np.ndarray:
            return self.abundance[..., k, None] * self.spectra[..., k, :]

        endmembers = range(self.size[-1])
        self.signal = sum(map(share, endmembers))
        if gain := self.recipe.bilinear:
            self.signal += gain * sum(share(j) * share(k) for j, k in combinations(endmembers, 2))

    def mix_intimately(self) -> None:
        """By Hapke's model, in which the grains' albedos mix linearly."""
        self.spectra = self.spectra.clip(0, 0.99)
        grid = np.linspace(0, 1, 200_001)
        self.signal = _hapke(self.abundance @ np.interp(self.spectra, _hapke(grid), grid))

    def _take(self, members: list[np.ndarray]) -> None:
        taken = [bundle[index] for bundle, index in zip(self.bundles, members, strict=True)]
        self.spectra = np.stack(taken, axis=2)

    def _field(self, layers: int, blur: float) -> np.ndarray:
        """Maps of blurred white noise, each standardised."""
        noise = self.rng.standard_normal((*self.recipe.shape, layers))
        maps = gaussian_filter(noise, blur, mode="wrap", axes=(0, 1))
        return zscore(maps.reshape(-1, layers)).reshape(maps.shape)


def _hapke(albedo: np.ndarray) -> np.ndarray:
    """The reflectance of a powder that is lit from 30° and seen from above."""
    root = np.sqrt(1 - albedo)
    return albedo / ((1 + 3**0.5 * root) * (1 + 2 * root))
