"""The README's tables, which set the default beside the strongest peer on each set.

A set has a row only once every peer has run on it, since until then the strongest isn't known.
"""

from collections.abc import Callable

import numpy as np

from cells import FAILED, Cells, Runs, summary
from label_baselines import LABEL_BASELINES
from library_baselines import LIBRARY_BASELINES
from measured import MEASURED
from peers import PEERS
from scenes import REAL, RECIPES

NAMES = {
    "fcls": "constrained least squares",
    "scaled_ls": "scaled least squares",
    "archetypes": "archetypal analysis",
    "min_volume": "minimum volume",
    "plmm": "PLMM",
    "elmm": "ELMM",
    "glmm": "GLMM",
    "autoencoder": "autoencoder",
    "deepgun": "DeepGUn",
    "ensemble": "ensemble of least squares",
    "regression": "regression on synthetic mixtures",
}
LABEL_NAMES = {
    "forest": "random forest",
    "pls": "partial least squares",
    "regression": "regression on mixtures and labels",
}


def with_library(runs: Runs) -> Cells:
    for name, description in MEASURED.items():
        if (ours := runs.get((name, "default"))) and (
            peer := _strongest(_errors(runs, name, tuple(LIBRARY_BASELINES), "rmse"), NAMES)
        ):
            row = f"{description} (`{name}`)"
            yield row, "our error (RMSE)", summary(ours, "rmse")
            yield from _beside(row, peer, ours, "coverage", np.median)


def with_labels(runs: Runs) -> Cells:
    for name, description in MEASURED.items():
        ours = runs.get((name, "labels"), [])
        errors = {peer: summary(ours, f"{peer}_rmse", np.mean) for peer in LABEL_BASELINES}
        if peer := _strongest(errors, LABEL_NAMES):
            row = f"{description} (`{name}`)"
            yield row, "labelled pixels", summary(ours, "labels", digits=0)
            yield row, "our error (RMSE)", summary(ours, "both_rmse", np.mean)
            yield from _beside(row, peer, ours, "both_coverage", np.mean)


def simulated(runs: Runs) -> Cells:
    for name, recipe in RECIPES.items():
        if (ours := runs.get((name, "default"))) and (
            peer := _strongest(_errors(runs, name, PEERS, "nrmse_a"), NAMES)
        ):
            row = f"{recipe.description} (`{name}`)"
            yield row, "our error (NRMSE)", summary(ours, "nrmse_a")
            yield row, "with `spatial=True`", summary(runs.get((name, "spatial"), []), "nrmse_a")
            yield from _beside(row, peer, ours, "coverage", np.median)


def real(runs: Runs) -> Cells:
    for name in REAL:
        for score in "rmse_a_peak", "sad":
            if (ours := runs.get((name, "default"))) and (
                peer := _strongest(_errors(runs, name, PEERS, score), NAMES)
            ):
                yield f"{name} `{score}`", "our error", summary(ours, score)
                yield from _beside(f"{name} `{score}`", peer, ours)


def _errors(runs: Runs, scene: str, peers: tuple[str, ...], score: str) -> dict[str, str]:
    return {peer: summary(runs.get((scene, peer), []), score) for peer in peers}


def _strongest(errors: dict[str, str], names: dict[str, str]) -> tuple[str, str] | None:
    """The least of the peers' errors and that peer's name, if each has an error."""
    if not all(errors.values()) or FAILED in errors.values():
        return None
    peer = min(errors, key=lambda peer: float(errors[peer]))
    return errors[peer], names[peer]


def _beside(
    row: str, peer: tuple[str, str], ours: list[dict], coverage: str = "", pool: Callable = np.mean
) -> Cells:
    yield row, "strongest peer's error", peer[0]
    yield row, "that peer", peer[1]
    if coverage:
        percent = summary(ours, coverage, lambda values: 100 * pool(values), digits=0)
        yield row, "truth inside our 90% interval", percent + "%" * (percent != FAILED)
    yield row, "seeds", str(len(ours))  # ours, so that a shorter run doesn't replace the table
