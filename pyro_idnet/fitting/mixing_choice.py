"""Which mixing function a fit has, and whether another would explain the pixels better."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.sampling import Sample
from ..endmembers import Start
from ..endmembers.bilinear import is_bent
from ..endmembers.search import corner_guesses, is_curved
from ..parts import (
    BilinearMixing,
    HapkeMixing,
    KubelkaMunkMixing,
    LinearMixing,
    Mixing,
    PostNonlinearMixing,
)
from ..thresholds import (
    MANY_ENDMEMBERS,
    MAX_EXCESS_RESIDUAL,
    MAX_JOINT_NUMBERS,
    MAX_PRIOR_DISTANCE,
    MAX_REFLECTANCE,
    MIN_BANDS_PER_SHAPE,
    MIN_BILINEAR_EVIDENCE,
    MIN_PIXELS_EACH,
    MIN_SHAPED_BANDS,
)
from ..trust import MIXINGS, beats
from .curve import Curve
from .evidence import prior_distances
from .presets import build_parts
from .problem import Problem

OF_REFLECTANCE = HapkeMixing, KubelkaMunkMixing
RIVALS: dict[str, type[Mixing]] = dict(
    zip(MIXINGS, (LinearMixing, BilinearMixing, PostNonlinearMixing, *OF_REFLECTANCE), strict=True)
)


class Choice(NamedTuple):
    curve: Curve | None  # if the mixing is one that the searches don't know
    residuals: np.ndarray  # mean squares in units of the noise: the fit's own, then each rival's
    notes: list[str]


def choose_mixing(problem: Problem, sample: Sample, start: Start, names: list[str]) -> Choice:
    """A user's mixing stands, but is weighed all the same, so that the verdict can say so."""
    given, contest = problem.chosen.get("mixing"), _Contest(problem, sample, start, names)
    usual = BilinearMixing() if start.gain > 0 else LinearMixing()
    own = None
    if given is not None and type(given) not in (LinearMixing, BilinearMixing):
        own = contest.curve(given)
        if own is None:
            return Choice(None, np.zeros(0), [])
    if not contest.is_open():
        return contest.by_evidence() if given is None else Choice(own, np.zeros(0), [])

    rivals = {}
    for name, kind in RIVALS.items():
        if kind not in OF_REFLECTANCE or start.peak <= MAX_REFLECTANCE:
            rivals[name] = own if type(given) is kind and own else contest.curve(kind())
    residuals = {name: curve.residual for name, curve in rivals.items() if curve}
    current = next((n for n, kind in RIVALS.items() if kind is type(given or usual)), "")
    fitted, notes = own.residual if own else residuals[current], []
    if given is None:
        best = min(MIXINGS[2:], key=lambda name: residuals.get(name, np.inf))
        simpler = min(residuals[name] for name in MIXINGS[:2])
        # Spectra from the image bend to suit any function, which must then explain all of it.
        enough = not start.learned.any() or residuals[best] < 1 + MAX_EXCESS_RESIDUAL
        # A function that leaves only noise is judged by its likelihood, which sees a mild curve.
        gain = len(start.noise) / 2 * np.log(simpler / residuals[best])
        knows_noise = len(sample.pixels) >= MIN_PIXELS_EACH * len(start.noise)
        is_noise = knows_noise and residuals[best] < 1 + MAX_EXCESS_RESIDUAL
        if (is_noise and gain > MIN_BILINEAR_EVIDENCE) or (
            enough and beats(residuals[best], simpler)
        ):
            own, current, fitted = rivals[best], best, residuals[best]
        left = ", ".join(f"{name} {x**0.5:.3g}" for name, x in residuals.items())
        notes.append(f"Chose {current} mixing. In sds of the noise, the residuals are: {left}.")
    return Choice(own, np.array([fitted, *(residuals.get(n, np.nan) for n in MIXINGS)]), notes)


