"""The spectra that the simulated scenes are mixed from, and other ones for their variants."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.io import loadmat

from sources import Data

FIRST_SPECTRUM = 3  # The USGS table's earlier columns describe its channels.


def laboratory(data: Data, columns: Sequence[int] | slice) -> np.ndarray:
    """(spectrum, band) USGS spectra, at the 224 channels of AVIRIS."""
    return loadmat(data.path("USGS_1995_Library.mat"))["datalib"].T[columns, :]


def bundles(data: Data, image: str) -> dict[str, np.ndarray]:
    """Each material's (member, band) pure spectra, picked from a real image."""
    file = loadmat(data.path(f"spectral_library_{image}.mat"))
    names = (name.item() for name in file["material_names"].ravel())
    return {name: file[f"lib{number}"].T for number, name in enumerate(names, start=1)}


def other_spectra(data: Data, like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As many USGS spectra as `like` has, and about as hard to tell apart."""
    library = laboratory(data, slice(FIRST_SPECTRUM, None))
    usable = library[((library > 0) & (library <= 1.1)).all(1)]
    while True:
        spectra = rng.choice(usable, len(like), replace=False)
        if 0.8 < separation(spectra) / separation(like) < 1.25:
            return spectra


def other_bundles(data: Data, like: Sequence[str], variant: int) -> list[np.ndarray]:
    """As many bundles, from each image that has enough in turn, in another subset if any."""
    images = [bundles(data, image) for image in ("jasperRidge", "urban")]
    images = [image for image in images if len(image) >= len(like)]
    image = images[variant % len(images)]
    subsets = list(combinations(image, len(like)))
    subsets = [subset for subset in subsets if set(subset) != set(like)] or subsets
    return [image[name] for name in subsets[-variant % len(subsets)]]


def separation(spectra: np.ndarray) -> float:
    """The least distance of a spectrum from the span of the others, over their mean length."""
    distances = 1 / np.linalg.norm(np.linalg.pinv(spectra), axis=0)
    return distances.min() / np.linalg.norm(spectra, axis=1).mean()
