"""Measurements of the default beyond its scores: the count, two checks of trust, and time."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import materials
import pyro_idnet as idn
from candidates import TRIED_ON, candidates
from growth import growth
from labelled import apply_time, label_curve, label_time, peer_curve, with_labels
from measured import MEASURED
from methods import Trial
from scenes import REAL, SIMULATED
from scores import interval_scores
from yardstick import in_yardsticks

# Alunite, buddingtonite, calcite, jarosite and kaolinite, in the USGS library.
MINERALS = (20, 69, 73, 228, 235)
JASPER_CHANNELS = np.r_[3:107, 112:153, 166:219]
NUTS_PIXELS = 40


def count(trial: Trial) -> dict:
    """The number of endmembers that is estimated when none is given."""
    estimate = idn.endmembers.count_endmembers(trial.cube, trial.seed).n_endmembers
    return {"count": int(estimate), "true_count": len(trial.truth.spectra)}


def planted(trial: Trial) -> dict:
    """What a saved model flags once a mineral makes up 0.3 of one pixel in a hundred."""
    cube = trial.cube.copy()
    library = materials.laboratory(trial.data, MINERALS)[:, JASPER_CHANNELS]
    # Variants from the Urban image have fewer bands, over the same range.
    bands = np.linspace(0, len(JASPER_CHANNELS) - 1, cube.sizes["band"]).round().astype(int)
    mineral = library[trial.seed % len(MINERALS), bands]
    ranks = np.random.default_rng(trial.seed).permutation(cube[..., 0].size)
    chosen = ranks.reshape(cube.shape[:2]) < 0.01 * ranks.size
    cube.values[chosen] = 0.7 * cube.values[chosen] + 0.3 * mineral
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.safetensors")
        trial.net().save(path)
        flags = idn.IDNet.load(path).unmix(cube).unexplained.values
    return {"flagged": float(flags[chosen].mean()), "false_flags": float(flags[~chosen].mean())}


def nuts(trial: Trial) -> dict:
    """The guide and the refined posterior against NUTS, on pixels simulated from the fit."""
    net = trial.net()
    pixels = net.simulate(NUTS_PIXELS)["y"]
    draws = net.compare_with_nuts(pixels, 250, warmup=40)
    mean, sd = draws.mean("draw"), draws.std("draw")
    refined = net.unmix(pixels, refine=True)
    found = {
        "": (mean.guide.values, sd.guide.values),
        "refined_": (refined.abundance.values[:, 0], refined.abundance_sd.values[:, 0]),
    }
    scores = {}
    for way, (centre, spread) in found.items():
        close = abs(centre - mean.nuts.values) < sd.nuts.values / 2
        scores[f"{way}close_pixels"] = float(close.all(1).mean())
        scores[f"{way}sd_ratio"] = float(np.median(spread / sd.nuts.values))
    return scores


def refine_rate(trial: Trial) -> dict:
    """How many of the scene's pixels `refine=True` does in a yardstick, and what that gains."""
    net, results = trial.net(), {}

    def run() -> float:
        start = time.perf_counter()
        results["refined"] = net.unmix(trial.cube, refine=True)
        return time.perf_counter() - start

    scores = {"pixels": trial.cube[..., 0].size / in_yardsticks(run)["yardsticks"]}
    truth = trial.truth.abundance
    for way, result in (results | {"guide": net.unmix(trial.cube)}).items():
        result = result.isel(endmember=idn.metrics.align(truth, result.abundance))
        maps = {name: result[name].values for name in result if name.startswith("abundance")}
        scores[f"{way}_nrmse"] = idn.metrics.nrmse(truth, maps["abundance"])
        scores[f"{way}_coverage"] = interval_scores(truth, maps)["coverage"]
    return scores


def command_time(trial: Trial) -> dict:
    """The whole of `idnet unmix`, from the start of Python to the last file."""
    with TemporaryDirectory() as folder:
        cube = Path(folder, "cube.npy")
        np.save(cube, trial.truth.cube)
        options = ["-o", f"{folder}/out", "-p", len(trial.truth.spectra), "--seed", trial.seed]
        command = [Path(sys.executable).with_name("idnet"), "unmix", cube, *map(str, options)]

        def run() -> float:
            start = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - start

        return in_yardsticks(run)


def fit_time(trial: Trial) -> dict:
    """A fit with a library, its checks included."""

    def run() -> float:
        start = time.perf_counter()
        trial.fit("default")
        return time.perf_counter() - start

    return in_yardsticks(run)


def epoch_time(trial: Trial) -> dict:
    """An epoch of the paper preset: what a longer fit takes beyond a fit of one epoch."""

    def fit(epochs: int) -> tuple[float, int]:
        start = time.perf_counter()
        net = trial.fit("paper", epochs=epochs)
        return time.perf_counter() - start, net.unmix(trial.cube[:1]).sizes["epoch"]

    def run() -> float:
        fit(1)  # pays for the imports
        seconds, epochs = np.subtract(fit(4), fit(1))
        return float(seconds / epochs)

    return in_yardsticks(run)


class Check(NamedTuple):
    measure: Callable[[Trial], dict]
    recipes: tuple[str, ...]  # the scenes that it applies to, with their variants
    timed: bool = False


CHECKS = {
    "count": Check(count, (*SIMULATED, *REAL)),
    "planted": Check(planted, ("canopy",)),
    "nuts": Check(nuts, SIMULATED),
    "refine": Check(refine_rate, ("dc1", "canopy"), timed=True),
    "labels": Check(with_labels, tuple(MEASURED)),
    "candidates": Check(candidates, TRIED_ON),
    "label_curve": Check(label_curve, ("berlin",)),
    "peer_curve": Check(peer_curve, ("berlin",)),
    "label_time": Check(label_time, ("canopy",), timed=True),
    "apply": Check(apply_time, ("berlin",), timed=True),
    "growth": Check(growth, ("canopy",), timed=True),
    "time": Check(command_time, ("dc1", "minerals"), timed=True),
    "fit": Check(fit_time, ("berlin",), timed=True),
    "epoch": Check(epoch_time, ("dc1",), timed=True),
}
