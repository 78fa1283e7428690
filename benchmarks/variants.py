"""The benchmark's scenes, and variants that show whether the defaults were fitted to them.

`dc1` is the scene as published. `dc1:2` comes from the same recipe, with generator seed 2 and
other materials. `python benchmarks/variants.py DIR dc1:1 dc2:3` writes DIR/dc1_v1.npy,
DIR/dc1_v1.truth.npz and so on.
"""

import argparse
import importlib.util
import sys
from functools import partial
from itertools import combinations
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.io import loadmat

BENCH = Path(__file__).resolve().parents[2] / "shared" / "bench"
SIMULATED = ("dc1", "dc2", "canopy", "linear", "no_pure", "minerals")
REAL = ("samson", "jasper")
MEASURED = ("berlin", "australia", "mafic", "pines", "wulfert", "relab")  # each with its library


def script(bench: Path, name: str) -> ModuleType:
    """A fresh copy of one of the benchmark's scripts: scenes, measured, score or yardstick."""
    spec = importlib.util.spec_from_file_location(name, bench / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    sys.path.append(str(bench))  # they import each other
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(str(bench))
    return module


def parse(name: str) -> tuple[str, int]:
    """The recipe and the variant in a scene's name. Variant 0 is the published scene."""
    recipe, colon, variant = name.partition(":")
    if recipe in SIMULATED and variant.isdecimal() and int(variant) > 0:
        return recipe, int(variant)
    if recipe in SIMULATED + REAL and not colon:
        return recipe, 0
    raise argparse.ArgumentTypeError(
        f"no scene {name!r}: choose from {', '.join(SIMULATED + REAL)}, or a variant like dc1:1"
    )


def make(name: str, bench: Path = BENCH) -> Any:
    """The scene's `cube`, `abundance`, `spectra` and `pixel_spectra`, as a named tuple."""
    recipe, variant = parse(name)
    scenes = script(bench, "scenes")
    if variant:
        # The recipes get their materials from these two functions, and run otherwise unchanged.
        rng = np.random.default_rng([variant, SIMULATED.index(recipe)])
        scenes.usgs = partial(_other_spectra, scenes.usgs(*range(3, 501)), scenes.usgs, rng)
        scenes.bundles = partial(_other_bundles, scenes.DATA, scenes.bundles, variant)
    return scenes.SCENES[recipe](np.random.default_rng(variant))


def write(name: str, folder: Path, bench: Path = BENCH) -> Path:
    """Write the cube and its truth file as the benchmark does, and return the cube's path."""
    stem = name.replace(":", "_v")
    script(bench, "scenes").write(make(name, bench), folder, stem)
    return folder / f"{stem}.npy"


def separation(spectra: np.ndarray) -> float:
    """The least distance of a spectrum from the span of the others, over their mean length."""
    distances = 1 / np.linalg.norm(np.linalg.pinv(spectra), axis=0)
    return distances.min() / np.linalg.norm(spectra, axis=1).mean()


def _other_spectra(library, usgs, rng, *columns: int) -> np.ndarray:
    """As many USGS spectra, about as hard to tell apart as the recipe's own."""
    usable = library[((library > 0) & (library <= 1.1)).all(1)]
    wanted = separation(usgs(*columns))
    while True:
        spectra = rng.choice(usable, len(columns), replace=False)
        if 0.8 < separation(spectra) / wanted < 1.25:
            return spectra


def _other_bundles(data, bundles, variant, _image: str, *materials: str) -> list[np.ndarray]:
    """As many bundles, from each image that has enough in turn, in another subset if any."""
    choices = {}
    for image in ("jasperRidge", "urban"):
        file = loadmat(data / f"spectral_library_{image}.mat")
        subsets = list(combinations([n.item() for n in file["material_names"][0]], len(materials)))
        if subsets:
            choices[image] = [s for s in subsets if set(s) != set(materials)] or subsets
    image = list(choices)[variant % len(choices)]
    return bundles(image, *choices[image][-variant % len(choices[image])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--bench", type=Path, default=BENCH)
    arguments = parser.parse_args()
    for scene in arguments.names:
        print(write(scene, arguments.folder, arguments.bench))
