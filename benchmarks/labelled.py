"""Fits with labelled pixels, on the measured sets, scored on the samples that have no label."""

import time

import numpy as np
import xarray as xr

import pyro_idnet as idn
from costs import nnls_seconds
from label_baselines import LABEL_BASELINES
from measured import Survey
from methods import Trial
from scores import interval_scores, rmse

MOST_LABELS = 50
APPLIED_PIXELS = 200_000
COUNTS = 0, 10, 50, 200
# What the fit is given beside the labels, and its settings. The folds don't change a fit.
WAYS = {
    "both": (True, {}),
    "alone": (False, {}),
    "supervised": (True, {"label_feedback": True}),
}


def split(survey: Survey, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the labelled pixels and of the scored ones, which share no sample.

    Up to half of the samples are drawn, and each gives its first pixel as a label.
    """
    pixels = np.flatnonzero(survey.known)
    fractions = survey.abundance[survey.known].round(4)
    identity = fractions if survey.repeats else pixels
    _, first, sample = np.unique(identity, axis=0, return_index=True, return_inverse=True)
    drawn = np.random.default_rng(seed).permutation(len(first))[: min(MOST_LABELS, len(first) // 2)]
    labelled, scored = np.zeros((2, *survey.known.shape), bool)
    labelled.flat[pixels[first[drawn]]] = True
    scored.flat[pixels[~np.isin(sample.ravel(), drawn)]] = True
    return labelled, scored


def with_labels(trial: Trial) -> dict:
    """Up to 50 labels, used in each way and by each peer."""
    labelled, scored = split(trial.truth, trial.seed)
    scores, known = {"labels": int(labelled.sum())}, trial.truth.known
    true = trial.truth.abundance[known].sum(0)
    for way in WAYS:
        net = _fit(trial, way, labelled)
        scores |= {f"{way}_{name}": x for name, x in _scores(trial, net, scored).items()}
        area = net.area(trial.cube, known).sel(endmember=trial.truth.names)
        inside = (area.area_lower.values <= true) & (true <= area.area_upper.values)
        scores[f"{way}_totals"] = float(inside.mean())
    return scores | peer_errors(trial, labelled, scored)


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
        if count:
            scores |= {f"{count}_{k}": x for k, x in peer_errors(trial, labelled, scored).items()}
    return scores


def ranks(survey: Survey, seed: int) -> np.ndarray:
    """The place of each surveyed pixel in a random order, and NaN for the others."""
    rank = np.full(survey.known.shape, np.nan)
    rank[survey.known] = np.random.default_rng(seed).permutation(survey.known.sum())
    return rank


def peer_errors(trial: Trial, labelled: np.ndarray, scored: np.ndarray) -> dict:
    """Each peer's RMSE, with the setting of its own that comes closest to the truth."""
    survey = trial.truth
    return {
        f"{name}_rmse": min(
            rmse(survey.abundance[scored], estimate)
            for estimate in peer(survey, labelled, scored, trial.seed)
        )
        for name, peer in LABEL_BASELINES.items()
    }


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


def _fit(trial: Trial, way: str, labelled: np.ndarray) -> idn.IDNet:
    has_library, settings = WAYS[way]
    fractions = np.where(labelled[..., None], trial.truth.abundance, np.nan)
    labels = xr.DataArray(fractions, {"endmember": trial.truth.names}, ("y", "x", "endmember"))
    net = idn.IDNet(seed=trial.seed, label_folds=0, **settings)
    return net.fit(trial.cube, library=trial.library if has_library else None, labels=labels)


def _scores(trial: Trial, net: idn.IDNet, scored: np.ndarray) -> dict:
    result = net.unmix(trial.cube).sel(endmember=trial.truth.names)
    found = {name: result[name].values[scored] for name in result if name.startswith("abundance")}
    truth = trial.truth.abundance[scored]
    return {"rmse": rmse(truth, found["abundance"])} | interval_scores(truth, found)