class _Contest:
    def __init__(self, problem: Problem, sample: Sample, start: Start, names: list[str]) -> None:
        self.problem, self.sample, self.start, self.names = problem, sample, start, names
        self.pixels = sample.pixels.astype(float)

    def by_evidence(self) -> Choice:
        """Among the functions with nothing to learn, where least squares can't judge."""
        start = self.start
        is_known = self.problem.has_library and not start.learned.any()
        # Among few bands, a gain on the library passes for a curve.
        is_telling = len(start.noise) >= MIN_SHAPED_BANDS and start.peak <= MAX_REFLECTANCE
        if not (self._may_curve() and is_known and is_telling):
            return Choice(None, np.zeros(0), [])
        mixings = {
            n: kind() for n, kind in RIVALS.items() if kind in (LinearMixing, *OF_REFLECTANCE)
        }
        pixels, factors = torch.tensor(self.sample.pixels), [x.norm() for x in self.scales]
        scaled = (replace(start, members=start.members * x / factors[0]) for x in factors)
        tried = [prior_distances(mixings, each, pixels) for each in scaled]
        distances = {name: min(each[name] for each in tried) for name in mixings}
        best = min(distances, key=distances.__getitem__)
        if (ratio := distances[best] / distances["linear"]) > MAX_PRIOR_DISTANCE:
            return Choice(None, np.zeros(0), [])
        note = (
            f"Chose {best} mixing. The library's mixtures then come {1 - ratio**0.5:.0%} nearer to "
            "the pixels than linear ones do."
        )
        return Choice(self.curve(mixings[best]), np.zeros(0), [note])

    def _may_curve(self) -> bool:
        is_asked = self.problem.preset == "default" and self.problem.settings.nonlinear
        return is_asked and "baseline" not in self.start.gap

    def is_open(self) -> bool:
        """Least squares with one spectrum for each material can't judge spectra that vary."""
        problem, (P, H, L) = self.problem, self.start.variability.shape
        if not self._may_curve() or P > MANY_ENDMEMBERS or L < MIN_BANDS_PER_SHAPE * P:
            return False
        if problem.known is not None:
            return problem.has_library and not H and not self.start.learned.any()
        if H:
            return is_curved(self.pixels, self.sample.subspace, P)
        spectra, noise = self.start.spectra.double().numpy(), self.sample.subspace.noise
        return not self.start.gain and is_bent(self.pixels, spectra, noise)

    def curve(self, mixing: Mixing) -> Curve | None:
        """A mixing function's best fit from several first spectra. A network is left to SVI."""
        problem, start = self.problem, self.start
        with torch.random.fork_rng([]):  # the fit draws the same numbers, whatever was tried
            chosen = copy.deepcopy(problem.chosen | {"mixing": mixing})
            chosen.pop("spectra_prior", None)  # which least squares has no use for
            parts = build_parts(start, problem.preset, problem.settings, chosen)
        if sum(p.numel() for p in parts.mixing.parameters()) > MAX_JOINT_NUMBERS:
            return None
        noise = torch.tensor(self.sample.subspace.noise).float()

        def first(spectra: Tensor) -> Curve:
            return Curve(copy.deepcopy(parts), self.sample, noise, spectra, start.learned)

        if problem.known is None:
            tried = [first(start.spectra).show(pure).fit(0) for pure in self.guesses]
        else:
            tried = [first(spectra).fit(10) for spectra in self.scales]
        return min(tried, key=lambda curve: curve.residual).fit(40)

    @cached_property
    def guesses(self) -> list[Tensor]:
        rng, P = np.random.default_rng(self.problem.seed), len(self.start.spectra)
        return [
            self.start.spectra,
            *corner_guesses(self.pixels, self.sample.subspace, P, rng).float(),
        ]

    @cached_property
    def scales(self) -> list[Tensor]:
        """The library as the start scaled it, and as it came: that scale took mixing for linear."""
        scaled, known = self.start.spectra, self.problem.known or {}
        rows = [
            known[n].mean(0) if n in known else x for n, x in zip(self.names, scaled, strict=True)
        ]
        plain = torch.tensor(np.stack(rows)).float()
        return [scaled] if torch.allclose(plain, scaled, rtol=0.05) else [scaled, plain]
