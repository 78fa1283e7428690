"""From cubes to a fit: sample, search, build the parts, train, check."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import torch
import xarray as xr

from .building import build_parts
from .diagnostics import Diagnostics, diagnose
from .endmembers import Start, count_endmembers
from .endmembers.bundles import nonnegative_fit
from .endmembers.count import MOST_ENDMEMBERS
from .endmembers.library import default_names, library_bundles
from .endmembers.start import find_start
from .endmembers.subspace import outliers
from .errors import InputError
from .inputs import as_cubes, bands_of
from .parts import LinearEndmembers, LinearMixing, Parts
from .sampling import Sample, draw_sample
from .settings import Settings
from .spatial import roughness
from .training import History, Trainer
from .tuples import BundleTuples, GivenTuples


@dataclass
class Fit:
    """All that is learned, and all that is saved."""

    start: Start
    parts: Parts
    names: list[str]
    bands: xr.DataArray
    history: History
    diagnostics: Diagnostics
    roughness: float  # of the abundance maps, for the spatial prior
    notes: list[str]


@contextmanager
def isolated(seed: int, device: torch.device, one_thread: bool = True) -> Iterator[None]:
    """Seeded and without Pyro's checks, and with the caller's state put back afterwards."""
    threads, flushing = torch.get_num_threads(), bool(torch.tensor(1e-30) * 1e-10 == 0)
    dtype = torch.get_default_dtype()
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each
    # step's tensors come fresh from the system, which can double the time.
    np.empty(30 * 2**20, np.uint8)
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), pyro.validation_enabled(False), pyro.poutine.block():
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        # The tensors are too small to gain from threads, and one thread rounds the same anywhere.
        torch.set_num_threads(1 if one_thread else threads)
        torch.set_flush_denormal(True)  # which a sparse prior makes, and a CPU is slow at
        torch.set_default_dtype(torch.float32)
        try:
            with torch.enable_grad():
                yield
        finally:
            torch.set_default_dtype(dtype)
            torch.set_flush_denormal(flushing)
            torch.set_num_threads(threads)


def fit(
    data: Any,
    count: int | None,
    preset: str,
    settings: Settings,
    chosen_parts: dict[str, Any],
    seed: int,
    device: torch.device,
    *,
    library: Any,
    around: Any,
    tuples: Any,
    progress: bool,
) -> Fit:
    if sum(source is not None for source in (library, around, tuples)) > 1:
        raise InputError("Give only one of library, around and tuples.")
    cubes, notes = as_cubes(data), list[str]()
    known, source = None, None
    if tuples is not None:
        source = GivenTuples(tuples, cubes[0].sizes["band"], device)
        known = dict(zip(default_names(source.count), source.bundles(), strict=True))
    elif library is not None or around is not None:
        known, covered = library_bundles(around if library is None else library, cubes[0])
        if not covered.all():
            notes.append(f"{(~covered).sum()} bands that the library doesn't cover were left out.")
            cubes = [cube.assign_coords(band=bands_of(cube)).isel(band=covered) for cube in cubes]
    if known is not None and count not in (None, len(known)):
        raise InputError(
            f"{count} endmembers were asked for, and {len(known)} given. Leave the number out."
        )
    count = count if known is None else len(known)
    _check_count(count, cubes[0].sizes["band"])

    sample = _usable(
        draw_sample(cubes, settings.sample_size, seed), count if known is None else 1, notes
    )
    if count is None:
        estimate = count_endmembers(sample.pixels, seed)
        count = min(estimate.count, MOST_ENDMEMBERS, len(sample.pixels) // 2)
        notes.append(f"Estimated {count} endmembers: {estimate.evidence}.")
    bundles = None if known is None else _on_scale(list(known.values()), sample.pixels, notes)
    role = "library" if library is not None else "tuples" if tuples is not None else "around"
    linear = isinstance(chosen_parts.get("mixing"), LinearMixing)
    searching = replace(settings, nonlinear=False) if linear else settings
    start, bundles = find_start(sample, count, searching, seed, bundles, role)

    parts = build_parts(start, preset, settings, copy.deepcopy(chosen_parts)).to(device)
    frozen = start.known and isinstance(parts.endmembers, LinearEndmembers)
    labelled = source or (
        BundleTuples(bundles, settings.tuple_snr, device) if bundles and not frozen else None
    )
    pixels, nearby, tiles = (torch.as_tensor(array, device=device) for array in sample)
    history = Trainer(parts, settings, pixels, labelled).train(start, tiles, progress)
    return Fit(
        start,
        parts,
        default_names(count) if known is None else list(known),
        bands_of(cubes[0]),
        history,
        diagnose(parts, pixels),
        roughness(parts, pixels, nearby),
        [*notes, _describe(parts)],
    )


def _check_count(count: int | None, bands: int) -> None:
    if bands < 3:
        raise InputError(
            f"The cube has {bands} bands, and unmixing needs 3. Are its axes in order?"
        )
    if count is not None and not 2 <= count <= min(bands, MOST_ENDMEMBERS):
        limit = (
            f"the cube has only {bands} bands"
            if bands < MOST_ENDMEMBERS
            else f"{MOST_ENDMEMBERS} is the limit"
        )
        cause = "a mixture needs at least 2" if count < 2 else limit
        raise InputError(
            f"Can't unmix {count} endmembers: {cause}. Ask for 2 to {min(bands, MOST_ENDMEMBERS)}; "
            "in a library, keep or group as many materials."
        )


def _usable(sample: Sample, count: int | None, notes: list[str]) -> Sample:
    """The sample without its outliers, if an image can be unmixed from it."""
    pixels, needed = sample.pixels, 2 * (count or 2)
    if len(pixels) < needed:
        raise InputError(
            f"The cube has {len(pixels)} pixels with data, and {needed} are needed. A pixel with a "
            "NaN or infinite band, or only zeros, has none: check the mask and drop broken bands."
        )
    if np.ptp(pixels, axis=0).max() <= 1e-6 * np.abs(pixels).max():
        raise InputError(
            "The cube is constant: every pixel has one spectrum. Choose an area that varies."
        )
    if (pixels < 0).mean() > 0.4 or pixels.mean() <= 0:
        raise InputError(
            f"{(pixels < 0).mean():.0%} of the cube's values are negative, and mixtures of spectra "
            "are not. Name its fill value, or undo any offset or centring."
        )
    odd = outliers(pixels.astype(float))
    if (~odd).sum() < needed:
        raise InputError(
            "Nearly every pixel is constant across the bands. Are the cube's axes in order?"
        )
    if odd.any():
        notes.append(
            f"{odd.sum()} of {len(odd)} sampled pixels were outliers, and were left out of the fit."
        )
    return Sample(pixels[~odd], sample.around[~odd], sample.tiles[~odd])


def _on_scale(bundles: list[np.ndarray], pixels: np.ndarray, notes: list[str]) -> list[np.ndarray]:
    """The given spectra, rescaled if they can't be in the cube's units."""
    spectra = torch.tensor(np.stack([bundle.mean(0) for bundle in bundles]))
    factor = float(nonnegative_fit(torch.tensor(pixels).double(), spectra, 200).sum(1).median())
    if factor <= 0 or 0.6 < factor < 1.6:
        return bundles
    notes.append(
        f"The given spectra were multiplied by {factor:.3g} to match the image's brightness."
    )
    return [factor * bundle for bundle in bundles]


def _describe(parts: Parts) -> str:
    varying = "vary from pixel to pixel" if len(parts.endmembers.origin) else "are fixed"
    light = f"varies by {parts.illumination.sd():.0%}" if parts.illumination.on else "is even"
    return (
        f"Fitted {parts.count} endmembers with {type(parts.mixing).__name__}: spectra {varying}, "
        f"and illumination {light}."
    )
