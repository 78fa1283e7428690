"""The README's tables, which set the default beside the strongest peer on each set.

A set has figures only once every peer has run on it, since until then the strongest isn't known.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from blind_baselines import BLIND_PEERS
from cells import EMPTY, FAILED, Cells, Runs, at_seeds_of, seed_counts, summary
from label_baselines import LABEL_BASELINES
from labelled import main_way
from library_baselines import LIBRARY_BASELINES
from measured import MEASURED
from methods import INAPPLICABLE, measured_methods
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
    "ndu": "NDU",
    "egu_net": "EGU-Net",
    "rbf_aec": "RBF-AEC",
}
# Short, since three of them share a row.
MEASURED_NAMES = {
    "vca": "VCA",
    "nfindr": "N-FINDR",
    "nfindr_scaled": "N-FINDR",
    "mcr": "pyMCR",
    "nmf": "NMF",
    "mean": "the mean",
    "fcls": "FCLS",
    "scaled_ls": "scaled LS",
    "nnls": "NNLS",
    "slopes": "NNLS on slopes",
    "albedos": "NNLS on albedos",
    "ensemble": "ensemble",
    "regression": "regression",
    "forest": "forest",
    "pls": "PLS",
    "ridge": "ridge",
    "gaussian_process": "Gaussian process",
    "pls_library": "PLS",
    "ridge_library": "ridge",
    "gaussian_process_library": "Gaussian process",
    "label_regression": "regression",
}
# A column's title, with our task, its peers, and how the seeds are pooled.
CONTESTS = {
    "no library": ("blind", BLIND_PEERS, np.median),
    "library": ("default", LIBRARY_BASELINES, np.median),
    "library and labels": ("labels", LABEL_BASELINES, np.mean),
}


def measured(runs: Runs) -> Cells:
    """Our RMSE and then the strongest peer's in each contest, with the lower one in bold."""
    if not any((name, task) in runs for name in MEASURED for task, *_ in CONTESTS.values()):
        return
    leads, counts = defaultdict(list), defaultdict(set)
    for name, description in MEASURED.items():
        row, coverages = f"{description} (`{name}`)", []
        for column, (task, peers, pool) in CONTESTS.items():
            ours = runs.get((name, task), [])
            prefix = f"{main_way(name)}_" if task == "labels" else ""
            error = INAPPLICABLE.get((name, task)) or summary(ours, f"{prefix}rmse", pool)
            peer = _strongest(_rivals(runs, name, ours, peers, pool), MEASURED_NAMES)
            coverages.append(_percent(ours, f"{prefix}coverage", pool) or EMPTY)
            if not (error and peer):
                yield row, column, ""
                continue
            # A fit that failed, or that can't be made, has lost.
            own, other = float(error) if error[0].isdigit() else np.inf, float(peer[0])
            text = f"{_bold(error, own < other)} vs {_bold(' '.join(peer), other < own)}"
            yield row, column, text + " (labels alone)" * (prefix == "alone_")
            leads[column].append(np.sign(other - own))
            counts[column] |= {len(ours)} - {0}
        if set(coverages) != {EMPTY}:
            yield row, "truth inside our 90% intervals", " / ".join(coverages)
    for column, signs in leads.items():
        yield "we win / tie / lose", column, " / ".join(str(signs.count(s)) for s in (1, 0, -1))
    yield from seed_counts(counts)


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


def _rivals(
    runs: Runs, name: str, ours: list[dict], peers: Iterable[str], pool: Callable
) -> dict[str, str]:
    """The errors of the peers that apply to a set."""
    errors = {}
    for peer in peers:
        if peer in measured_methods(name):
            rows = runs.get((name, peer), [])
            errors[peer] = summary(at_seeds_of(ours, rows) if ours else rows, "rmse", pool)
    return errors


def _bold(text: str, wins: bool) -> str:
    return f"**{text}**" if wins else text


def _percent(seeds: list[dict], score: str, pool: Callable) -> str:
    percent = summary(seeds, score, lambda values: 100 * pool(values), digits=0)
    return percent + "%" * percent.isdigit()


def _strongest(errors: dict[str, str], names: dict[str, str]) -> tuple[str, str] | None:
    """The least of the peers' errors and that peer's name, if each has an error."""
    if not errors or not all(errors.values()) or FAILED in errors.values():
        return None
    peer = min(errors, key=lambda peer: float(errors[peer]))
    return errors[peer], names[peer]


def _beside(
    row: str, peer: tuple[str, str], ours: list[dict], coverage: str = "", pool: Callable = np.mean
) -> Cells:
    yield row, "strongest peer's error", peer[0]
    yield row, "that peer", peer[1]
    if coverage:
        yield row, "truth inside our 90% interval", _percent(ours, coverage, pool)
    yield row, "seeds", str(len(ours))  # ours, so that a shorter run doesn't replace the table
