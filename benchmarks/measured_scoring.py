"""The scores of a method on a measured set, over the pixels and classes that have a truth."""

import numpy as np
import xarray as xr

import pyro_idnet as idn
from blind_baselines import BLIND_BASELINES, BLIND_PEERS
from label_baselines import LABEL_BASELINES, Training
from library_baselines import LIBRARY_BASELINES
from measured import Survey
from methods import Trial
from scores import EDGE, interval_scores, region_coverage, rmse

MOST_LABELS = 50


def measured_scores(trial: Trial, method: str) -> dict:
    survey, seed = trial.truth, trial.seed
    if method in BLIND_PEERS:
        return {"rmse": blind_error(survey, method, seed)}
    if method in LIBRARY_BASELINES:
        return {"rmse": library_error(survey, method, seed)}
    if method in LABEL_BASELINES:
        return {"rmse": label_error(survey, method, seed, *split(survey, seed))}
    net, known = trial.net(method), survey.known
    result, names = net.unmix(trial.cube), survey.names[survey.surveyed]
    if method == "blind":
        order = idn.metrics.align(survey.truth(known), result.abundance.values[known])
        names = result.endmember.values[order]
    area = {name: x.values for name, x in net.area(trial.cube, known).sel(endmember=names).items()}
    totals = region_coverage(survey.truth(known)[None], None, area, EDGE)
    return result_scores(survey, result, names, known) | {"coverage_scene": totals}


def result_scores(
    survey: Survey, result: xr.Dataset, names: np.ndarray, scored: np.ndarray
) -> dict:
    """Of one of our results, in which `names` are the materials of the surveyed classes."""
    maps, truth = result.sel(endmember=names), survey.truth(scored)
    found = {name: maps[name].values[scored] for name in maps if name.startswith("abundance")}
    return interval_scores(truth, found) | {
        "rmse": rmse(truth, found["abundance"]),
        "cautioned": any(line.startswith("CAUTION") for line in idn.verdict(result)),
    }


def blind_error(survey: Survey, peer: str, seed: int) -> float:
    """The peer sees every pixel, as our fit does, whether it is scored or not."""
    truth, seen = survey.truth(survey.known), np.isfinite(survey.cube).all(-1)
    if peer == "mean":
        return rmse(truth, truth.mean(0))
    found = BLIND_BASELINES[peer](survey.cube[seen].astype(float), len(survey.names), seed)
    found = found[survey.known[seen]]
    return rmse(truth, found[:, idn.metrics.align(truth, found)])


def library_error(survey: Survey, peer: str, seed: int) -> float:
    pixels, members = survey.cube[survey.known].astype(float), survey.library.astype(float)
    rng = np.random.default_rng(seed)
    found = LIBRARY_BASELINES[peer](pixels, members, survey.library_class, rng)
    return rmse(survey.truth(survey.known), found[:, survey.surveyed])


def label_error(
    survey: Survey, peer: str, seed: int, labelled: np.ndarray, scored: np.ndarray
) -> float:
    cube, members = survey.cube.astype(float), survey.library.astype(float)
    fractions = survey.abundance[labelled].astype(float)
    training = Training(cube[labelled], fractions, members, survey.library_class, seed)
    estimates = LABEL_BASELINES[peer](training, cube[scored])
    return min(rmse(survey.truth(scored), estimate) for estimate in estimates)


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
