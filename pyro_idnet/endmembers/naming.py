"""Which of a fit's materials each of the labels' is."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ..data.labels import Labels, name_key
from ..data.names import default_names, is_unnamed
from ..errors import InputError
from ..thresholds import MAX_LABEL_EXCESS, MIN_WHOLE_SHARE
from .bundles import nonnegative_fit
from .start import Start


def in_their_names(labels: Labels, names: list[str]) -> list[str]:
    """The labels' materials, spelled as in `names` where they are there. Unnamed, all in order."""
    if labels.names is None:
        if (size := labels.fractions.shape[1]) != len(names):
            raise InputError(
                f"The labels have {size} materials without names, and the model has {len(names)}. "
                "Give them as a DataArray whose `endmember` coordinate names them."
            )
        return names
    spelling = {name_key(name): name for name in names}
    return [name if name in names else spelling.get(name_key(name), name) for name in labels.names]


def as_in_library(labels: Labels, names: list[str]) -> list[str]:
    """The same, where a library without names has as many spectra and so follows their order."""
    size = labels.fractions.shape[1]
    if labels.names is None or (len(names) == size and all(map(is_unnamed, names))):
        return [*names, *default_names(size)[len(names) :]][:size]
    return in_their_names(labels, names)


def check_names(wanted: list[str], names: list[str], room: int = 0) -> None:
    """All but `room` of the labels' materials must be among the model's."""
    if len(unknown := [name for name in wanted if name not in names]) > room:
        raise InputError(
            f"The labels name {', '.join(map(repr, unknown))}, and the materials are "
            f"{', '.join(names[:12])}{' and more' if len(names) > 12 else ''}. Rename them, or "
            "fit with more endmembers than the library has, to find them in the image."
        )


def on_materials(labels: Labels, names: list[str]) -> np.ndarray:
    """(N, P) fractions, with NaN for the materials that the labels don't name."""
    wanted = in_their_names(labels, names)
    check_names(wanted, names)
    fractions = np.full((len(labels.pixels), len(names)), np.nan, np.float32)
    fractions[:, [names.index(name) for name in wanted]] = labels.fractions
    labels.refuse(
        fractions.sum(1) < 1 - MAX_LABEL_EXCESS,
        "give every material, but sum to far less than 1",
        "Give NaN where a fraction is unknown, or add the material that makes up the rest.",
    )
    return fractions


def implied(fractions: np.ndarray) -> np.ndarray:
    """The fractions, with unknown ones filled in where nothing is left or only one can take it."""
    unknown, total = np.isnan(fractions), np.nansum(fractions, 1, keepdims=True)
    missing = unknown.sum(1, keepdims=True)
    follows = unknown & ((missing == 1) | (total >= MIN_WHOLE_SHARE))
    return np.where(follows, (1 - total).clip(0) / missing.clip(1), fractions)


def closest(fractions: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """For each column of (N, K) labels, its own column of (N, P) estimates, by least squares."""
    errors = np.nansum((fractions[:, :, None] - estimates[:, None]) ** 2, 0)
    return linear_sum_assignment(errors)[1]


def first_estimates(start: Start, pixels: np.ndarray) -> np.ndarray:
    y = torch.tensor(pixels[:, : start.spectra.shape[1]])  # without any covariates
    weights = nonnegative_fit(y.double(), start.spectra.double(), 200) + 1e-9
    return (weights / weights.sum(1, keepdim=True)).numpy()


def reordered(start: Start, order: list[int]) -> Start:
    """A start from the image, with its materials in another order."""
    return replace(
        start,
        spectra=start.spectra[order],
        variability=start.variability[order],
        systematic_error=start.systematic_error[:, order],
        concentration=start.concentration[order],
    )
