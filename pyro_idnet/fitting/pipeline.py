"""From cubes to a fit: sample, search, build the parts, train, check."""

import copy
from dataclasses import replace
from typing import Any

import torch

from ..data.inputs import as_cubes, bands_of
from ..data.sampling import draw_sample
from ..endmembers.count import count_in
from ..endmembers.library import default_names, library_bundles, on_scale
from ..endmembers.screening import check_count, screen_orthogonal_outliers, usable
from ..endmembers.start import find_start
from ..errors import InputError
from ..inference.diagnostics import diagnose
from ..inference.spatial import roughness
from ..inference.svi import Trainer
from ..parts import LinearEndmembers, LinearMixing, Parts
from ..program.tuples import BundleTuples, GivenTuples
from ..settings import Settings
from ..thresholds import MAX_ENDMEMBERS, MIN_PIXELS_PER_ENDMEMBER
from .fit import Fit
from .presets import build_parts


def fit(
    data: Any,
    n_endmembers: int | None,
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
        known = dict(zip(default_names(source.n_endmembers), source.bundles(), strict=True))
    elif library is not None or around is not None:
        known, covered = library_bundles(around if library is None else library, cubes[0])
        if not covered.all():
            notes.append(f"{(~covered).sum()} bands that the library doesn't cover were left out.")
            cubes = [cube.assign_coords(band=bands_of(cube)).isel(band=covered) for cube in cubes]
    if known is not None and n_endmembers not in (None, len(known)):
        raise InputError(
            f"{n_endmembers} endmembers were asked for, and {len(known)} given. "
            "Leave the number out."
        )
    n_endmembers = n_endmembers if known is None else len(known)
    check_count(n_endmembers, cubes[0].sizes["band"])

    sample = usable(
        draw_sample(cubes, settings.sample_size, seed), n_endmembers if known is None else 1, notes
    )
    if n_endmembers is None:
        estimate = count_in(sample, seed)
        n_endmembers = min(
            estimate.n_endmembers, MAX_ENDMEMBERS, len(sample.pixels) // MIN_PIXELS_PER_ENDMEMBER
        )
        notes.append(f"Estimated {n_endmembers} endmembers: {estimate.evidence}.")
    rare = None
    if known is None and settings.search:
        sample, rare = screen_orthogonal_outliers(sample, n_endmembers, seed, notes)
    bundles = None if known is None else on_scale(list(known.values()), sample.pixels, notes)
    role = "library" if library is not None else "tuples" if tuples is not None else "around"
    linear = isinstance(chosen_parts.get("mixing"), LinearMixing)
    searching = replace(settings, nonlinear=False) if linear else settings
    start, bundles = find_start(sample, n_endmembers, searching, seed, bundles, role, rare)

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
        default_names(n_endmembers) if known is None else list(known),
        bands_of(cubes[0]),
        history,
        diagnose(parts, pixels),
        roughness(parts, pixels, nearby),
        [*notes, _describe(parts)],
    )


def _describe(parts: Parts) -> str:
    varying = "vary from pixel to pixel" if len(parts.endmembers.origin) else "are fixed"
    light = f"varies by {parts.illumination.sd():.0%}" if parts.illumination.on else "is even"
    return (
        f"Fitted {parts.n_endmembers} endmembers with {type(parts.mixing).__name__}: "
        f"spectra {varying}, and illumination {light}."
    )
