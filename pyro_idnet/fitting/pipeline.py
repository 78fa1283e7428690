"""From cubes to a fit: sample, search, build the parts, train, check."""

import copy
from dataclasses import replace
from typing import Any

import torch

from ..data.inputs import as_cubes, bands_of, positions_of
from ..data.sampling import draw_sample
from ..endmembers.library import default_names, library_bundles
from ..errors import InputError
from ..inference.diagnostics import diagnose
from ..inference.spatial import roughness
from ..inference.svi import Trainer
from ..parts import BilinearMixing, LinearEndmembers, LinearMixing, Parts
from ..program.tuples import BundleTuples, GivenTuples
from ..settings import Settings
from .fit import Fit
from .materials import Materials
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
        known, covered = library_bundles(around if library is None else library, cubes[0], notes)
        if not covered.all():
            notes.append(f"{(~covered).sum()} bands that the library doesn't cover were left out.")
            cubes = [cube.assign_coords(band=bands_of(cube)).isel(band=covered) for cube in cubes]
    # With a library, what the start puts down to a bilinear term is no longer allowed as a gap.
    mixing = chosen_parts.get("mixing")
    unused = library is not None and not isinstance(mixing, BilinearMixing | None)
    linear = unused or isinstance(mixing, LinearMixing)
    searching = replace(settings, nonlinear=False) if linear else settings
    materials = Materials(draw_sample(cubes, settings.sample_size, seed), searching, seed, notes)
    bands = bands_of(cubes[0])
    if known is None:
        start = materials.from_image(n_endmembers)
    elif library is None:
        start = materials.from_bundles(n_endmembers, known, around is not None)
    else:
        start = materials.from_library(n_endmembers, known, positions_of(bands))
    sample, bundles = materials.sample, materials.bundles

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
        materials.names,
        bands,
        history,
        diagnose(parts, start, pixels),
        roughness(parts, pixels, nearby),
        [*notes, _describe(parts), *_describe_gap(parts)],
    )


def _describe(parts: Parts) -> str:
    varying = "vary from pixel to pixel" if len(parts.endmembers.origin) else "are fixed"
    light = f"varies by {parts.illumination.sd():.0%}" if parts.illumination.on else "is even"
    return (
        f"Fitted {parts.n_endmembers} endmembers with {type(parts.mixing).__name__}: "
        f"spectra {varying}, and illumination {light}."
    )


def _describe_gap(parts: Parts) -> list[str]:
    if not parts.gap.on:
        return []
    kinds = (name.removeprefix("library_") for name in parts.gap.sites)
    sizes = (f"{kind} {size:.1%}" for kind, size in zip(kinds, parts.gap.sizes(), strict=True))
    return [
        f"The image differs from the library by: {', '.join(sizes)}. Each material's brightness "
        f"is taken to be unknown by {parts.brightness.sd:.0%}."
    ]
