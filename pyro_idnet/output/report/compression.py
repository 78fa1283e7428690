"""Every shown pixel's spectrum and fit, in the room that is left. See `scripts/spectra.js`.

A spectrum is a few principal components, and a correction at each band where they miss it by more
than a tolerance. So no value is further off than that, and an odd pixel keeps what makes it odd.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..workers import Workers
from .packing import pack

COMPONENTS = 32
BASIS_PIXELS = 2000
BASIS_UNIT = 2**-15
TILE_VALUES = 2**20  # of the spectra that a click has to unpack
FINEST = 5e-4  # the least tolerance, as a share of a typical value: under a pixel of the chart
LADDER = 1, 1.5, 2, 3, 5, 7  # round tolerances, in each power of ten
COARSEST_RUNGS = 4 * len(LADDER)  # above the finest; there, a tolerance exceeds a typical value
WILD = 20  # times a typical value: a pixel past this has no say in the components
TILE_OVERHEAD = 90  # characters of JSON

Reader = Callable[[np.ndarray], np.ndarray]  # pixels' numbers to their (2, pixel, band) spectra


class Tile(NamedTuple):
    tolerance: float
    weights: str  # (2, component, pixel): the measured spectrum's, and what the fit's add to them
    skips: str  # how many of the (2, pixel, band) values come before each correction, and have none
    corrections: str

    def size(self) -> int:
        return len(self.weights) + len(self.skips) + len(self.corrections) + TILE_OVERHEAD


def compressed(
    read: Reader, pixels: np.ndarray, bands: int, room: int, workers: Workers
) -> dict[str, Any]:
    """The spectra of the `pixels` in tiles, each as exact as its part of `room` characters lets."""
    if not len(pixels):
        return {"tiles": []}
    per_tile = max(1, TILE_VALUES // bands)
    stride = math.ceil(len(pixels) / min(BASIS_PIXELS, per_tile))
    typical, basis = _components(_whole(read(pixels[::stride])).reshape(-1, bands))
    packed_basis, tiles = pack(basis / BASIS_UNIT), []
    room -= len(packed_basis)
    finest = rung = math.floor(len(LADDER) * math.log10(FINEST * typical))
    coarsest = finest + COARSEST_RUNGS
    firsts = range(0, len(pixels), per_tile)
    groups = _read_ahead(read, np.split(pixels, firsts[1:]), workers)
    for first, spectra in zip(firsts, groups, strict=True):
        share = room * spectra.shape[1] / (len(pixels) - first)
        allowed = share + min(share, (room - share) / 4)  # to borrow is quicker than to try again
        tile = _tile(spectra, basis, rung, workers)
        while tile.size() > allowed and rung < coarsest:
            rung += 1
            tile = _tile(spectra, basis, rung, workers)
        tiles.append(tile._asdict())
        room -= tile.size()
        if tile.size() > share:
            rung = min(rung + 1, coarsest)
        elif tile.size() < 0.7 * share:
            rung = max(rung - 1, finest)
    return {"basis": packed_basis, "basisUnit": BASIS_UNIT, "perTile": per_tile, "tiles": tiles}


def _read_ahead(read: Reader, groups: list[np.ndarray], workers: Workers) -> Iterator[np.ndarray]:
    """Fitting a tile's pixels takes as long as compressing them, so a thread fits the next."""
    for this, _next in pairwise(chain((workers.submit(read, x) for x in groups), [None])):
        yield this.result().astype("f4", copy=False)  # type: ignore[union-attr]


def _whole(spectra: np.ndarray) -> np.ndarray:
    """The spectra with the fit in place of each missing band, whose correction will be NaN."""
    missing = np.isnan(spectra)
    return np.where(missing, spectra[1], spectra) if missing.any() else spectra


def _components(spectra: np.ndarray) -> tuple[float, np.ndarray]:
    """A typical value, and the (component, band) basis as the page will hold it."""
    spectra = np.nan_to_num(spectra.astype(float), posinf=0, neginf=0)
    peaks = abs(spectra).max(1)
    typical = float(np.median(peaks)) or 1.0
    axes = np.linalg.svd(spectra[peaks <= WILD * typical], full_matrices=False)[2][:COMPONENTS]
    return typical, (np.rint(axes / BASIS_UNIT) * BASIS_UNIT).astype("f4")


def _tile(spectra: np.ndarray, basis: np.ndarray, rung: int, workers: Workers) -> Tile:
    power, place = divmod(rung, len(LADDER))
    tolerance = float(f"{LADDER[place]}e{power}")
    with np.errstate(over="ignore", invalid="ignore"):  # `pack` leaves out what overflows
        weights = np.rint(_whole(spectra) @ basis.T / np.float32(tolerance))
        weights[~(abs(weights) < 2**22)] = 0  # float32 is whole up to there
        steps = np.stack([weights[0], weights[1] - weights[0]]).swapaxes(1, 2)
        packed_weights = workers.submit(pack, steps)
        missed = weights @ (basis * np.float32(-tolerance))
        missed += spectra
        places = np.flatnonzero(~(abs(missed) < tolerance))
        corrections = missed.ravel()[places] / tolerance
    skips, corrections = pack(np.diff(places, prepend=-1) - 1), pack(corrections)
    return Tile(tolerance, packed_weights.result(), skips, corrections)
