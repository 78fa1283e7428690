"""Fits with labelled pixels, on the measured sets, scored on the samples that have no label."""

import time

import numpy as np
import xarray as xr

import pyro_idnet as idn
import variants
from methods import Trial

COUNTS = 0, 10, 50, 200
# What the fit is given beside the labels, and its settings. The folds don't change a fit.
WAYS = {
    "both": (True, {}),
    "alone": (False, {}),
    "supervised": (True, {"label_feedback": True}),
}


def with_labels(trial: Trial) -> dict:
    """The benchmark's own split: up to 50 labels."""
    measured = variants.script(trial.bench, "measured")
    data = measured.load(trial.scene)
    labels, truth = measured.split(data, trial.seed)
    scores = {"labels": int(labels.notnull().any("endmember").sum())}
    for way in WAYS:
        net = _fit(trial, way, labels)
        scores |= {
            f"{way}_{k}": x for k, x in measured.scores(truth, net.unmix(trial.cube)).items()
        }
        surveyed = data.truth.notnull().all("endmember")
        area, true = net.area(trial.cube, surveyed), data.truth.where(surveyed).sum(("y", "x"))
        inside = (area.area_lower <= true) & (true <= area.area_upper)
        scores[f"{way}_totals"] = float(inside.mean())
    return scores | {"forest_rmse": _forest(trial, labels, truth)}


def label_curve(trial: Trial) -> dict:
    """More and more labels, all scored on the same other pixels."""
    measured = variants.script(trial.bench, "measured")
    truth = measured.load(trial.scene).truth
    known = truth.notnull().all("endmember")
    rank = known.copy(data=np.full(known.shape, np.inf))
    rank.values[known.values] = np.random.default_rng(trial.seed).permutation(int(known.sum()))
    others, scores = truth.where(rank >= max(COUNTS)), {}
    for count in COUNTS:
        labels = truth.where(rank < count)
        nets = {way: _fit(trial, way, labels) for way in WAYS} if count else {"both": trial.net()}
        for way, net in nets.items():
            found = measured.scores(others, net.unmix(trial.cube))
            scores |= {f"{count}_{way}_{name}": found[name] for name in ("rmse", "coverage")}
        if count:
            scores[f"{count}_forest_rmse"] = _forest(trial, labels, others)
    return scores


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


def _fit(trial: Trial, way: str, labels: xr.DataArray) -> idn.IDNet:
    has_library, settings = WAYS[way]
    net = idn.IDNet(seed=trial.seed, label_folds=0, **settings)
    return net.fit(trial.cube, library=trial.library if has_library else None, labels=labels)


def _forest(trial: Trial, labels: xr.DataArray, truth: xr.DataArray) -> float:
    from sklearn.ensemble import RandomForestRegressor

    seen, scored = (x.notnull().all("endmember").values for x in (labels, truth))
    forest = RandomForestRegressor(300, max_features=1 / 3, random_state=trial.seed)
    estimate = forest.fit(trial.cube.values[seen], labels.values[seen]).predict(
        trial.cube.values[scored]
    )
    return float(np.sqrt(((estimate - truth.values[scored]) ** 2).mean()))
