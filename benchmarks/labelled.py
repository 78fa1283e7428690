"""Fits with labelled pixels, on the measured sets, scored on the samples that have no label."""

import time
from itertools import product

import numpy as np
import xarray as xr

import pyro_idnet as idn
from costs import nnls_seconds
from measured import ABLATED, NO_LIBRARY, Survey
from measured_scoring import label_error, result_scores, split
from methods import Trial

APPLIED_PIXELS = 200_000
COUNTS = 0, 10, 50, 200
CURVE_PEERS = {
    "forest": "random forest",
    "pls": "partial least squares",
    "gaussian_process_library": "Gaussian process with the library",
    "label_regression": "regression on mixtures and labels",
}
# What the fit is given beside the labels, and its settings.
WAYS = {
    "both": (True, {}),
    "alone": (False, {}),
    "supervised": (True, {"label_feedback": True}),
}


def main_way(name: str) -> str:
    """The way that uses all that a set offers."""
    return "alone" if name in NO_LIBRARY else "both"


def with_labels(trial: Trial) -> dict:
    """Up to 50 labels, which the peers of the same seed also get."""
    survey, main = trial.truth, main_way(trial.scene)
    labelled, scored = split(survey, trial.seed)
    scores, true = {"labels": int(labelled.sum())}, survey.truth(survey.known).sum(0)
    for way in WAYS if trial.scene in ABLATED else [main]:
        net = _fit(trial, way, labelled, folds=way == main)
        scores |= {f"{way}_{name}": x for name, x in _scores(trial, net, scored).items()}
        area = net.area(trial.cube, survey.known).sel(endmember=survey.names[survey.surveyed])
        inside = (area.area_lower.values <= true) & (true <= area.area_upper.values)
        scores[f"{way}_totals"] = float(inside.mean())
    return scores


def label_curve(trial: Trial) -> dict:
    """More and more labels, all scored on the same other pixels."""
    rank, scores = ranks(trial.truth, trial.seed), {}
    scored = rank >= max(COUNTS)
    for count in COUNTS:
        labelled = rank < count
        nets = {way: _fit(trial, way, labelled) for way in WAYS} if count else {"both": trial.net()}
        for way, net in nets.items():
            found = _scores(trial, net, scored)
            scores |= {f"{count}_{way}_{name}": found[name] for name in ("rmse", "coverage")}
    return scores


def peer_curve(trial: Trial) -> dict:
    """The peers, with the labels and the scored pixels of `label_curve`."""
    rank = ranks(trial.truth, trial.seed)
    scored = rank >= max(COUNTS)
    return {
        f"{count}_{peer}_rmse": label_error(trial.truth, peer, trial.seed, rank < count, scored)
        for count, peer in product(filter(None, COUNTS), CURVE_PEERS)
    }


def ranks(survey: Survey, seed: int) -> np.ndarray:
    """The place of each surveyed pixel in a random order, and NaN for the others."""
    rank = np.full(survey.known.shape, np.nan)
    rank[survey.known] = np.random.default_rng(seed).permutation(survey.known.sum())
    return rank


def label_time(trial: Trial) -> dict:
    """Seconds of CPU for a whole fit, cross-validation included."""
    scene = idn.simulate.scene("canopy", shape=(80, 80), bands=150, seed=trial.seed)
    rank = np.random.default_rng(trial.seed).permutation(80 * 80).reshape(80, 80, 1)
    idn.IDNet(epochs=0, final_steps=0).fit(scene.cube, library=scene.spectra.values)  # imports
    seconds = {}
    for count in 0, 50, 5000:
        labels = np.where(rank < count, scene.abundance, np.nan) if count else None
        start = time.process_time()
        idn.IDNet(seed=trial.seed).fit(scene.cube, library=scene.spectra.values, labels=labels)
        seconds[f"seconds_{count}"] = time.process_time() - start
    return seconds


def apply_time(trial: Trial) -> dict:
    """A model with a library and labels, with its intervals, against `nnls` on that library."""
    net, survey = _fit(trial, "both", split(trial.truth, trial.seed)[0]), trial.truth
    cube = xr.concat([trial.cube] * (APPLIED_PIXELS // len(trial.cube)), "y")
    start = time.perf_counter()
    net.unmix(cube)
    ours = (time.perf_counter() - start) / len(cube)
    pixels, classes = survey.cube[:, 0], range(len(survey.names))
    means = np.stack([survey.library[survey.library_class == k].mean(0) for k in classes])
    whole, of_means = (nnls_seconds(pixels, M) / len(pixels) for M in (survey.library, means))
    times = {"ours": ours, "nnls": whole, "nnls_means": of_means}
    return {name: 1e6 * seconds for name, seconds in times.items()} | {"gain": whole / ours}


def _fit(trial: Trial, way: str, labelled: np.ndarray, folds: bool = False) -> idn.IDNet:
    """The folds of the cross-validation take time, and only the verdict needs them."""
    has_library, settings = WAYS[way]
    fractions = np.where(labelled[..., None], trial.truth.abundance, np.nan)
    labels = xr.DataArray(fractions, {"endmember": trial.truth.names}, ("y", "x", "endmember"))
    net = idn.IDNet(seed=trial.seed, **settings, **({} if folds else {"label_folds": 0}))
    return net.fit(trial.cube, library=trial.library if has_library else None, labels=labels)


def _scores(trial: Trial, net: idn.IDNet, scored: np.ndarray) -> dict:
    survey = trial.truth
    return result_scores(survey, net.unmix(trial.cube), survey.names[survey.surveyed], scored)
