"""How the whole command's time and memory grow with a library, labels or regions."""

import json
from itertools import pairwise, product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from shapely.geometry import box, mapping

import pyro_idnet as idn
from costs import unmix
from methods import Trial

SIDE, BANDS = 150, 150
SIZES = 1000, 10_000
INPUTS = {"library": "spectra in the library", "labels": "labels", "regions": "regions"}


def growth(trial: Trial) -> dict:
    """Seconds and peak megabytes, with each input at both sizes."""
    scene = idn.simulate.scene("canopy", shape=(SIDE, SIDE), bands=BANDS, seed=trial.seed)
    rng, scores = np.random.default_rng(trial.seed), {}
    with TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "cube.npy", scene.cube.values)
        small = _library(scene, 100, folder / "small.csv", rng)
        for size in SIZES:
            files = {
                "library": _library(scene, size, folder / "library.csv", rng),
                "labels": _labels(scene, size, folder / "labels.csv", rng),
                "regions": _regions(size, folder / "regions.geojson"),
            }
            for kind, file in files.items():
                given = {"library": small} | {kind: file}
                flags = [f"--{flag}={path}" for flag, path in given.items()]
                cost = unmix(folder / "cube.npy", folder / f"{kind}-{size}", flags)
                scores |= {f"{kind}_{size}_{unit}": x for unit, x in cost._asdict().items()}
    return scores


def _library(scene: xr.Dataset, size: int, path: Path, rng: np.random.Generator) -> Path:
    """Pixels' own spectra, as many of each material."""
    spectra = scene.pixel_spectra.values.reshape(SIDE * SIDE, -1, BANDS)
    classes = np.arange(size) % spectra.shape[1]
    chosen = spectra[rng.permutation(SIDE * SIDE)[:size], classes]
    rows = ([f"s{i}", f"class {k}", *chosen[i]] for i, k in enumerate(classes))
    return _table(path, ["name", "class", *scene.cube.wavelength.values], *rows)


def _labels(scene: xr.Dataset, size: int, path: Path, rng: np.random.Generator) -> Path:
    places = np.transpose(np.divmod(rng.permutation(SIDE * SIDE)[:size], SIDE))
    fractions = scene.abundance.values
    titles = ["row", "col", *(f"class {k}" for k in range(fractions.shape[-1]))]
    return _table(path, titles, *([row, col, *fractions[row, col]] for row, col in places))


def _regions(size: int, path: Path) -> Path:
    """Squares that tile the image, as polygons."""
    edges = np.linspace(0, SIDE, int(np.ceil(size**0.5)) + 1).round()
    spans = list(pairwise(edges))
    squares = [box(x0, y0, x1, y1) for (x0, x1), (y0, y1) in product(spans, spans)]
    features = [
        {"type": "Feature", "properties": {"name": f"r{i}"}, "geometry": mapping(square)}
        for i, square in enumerate(squares[:size])
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def _table(path: Path, *rows: list) -> Path:
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    return path
