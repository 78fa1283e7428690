"""The peers that are given only the number of endmembers, each tuned on the scene's truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import signature

import numpy as np

import extraction
import variability
from baselines import Estimate, fcls, scaled_ls
from neural_baselines import Generator, autoencoder, deepgun
from nonlinear_baselines import egu_net, ndu, rbf_aec
from pyro_idnet import metrics
from pyro_idnet.endmembers.vca import vca
from scenes import Scene
from scores import by_peak, rmse
from tuning import Weights, best_round, search

# Each peer that works in rounds, with the weights that its search starts from.
ITERATIVE: dict[str, tuple[Callable[..., Iterator[Estimate]], Weights]] = {
    "plmm": (variability.plmm, {"closeness": 1, "smoothness": 0.01, "tightness": 1e-5}),
    "elmm": (variability.elmm, {"closeness": 1, "variation": 0.003, "smoothness": 0.1}),
    "glmm": (variability.glmm, {"closeness": 1, "variation": 0.003, "smoothness": 0.1}),
    "autoencoder": (autoencoder, {"decoder_rate": 1e-5, "sparsity": 1e-3}),
    "deepgun": (deepgun, {"closeness": 0.01, "variation": 0.003}),
    "ndu": (ndu, {"ridge": 1e-3, "smoothness": 1}),
    "egu_net": (egu_net, {"guidance": 1, "rate": 3e-3}),
    "rbf_aec": (rbf_aec, {"decoder_rate": 1e-5, "rate": 1e-2}),
}
PEERS = ("fcls", "scaled_ls", "archetypes", "min_volume", *ITERATIVE)
WINDOW_VALUES = 3.5e6  # pixels × endmembers × bands, beyond which a search sees only a window

Entry = tuple[Estimate, dict]  # with what was chosen for it


@dataclass
class Contest:
    """The peers on one scene. They share the spectra that they start from."""

    scene: Scene
    seed: int
    by_peak: bool = False  # whether the true maps go with spectra of peak 1

    def run(self, peer: str) -> Entry:
        if peer in ITERATIVE:
            return self._tuned(peer)
        spectra, choices = getattr(self, "vca" if peer in ("fcls", "scaled_ls") else peer)
        solve = fcls if peer == "fcls" else scaled_ls
        return Estimate(solve(self.scene.cube, spectra), spectra), choices

    @cached_property
    def vca(self) -> tuple[np.ndarray, dict]:
        return vca(self._pixels, len(self.scene.spectra), np.random.default_rng(self.seed)), {}

    @cached_property
    def archetypes(self) -> tuple[np.ndarray, dict]:
        ways = extraction.archetypes(self._sample(2000), len(self.scene.spectra), self.seed)
        best = int(np.argmin([self._error_of_spectra(spectra) for spectra in ways]))
        return ways[best], {"weighting": best}

    @cached_property
    def min_volume(self) -> tuple[np.ndarray, dict]:
        find = partial(extraction.minimum_volume, self._sample(10_000), self.vca[0])
        weights = search(lambda w: self._error_of_spectra(find(**w)), {"strictness": 30}, sweeps=4)
        return find(**weights), weights

    def _tuned(self, peer: str) -> Entry:
        method, weights = ITERATIVE[peer]
        starts = {name: getattr(self, name)[0] for name in ("vca", "archetypes", "min_volume")}
        start = min(starts, key=lambda name: self._error_of_spectra(starts[name]))
        given = starts[start]
        if peer == "deepgun":
            given = [Generator(self._pixels, spectrum, self.seed) for spectrum in given]
        if "seed" in signature(method).parameters:
            method = partial(method, seed=self.seed)

        def run(part: tuple[slice, ...], weights: Weights) -> tuple[float, int, Estimate]:
            cube = np.ascontiguousarray(self.scene.cube[part])
            return best_round(method(cube, given, **weights), partial(self._error, part))

        weights = search(lambda tried: run(self._window, tried)[0], weights)
        _, rounds, estimate = run(np.s_[:, :], weights)
        return estimate, weights | {"start": start, "rounds": rounds}

    def _error(self, part: tuple[slice, ...], estimate: Estimate) -> float:
        truth, found = self.scene.abundance[part], estimate.abundance
        if self.by_peak:
            found = by_peak(found, estimate.spectra)
        return rmse(truth, found[..., metrics.align(truth, found)])

    def _error_of_spectra(self, spectra: np.ndarray) -> float:
        """That of scaled least squares with them, on a grid of about 3,000 pixels or more."""
        step = max(1, int((len(self._pixels) / 3000) ** 0.5))
        part = np.s_[::step, ::step]
        return self._error(part, Estimate(scaled_ls(self.scene.cube[part], spectra), spectra))

    @cached_property
    def _window(self) -> tuple[slice, ...]:
        """The whole scene, or its middle if the scene is large."""
        share = min(1, WINDOW_VALUES / (self.scene.cube.size * len(self.scene.spectra))) ** 0.5
        margins = {n: round(n * (1 - share) / 2) for n in self.scene.cube.shape[:2]}
        return tuple(slice(margins[n], n - margins[n]) for n in self.scene.cube.shape[:2])

    @cached_property
    def _pixels(self) -> np.ndarray:
        return self.scene.cube.reshape(-1, self.scene.cube.shape[-1]).astype(float)

    def _sample(self, size: int) -> np.ndarray:
        return self._pixels[np.random.default_rng(self.seed).permutation(len(self._pixels))[:size]]
