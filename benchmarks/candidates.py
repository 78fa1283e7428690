"""Parts that the default doesn't choose, each in the place of the default's own."""

import numpy as np
import xarray as xr

import pyro_idnet as idn
from measured_scoring import result_scores
from methods import Trial
from scores import interval_scores, rmse

CANDIDATES = {
    "default": "the default",
    "neural_mixing": "`NeuralMixing`",
    "neural_spectra": "`NeuralEndmembers`",
    "drifting": "`DriftingEndmembers`",
}
TRIED_ON = ("dc1", "dc2", "drift", "berlin", "wulfert", "relab", "glycol")
EPOCHS = 12  # a network starts from nothing, so it gets four times the default's


def candidates(trial: Trial) -> dict:
    networks = {
        "neural_mixing": {"mixing": idn.parts.NeuralMixing()},
        "neural_spectra": {"endmembers": idn.parts.NeuralEndmembers(5)},
    }
    results = {"default": trial.net().unmix(trial.cube)}
    for name, part in networks.items():
        results[name] = trial.fit("default", epochs=EPOCHS, **part).unmix(trial.cube)
    if not trial.measured and len(trial.net().parts.endmembers.origin):  # an image that can drift
        place = dict(zip(["row", "column"], np.indices(trial.cube.shape[:2]), strict=True))
        part, count = idn.parts.DriftingEndmembers(), len(trial.truth.spectra)
        net = idn.IDNet(count, endmembers=part, seed=trial.seed).fit(trial.cube, covariates=place)
        results["drifting"] = net.unmix(trial.cube, covariates=place)
    return {
        f"{name}_{score}": value
        for name, result in results.items()
        for score, value in _scores(trial, result).items()
    }


def _scores(trial: Trial, result: xr.Dataset) -> dict:
    truth = trial.truth
    if trial.measured:
        return result_scores(truth, result, truth.names[truth.surveyed], truth.known)
    result = result.isel(endmember=idn.metrics.align(truth.abundance, result.abundance))
    found = {name: np.asarray(result[name]) for name in result if name.startswith("abundance")}
    error = rmse(truth.abundance, found["abundance"])
    return interval_scores(truth.abundance, found) | {"rmse": error}
