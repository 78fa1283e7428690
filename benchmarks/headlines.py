"""The README's table, which sets the default beside the strongest peer on each set.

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

# Short, since three of them share a row.
NAMES = {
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
            peer = _strongest(_rivals(runs, name, ours, peers, pool))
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


def _strongest(errors: dict[str, str]) -> tuple[str, str] | None:
    """The least of the peers' errors and that peer's name, if each has an error."""
    if not errors or not all(errors.values()) or FAILED in errors.values():
        return None
    peer = min(errors, key=lambda peer: float(errors[peer]))
    return errors[peer], NAMES[peer]
