"""The manual's tables of blind fits, of the verdict, of other parts, and of labels."""

from collections import defaultdict
from itertools import product

import numpy as np

from candidates import CANDIDATES, TRIED_ON
from cells import Cells, Runs, at_seeds_of, seed_counts, summary
from label_baselines import LABEL_BASELINES
from labelled import COUNTS, CURVE_PEERS, main_way
from measured import MEASURED
from methods import BLIND_METHODS, INAPPLICABLE, measured_methods

WAYS = {
    "both": "library and labels",
    "supervised": "with the supervised term",
    "alone": "labels alone",
}
GOOD_COVERAGE, POOR_COVERAGE = 0.85, 0.78
JUDGED = {"default": "with a library", "blind": "with no library"}


def blind(runs: Runs) -> Cells:
    """A column for each method: the median RMSE. Ours also has its coverage and its cautions."""
    counts = defaultdict(set)
    for name in MEASURED:
        if not any((name, method) in runs for method in BLIND_METHODS):
            continue
        for method in BLIND_METHODS:
            if seeds := runs.get((name, method), []):
                counts[method].add(len(seeds))
            yield name, method, INAPPLICABLE.get((name, method)) or summary(seeds, "rmse")
        ours = runs.get((name, "blind"), [])
        yield name, "our `coverage`", summary(ours, "coverage", digits=2)
        yield name, "our fits cautioned", _cautioned(ours) if ours else ""
    yield from seed_counts(counts)


def verdict(runs: Runs) -> Cells:
    """The cautions among the fits that cover the truth and those that don't, once all have run."""
    wanted = [
        (name, task) for name in MEASURED for task in measured_methods(name) if task in JUDGED
    ]
    if not all(key in runs for key in wanted):
        return
    kinds = {
        f"{GOOD_COVERAGE} or more": (GOOD_COVERAGE, np.inf),
        "in between": (POOR_COVERAGE, GOOD_COVERAGE),
        f"under {POOR_COVERAGE}": (0, POOR_COVERAGE),
    }
    columns = {f"cautioned, {title}": [task] for task, title in JUDGED.items()}
    counts = {}
    for column, tasks in (columns | {"cautioned, in all": JUDGED}).items():
        of_sets = [runs[name, task] for name, task in wanted if task in tasks]
        fits = [fit for seeds in of_sets for fit in seeds if "coverage" in fit]
        for row, (low, high) in kinds.items():
            yield row, column, _cautioned([fit for fit in fits if low <= fit["coverage"] < high])
        counts[column] = set(map(len, of_sets))
    yield from seed_counts(counts)


def candidates(runs: Runs) -> Cells:
    for name in TRIED_ON:
        if seeds := runs.get((name, "candidates")):
            yield from _ways(name, seeds, "", CANDIDATES)
            yield name, "seeds", str(len(seeds))


def labels(runs: Runs) -> Cells:
    for name in MEASURED:
        if ours := runs.get((name, "labels")):
            yield name, "labels", summary(ours, "labels", digits=0)
            yield from _ways(name, ours, "")
            totals = summary(ours, f"{main_way(name)}_totals", np.mean, 2)
            yield name, "totals inside their intervals", totals
            yield name, "seeds", str(len(ours))


def label_peers(runs: Runs) -> Cells:
    counts = defaultdict(set)
    for name, peer in product(MEASURED, LABEL_BASELINES):
        if seeds := runs.get((name, peer)):
            yield name, peer, summary(seeds, "rmse", np.mean)
            counts[peer].add(len(seeds))
    yield from seed_counts(counts)


def label_curve(runs: Runs) -> Cells:
    ours = runs.get(("berlin", "label_curve"), [])
    peers = at_seeds_of(ours, runs.get(("berlin", "peer_curve"), []))
    for count in COUNTS if ours else []:
        yield from _ways(str(count), ours, f"{count}_")
        for peer, title in CURVE_PEERS.items():
            yield str(count), title, summary(peers, f"{count}_{peer}_rmse", np.mean)
        yield str(count), "seeds", str(len(ours))


def _ways(row: str, seeds: list[dict], prefix: str, ways: dict[str, str] = WAYS) -> Cells:
    """A column for each way to fit: the mean RMSE, and the mean coverage."""
    for way, title in ways.items():
        rmse = summary(seeds, f"{prefix}{way}_rmse", np.mean)
        coverage = summary(seeds, f"{prefix}{way}_coverage", np.mean, 2)
        yield row, title, " / ".join(filter(None, [rmse, coverage]))


def _cautioned(fits: list[dict]) -> str:
    flags = [fit["cautioned"] for fit in fits if "cautioned" in fit]
    return f"{sum(flags)} of {len(flags)}"
