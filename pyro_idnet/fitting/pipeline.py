"""From cubes to a fit: sample, search, build the parts, train, check, learn from labels."""

import copy
from dataclasses import replace
from typing import Any

import torch

from ..data.inputs import as_cubes, bands_of, positions_of
from ..data.labels import Labels, labelled_pixels
from ..data.sampling import draw_sample
from ..endmembers import Start
from ..endmembers.library import default_names, library_bundles
from ..endmembers.naming import implied, on_materials
from ..errors import InputError
from ..inference.diagnostics import diagnose
from ..inference.spatial import roughness
from ..inference.svi import Trainer
from ..parts import BilinearMixing, LinearEndmembers, LinearMixing, Parts
from ..program.tuples import BundleTuples, GivenTuples, SurveyTuples
from ..settings import Settings
from .fit import Fit
from .labelling import Physics, fit_with_labels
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
    labels: Any,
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
    drawn, bands = draw_sample(cubes, settings.sample_size, seed), bands_of(cubes[0])

    def train(labels: Labels | None) -> Physics:
        materials = Materials(drawn, searching, seed, list(notes), labels)
        if known is None:
            start = materials.from_image(n_endmembers)
        elif library is None:
            start = materials.from_bundles(n_endmembers, known, around is not None)
        else:
            start = materials.from_library(n_endmembers, known, positions_of(bands))
        surveyed = None
        if labels is not None:
            start = materials.named(start, labels, in_order=known is None)
            fractions = implied(on_materials(labels, materials.names))  # refuses wrong labels early
            if settings.label_feedback:
                surveyed = SurveyTuples(labels.pixels, fractions, settings.label_sd, device)

        parts = build_parts(start, preset, settings, copy.deepcopy(chosen_parts)).to(device)
        pixels, nearby, tiles = (torch.as_tensor(x, device=device) for x in materials.sample)
        labelled = source or _bundle_tuples(materials, start, parts, settings.tuple_snr)
        history = Trainer(parts, settings, pixels, labelled, surveyed).train(start, tiles, progress)
        found = Fit(
            start,
            parts,
            materials.names,
            bands,
            history,
            diagnose(parts, start, pixels),
            roughness(parts, pixels, nearby),
            [*materials.notes, _describe(parts), *_describe_gap(parts)],
        )
        return Physics(found, pixels, materials.matched)

    if labels is None:
        return train(None).fit
    labelled = labelled_pixels(cubes, labels, seed, notes)
    if known is None and labelled.names is None:
        labelled = labelled._replace(names=default_names(labelled.fractions.shape[1]))
    return fit_with_labels(train, labelled, settings)


def _bundle_tuples(
    materials: Materials, start: Start, parts: Parts, snr: float
) -> BundleTuples | None:
    frozen = start.known and isinstance(parts.endmembers, LinearEndmembers)
    if not materials.bundles or frozen:
        return None
    return BundleTuples(materials.bundles, snr, parts.device)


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
