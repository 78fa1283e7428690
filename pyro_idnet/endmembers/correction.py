"""A library is evidence about the scene's spectra. Pure pixels that differ from it are more."""

import numpy as np
import torch

from ..data.sampling import Sample
from ..thresholds import (
    MAX_LIBRARY_MISFIT,
    MAX_RIVAL_ANGLE,
    MAX_UNSEEN_GAP,
    MIN_MATERIAL_PIXELS,
    MIN_WILD_SDS,
)
from .bundles import cone_distances, refine
from .cleaning import Bundle, cleaned
from .library import Library, mean_spectra
from .systematic_error import impurity


def corrected(library: Library, sample: Sample, notes: list[str]) -> Library | None:
    """Classes with their pure pixels among their members, or None if no class has any that differ.

    The purest pixels may still be mixtures, which would then pull the class towards the others. So
    they are taken only where most of the scene is pure, or where the class already varies by more.
    """
    pixels, nearby = sample.pixels.astype(float), sample.around.astype(float)
    spectra, bundles = mean_spectra(library.bundles), list(library.bundles.values())
    cloud, around, first = (torch.tensor(x).float() for x in (pixels, nearby, spectra))
    purest = refine(cloud, around, first, rounds=3)[1]
    rows = [np.flatnonzero(mask) for mask in purest.numpy()]
    means = np.stack([pixels[own].mean(0) for own in rows])
    sizes, lengths = np.array([len(own) for own in rows]), np.linalg.norm(means, axis=1)
    shown = cone_distances(means, np.concatenate(bundles))
    typical, signal = np.median((shown / lengths)[library.foreign]), np.linalg.norm(pixels.mean(0))
    noise = np.linalg.norm(sample.subspace.noise) / np.sqrt(sizes)
    # A mixture lies within the library's span, whereas a real difference shows outside it too.
    whole = np.array([cone_distances(x[None], b)[0] for x, b in zip(means, bundles, strict=True)])
    near = whole / lengths.clip(signal) < min(
        MAX_UNSEEN_GAP * typical, 2 * np.radians(MAX_RIVAL_ANGLE)
    )
    shows = near & (sizes >= MIN_MATERIAL_PIXELS)
    is_pure = shows.all() and sizes.sum() > len(pixels) / 2
    fit = shows & (is_pure | (whole < [np.sqrt(bundle.var(0).sum()) for bundle in bundles]))
    # A few classes that gained the scene's own variability would take pixels from the rest.
    taken = fit & library.foreign & (fit.mean() >= 1 / 2)
    if typical < MAX_LIBRARY_MISFIT or not (taken & (shown > MIN_WILD_SDS * noise)).any():
        return None
    weights = nearby @ np.linalg.pinv(means)
    added = [
        cleaned(pixels[own], weights[own], k) if taken[k] else Bundle(pixels[:0])
        for k, own in enumerate(rows)
    ]
    joined = {
        name: np.concatenate([members, new.spectra])
        for (name, members), new in zip(library.bundles.items(), added, strict=True)
    }
    counts = (f"{n} of {name}" for name, n in zip(joined, sizes * taken, strict=True) if n)
    notes.append(f"Pure pixels that differ from the library were added to it: {', '.join(counts)}.")
    return library._replace(bundles=joined, systematic_error=impurity(mean_spectra(joined), added))
