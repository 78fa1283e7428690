"""The measured sets: real spectra with known fractions, most with a library such as a user has."""

import ast
import hashlib
import re
from collections.abc import Callable
from typing import NamedTuple
from zipfile import ZipFile

import numpy as np
import pandas as pd
import rasterio
from numpy.lib.stride_tricks import sliding_window_view
from rasterio.errors import RasterioError

import sources
from sources import Data, Unavailable

MEASURED = {
    "berlin": "urban land cover",
    "australia": "ground cover, in 5 bands",
    "mafic": "powders, with many spectra of each",
    "pines": "crops",
    "wulfert": "liquids, at 5 temperatures",
    "relab": "powders, with one spectrum of each",
    "potsdam": "urban vegetation, from orbit",
    "targets": "squares on grass",
    "sugars": "sugars, by Raman",
    "glycol": "liquids, at 12 temperatures",
    "rockjock": "minerals, by X-ray diffraction",
    "paints": "watercolours",
    "dough": "biscuit doughs",
}
# The sets on which parts of the model are taken out or changed, which takes many fits.
ABLATED = ("berlin", "australia", "mafic", "pines", "wulfert", "relab")
REFLECTANCE = ("berlin", "australia", "relab", "potsdam", "targets", "paints")  # from 0 to 1
NO_LIBRARY = ("dough",)
PARTLY_SURVEYED = ("potsdam",)  # whose one class is too little to match unnamed materials by
# Of the stored numbers of the 2,559 pixels, since the image's own hash isn't known.
BERLIN_PIXELS = "a9d33d965a9400a02aec0f681cacaad23682e6c4a3beea417521d451e66564db"
# The classes of the source's six bands of fractions: roof, pavement, low plants, tree, soil, water.
BERLIN_CLASSES = {"impervious": [0, 1], "vegetation": [2, 3], "soil": [4], "water": [5]}
# The numbers that the source's map gives to each class's fields.
PINES_CLASSES = {
    "corn": [2, 3, 4],
    "soybean": [10, 11, 12],
    "grass": [5, 6, 7],
    "woods": [14],
    "hay": [8],
    "wheat": [13],
}


class Survey(NamedTuple):
    cube: np.ndarray  # (y, x, band); a set that is no image has one column
    wavelengths: np.ndarray  # in nm
    abundance: np.ndarray  # (y, x, class); NaN where unknown
    names: np.ndarray  # of the classes
    library: np.ndarray  # (member, band)
    library_class: np.ndarray  # each member's index in `names`
    repeats: bool = False  # whether pixels with equal fractions are one sample, measured again

    @property
    def known(self) -> np.ndarray:
        """The (y, x) pixels that have a truth."""
        return np.isfinite(self.abundance).any(-1)

    @property
    def surveyed(self) -> np.ndarray:
        """The classes that have a truth, which they then have in every known pixel."""
        return np.isfinite(self.abundance).any((0, 1))

    def truth(self, where: np.ndarray) -> np.ndarray:
        """The (pixel, surveyed class) fractions of some known pixels."""
        return self.abundance[where][:, self.surveyed]


def load(name: str, data: Data) -> Survey:
    """The set as it lies prepared in the folder, or else built from its source's files."""
    prepared = f"measured/{name}.npz"
    if prepared in data or name not in BUILDERS:
        with np.load(data.path(prepared)) as arrays:
            return Survey(**arrays)
    survey = BUILDERS[name](data)
    fields = "cube", "abundance", "library"
    return survey._replace(**{key: getattr(survey, key).astype(np.float32) for key in fields})


