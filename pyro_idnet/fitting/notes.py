"""What a fit says of itself."""

import numpy as np

from ..data.labels import Labels
from ..endmembers import Start
from ..ground_truth import named, suspect_names
from ..inference.svi import SCENE
from ..parts import LinearEndmembers, Parts
from ..settings import PRESETS, Settings
from .problem import Problem

# How the notes begin that only a modeler needs.
TECHNICAL = "Fitted ", "Chose ", "The image differs from the library", "Learned the discrepancy"


def describe(parts: Parts) -> list[str]:
    varying = "vary from pixel to pixel" if len(parts.endmembers.origin) else "are fixed"
    light = (
        f"varies by {parts.illumination.sd().item():.0%}" if parts.illumination.on else "is even"
    )
    fitted = (
        f"Fitted {parts.n_endmembers} endmembers with {type(parts.mixing).__name__}: "
        f"spectra {varying}, and illumination {light}."
    )
    return [fitted, *_shift(parts), *_gap(parts)]


def _shift(parts: Parts) -> list[str]:
    if not isinstance(part := parts.endmembers, LinearEndmembers) or part.alignment is None:
        return []
    shift = part.alignment().item()
    return [f"The library was moved by {shift:+.2f} bands, to match the image's axis."]


def _gap(parts: Parts) -> list[str]:
    if not parts.gap.on:
        return []
    sizes = (f"{kind} {size:.1%}" for kind, size in parts.gap.named_sizes().items())
    return [
        f"The image differs from the library by: {', '.join(sizes)}. Each material's brightness "
        f"is taken to be unknown by {parts.brightness.sd:.0%}."
    ]


def unsettled(names: list[str], settings: Settings) -> list[str]:
    if not names:
        return []
    more = "epochs" if SCENE in names or not settings.extra_epochs else "extra_epochs"
    return [
        f"The fit has not converged: {', '.join(names)} still changed at the end. Raise {more}."
    ]


def idle_settings(problem: Problem, start: Start, has_labels: bool) -> list[str]:
    """A line for each setting that was changed, and that this fit had no use for."""
    settings, library, paper = problem.settings, problem.has_library, problem.preset == "paper"
    varying, searched = start.variability.numel() > 0, problem.known is None or problem.around
    networks = paper or "mixing" in problem.chosen
    reasons = {
        "there are no labels": (not has_labels, "label_sd label_folds label_feedback"),
        "there is no library": (not library, "library_gap"),
        "the spectra were given": (not searched and not start.learned.any(), "search starts"),
        "there is a library": (library and not start.learned.any(), "clean_bundles discrepancy"),
        "the spectra are fixed": (
            not varying and not paper and min(settings.latent_dim, settings.library_dim) > 0,
            "latent_dim library_dim clean_bundles discrepancy",
        ),
        "the mixing has no network": (not networks, "decoder_penalty"),
        "no tuples are simulated": (
            not settings.simulated,
            "simulated_weight warmup_steps final_steps",
        ),
    }
    usual, lines = PRESETS[problem.preset], {}
    for reason, (holds, names) in reasons.items():
        for name in names.split() if holds else []:
            if getattr(settings, name) != getattr(usual, name):
                lines[name] = f"The setting {name} had no effect, since {reason}."
    return list(lines.values())


def suspects(labels: Labels, wrong: np.ndarray) -> list[str]:
    names = suspect_names(labels.titles, wrong)
    return [f"Labels that look wrong were left out: {named(names)}."] * bool(names)