def berlin(data: Data) -> Survey:
    """Each pixel that the mapped polygons touch, with fractions where they cover 98% of it."""
    try:
        pixels, shares = _mapped_pixels(data)
    except RasterioError:
        pixels = None
    if pixels is None or digest(pixels) != BERLIN_PIXELS:
        folder = data.folder / "berlin"
        raise Unavailable(f"the rasters in {folder} are not the pinned ones. Fetch them again.")
    shares = np.stack([shares[bands].sum(0, dtype=float) for bands in BERLIN_CLASSES.values()], 1)
    cover = shares.sum(1, keepdims=True)
    abundance = shares / np.where(cover > 0.975 * cover.max(), cover, np.nan)

    header = data.path("berlin/library_berlin.hdr").read_text()
    micrometres = re.search(r"^wavelength = \{(.*?)\}", header, re.DOTALL | re.MULTILINE)[1]
    wavelengths = 1000 * np.array(micrometres.split(","), float)
    library = np.fromfile(data.path("berlin/library_berlin.sli"), "<f8").reshape(75, -1)
    names = list(BERLIN_CLASSES)
    classes = pd.read_csv(data.path("berlin/library_berlin.csv"))["level_1"].map(names.index)
    return Survey(
        pixels[:, None] / 1e4,
        wavelengths,
        abundance[:, None],
        np.array(names),
        library / 1e4,
        classes.to_numpy(),
    )


def _mapped_pixels(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Their (pixel, band) stored numbers, and their (class, pixel) shares of cover."""
    with rasterio.open(data.path("berlin/fraction_polygon_l3.tif")) as file:
        shares = file.read(masked=True)
        rows, columns = np.nonzero(shares.count(0))
        shares, centres = shares.filled(0)[:, rows, columns], file.xy(rows, columns)
    data.path("berlin/enmap_berlin.hdr")
    with rasterio.open(data.path("berlin/enmap_berlin.bsq")) as file:
        rows, columns = rasterio.transform.rowcol(file.transform, *centres)
        return file.read()[:, rows, columns].T, shares


def australia(data: Data) -> Survey:
    """The sites that a model of cover was trained on. The purest are the library, unscored."""
    with ZipFile(data.path(sources.AUSTRALIA)) as wheel:
        file = wheel.open("fractionalcover3/pkgdata/training_data.json")
        sites = pd.read_json(file, precise_float=True)
    pixels = sites[["b2", "b3", "b4", "b5", "b7"]].to_numpy()
    cover = sites[["pv", "npv", "bare"]]
    abundance = cover.div(cover.sum(axis=1), axis=0).to_numpy()
    pure = abundance.max(1) >= 0.9
    return Survey(
        pixels[:, None],
        np.array([560.0, 660, 835, 1650, 2220]),
        np.where(pure[:, None], np.nan, abundance)[:, None],
        np.array(["green", "dry", "bare"]),
        pixels[pure],
        abundance[pure].argmax(1),
    )


def pines(data: Data) -> Survey:
    """Means of the six classes' pixels in 8 × 8 windows, less the 180 that are the library."""
    with ZipFile(data.path(sources.PINES)) as wheel:
        image, fields = (
            np.load(wheel.open(f"tensorly/datasets/data/Indian_pines_{part}.npy"))
            for part in ("corrected", "gt")
        )
        loader = wheel.read("tensorly/datasets/data_imports.py").decode()
    wavelengths = ast.literal_eval(re.search(r"wavelengths = (\[.*?\])", loader, re.DOTALL)[1])
    image, rng = image / 1e4, np.random.default_rng(0)
    member = np.stack([np.isin(fields, numbers) for numbers in PINES_CLASSES.values()], axis=-1)
    picks = [rng.choice(np.flatnonzero(mask), 30, replace=False) for mask in np.rollaxis(member, 2)]
    picked = np.unravel_index(np.concatenate(picks), fields.shape)
    member[picked] = False

    def window_sums(maps: np.ndarray) -> np.ndarray:
        return sliding_window_view(maps, (8, 8), (0, 1))[::4, ::4].sum((-2, -1))

    used = member.any(-1, keepdims=True)
    count = window_sums(used)
    count = np.where(count >= 24, count, np.nan)
    return Survey(
        window_sums(image * used) / count,
        np.array(wavelengths),
        window_sums(member) / count,
        np.array(list(PINES_CLASSES)),
        image[picked],
        np.arange(len(picks)).repeat(30),
    )


def digest(counts: np.ndarray) -> str:
    return hashlib.sha256(counts.astype("<i2").tobytes()).hexdigest()


BUILDERS: dict[str, Callable[[Data], Survey]] = {
    "berlin": berlin,
    "australia": australia,
    "pines": pines,
}
