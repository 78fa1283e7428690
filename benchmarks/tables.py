"""The manual's tables, from the raw rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np

import growth
import headlines
import measured_tables
from cells import FAILED, Cells, Runs, markdown, seed_counts, summary, transposed
from measured import MEASURED
from methods import (
    ABLATIONS,
    HYSU_METHODS,
    INAPPLICABLE,
    LIBRARY_ABLATIONS,
    LIBRARY_METHODS,
    METHODS,
)
from scenes import REAL, SIMULATED
from scoring import BLOCK, LEVELS, TARGET_AREA

UNITS = {"seconds": "seconds", "megabytes": "peak MB"}


def build(rows: list[dict]) -> dict[str, str]:
    """Each table that has any rows, by name."""
    runs = defaultdict(list)
    for row in sorted(rows, key=_order):
        runs[row["scene"], row["task"]].append(row)
    compared = [method for method in METHODS if method not in ABLATIONS | LIBRARY_ABLATIONS]
    compared.remove("paper")  # which takes hours, and so has a table that can be renewed alone
    measured = {key: seeds for key, seeds in runs.items() if key[0] in MEASURED}
    published = {k: seeds for k, seeds in runs.items() if ":" not in k[0] and k not in measured}
    variants = {key: seeds for key, seeds in runs.items() if ":" in key[0]}
    ablated, shapes = _ablated(published, ABLATIONS), _ablated(measured, LIBRARY_ABLATIONS)
    paper = {name: f"`{name}`" for name in ("nrmse_a", "nrmse_m", "sam_m", "nrmse_y")}
    intervals = {name: f"`{name}`" for name in ("coverage", "coverage_mixed", "interval_score")}
    intervals["spearman"] = "rank correlation of sd and error"
    preset = paper | {name: f"`{name}`" for name in ("rmse_a_peak", "sad", "coverage")}
    levels = {f"coverage_{level}": f"{level}%" for level in LEVELS}
    regions = {"coverage_blocks": f"{BLOCK} × {BLOCK} blocks", "coverage_scene": "whole scene"}
    counts = {"true_count": "true", "count": "estimated"}
    flags = {"flagged": "planted pixels flagged", "false_flags": "other pixels flagged"}
    nuts = {
        "close_pixels": "guide: pixels with all means within ½ sd",
        "sd_ratio": "guide: median ratio of sds",
        "refined_close_pixels": "refined: pixels within ½ sd",
        "refined_sd_ratio": "refined: ratio of sds",
    }
    gains = {
        f"{way}_{score}": f"{way}: {title}"
        for way in ("guide", "refined")
        for score, title in {"nrmse": "`nrmse_a`", "coverage": "coverage"}.items()
    }
    rate = _scores(runs, ["refine"], {"pixels": "refined pixels in a yardstick"}, digits=0)
    times = {"yardsticks": "yardsticks", "seconds": "seconds"}
    surveyed = {name: f"`{name}`" for name in ("coverage", "coverage_mixed", "interval_score")}
    surveyed |= {"width": "mean width", "coverage_scene": "totals inside their intervals"}
    seconds = {f"seconds_{count}": f"{count:,} labels" for count in (0, 50, 5000)}
    applied = {
        "ours": "`net.unmix`, µs a pixel",
        "nnls": "`nnls` with the library",
        "gain": "times as fast",
        "nnls_means": "`nnls` with class means",
    }
    tables = {
        "headline-measured": ("measured set", headlines.measured(runs)),
        "labels": ("set", measured_tables.labels(runs)),
        "label-peers": ("set", measured_tables.label_peers(runs)),
        "label-curve": ("labels", measured_tables.label_curve(runs)),
        "label-time": ("scene", _scores(runs, ["label_time"], seconds, digits=1)),
        "measured": ("set", _accuracy(measured, LIBRARY_METHODS, lambda _: ["rmse"])),
        "measured-blind": ("set", measured_tables.blind(runs)),
        "candidates": ("scene or set", measured_tables.candidates(runs)),
        "verdict": ("coverage of the fit", measured_tables.verdict(runs)),
        "measured-intervals": ("set", _scores(measured, ["default"], surveyed, digits=2)),
        "measured-ablation": ("method", transposed(_with_coverage(shapes))),
        "fit": ("set", _scores(runs, ["fit"], times, digits=1)),
        "apply": ("set", _scores(runs, ["apply"], applied, digits=1)),
        "growth": ("input", _growth(runs)),
        "accuracy": ("method", transposed(_accuracy(published, compared))),
        "variants": ("scene", _accuracy(variants, compared)),
        "ablation": ("method", transposed(_accuracy(ablated, METHODS))),
        "ablation-intervals": (
            "method",
            transposed(_accuracy(ablated, METHODS, lambda _: ["interval_score"])),
        ),
        "paper": ("scene", _scores(published, ["default"], paper)),
        "preset": ("scene", _scores(published, ["paper"], preset)),
        "intervals": ("scene", _scores(published, ["default", "spatial"], intervals)),
        "variant-intervals": ("scene", _scores(variants, ["default"], intervals)),
        "levels": ("scene", _scores(published, ["default"], levels)),
        # A seed has few materials to hold or miss, so the seeds are pooled.
        "regions": ("scene", _scores(published, ["default"], regions, np.mean)),
        "count": ("scene", _scores(runs, ["count"], counts, digits=0)),
        "planted": ("scene", _scores(runs, ["planted"], flags)),
        "nuts": ("scene", _scores(runs, ["nuts"], nuts, digits=2)),
        "refine": ("scene", [*_scores(runs, ["refine"], gains), *rate]),
        "time": ("scene", _scores(runs, ["time"], times, digits=1)),
        "epoch": ("scene", _scores(runs, ["epoch"], times, digits=1)),
        "hysu": ("target", _targets(runs)),
    }
    return {name: text for name, table in tables.items() if (text := markdown(*table))}


def _order(row: dict) -> tuple:
    recipe, _, variant = row["scene"].partition(":")
    task = METHODS.index(row["task"]) if row["task"] in METHODS else len(METHODS)
    return (*MEASURED, *SIMULATED, *REAL, "hysu").index(recipe), int(variant or 0), task


def _ablated(runs: Runs, ablations: dict) -> Runs:
    """The ablations' runs, beside the default's at the same seeds."""
    seeds = {(key[0], row["seed"]) for key in runs if key[1] in ablations for row in runs[key]}
    kept = {
        (scene, task): [row for row in rows if (scene, row["seed"]) in seeds]
        for (scene, task), rows in runs.items()
        if task == "default" or task in ablations
    }
    return {key: rows for key, rows in kept.items() if rows}


def _errors(scene: str) -> list[str]:
    return ["rmse_a_peak", "sad"] if scene in REAL else ["nrmse_a"]


def _accuracy(runs: Runs, methods: Iterable[str], scores: Callable = _errors) -> Cells:
    """A column for each method: the median of the seeds, with the worst in brackets."""
    counts = defaultdict(set)
    for (scene, method), seeds in runs.items():
        for score in scores(scene) if method in methods and scene != "hysu" else []:
            if median := summary(seeds, score):
                alone = median == FAILED or len(seeds) == 1
                worst = "" if alone else f" ({summary(seeds, score, np.max)})"
                yield f"{scene} `{score}`", method, median + worst
                counts[method].add(len(seeds))
    yield from seed_counts(counts)


def _with_coverage(runs: Runs) -> Cells:
    """A column for each method: the median RMSE and coverage, or why it doesn't apply."""
    counts = defaultdict(set)
    for (scene, method), seeds in runs.items():
        yield scene, method, f"{summary(seeds, 'rmse')} / {summary(seeds, 'coverage', digits=2)}"
        counts[method].add(len(seeds))
    for (scene, method), reason in INAPPLICABLE.items():
        if (scene, "default") in runs and method in LIBRARY_ABLATIONS:
            yield scene, method, reason
    yield from seed_counts(counts)


def _growth(runs: Runs) -> Cells:
    for kind, row in growth.INPUTS.items() if (seeds := runs.get(("canopy", "growth"))) else []:
        for (unit, title), size in product(UNITS.items(), growth.SIZES):
            yield row, f"{title} with {size:,}", summary(seeds, f"{kind}_{size}_{unit}", digits=0)
        yield row, "seeds", str(len(seeds))


def _scores(runs: Runs, tasks: list[str], titles: dict, pool=np.median, digits: int = 3) -> Cells:
    """A column for each score, pooled over the seeds."""
    for (scene, task), seeds in runs.items():
        cells = {title: summary(seeds, score, pool, digits) for score, title in titles.items()}
        if task in tasks and scene != "hysu" and any(cells.values()):
            label = f"{scene}, {task}" if len(tasks) > 1 else scene
            yield from ((label, title, text) for title, text in cells.items())
            yield label, "seeds", str(len(seeds))


def _targets(runs: Runs) -> Cells:
    """A column for each method: the median of the seeds' areas and of their bounds."""
    for (scene, method), seeds in runs.items():
        if scene != "hysu" or method not in HYSU_METHODS:
            continue
        for i, name in enumerate(seeds[0].get("targets", [])):
            median = partial(summary, seeds, pool=lambda v, i=i: np.median(v, 0)[i], digits=1)
            interval = f" ({median('area_lower')}–{median('area_upper')})"
            yield name, "true", f"{TARGET_AREA:.1f}"
            yield name, method, median("area") + (interval if "area_lower" in seeds[0] else "")
        yield (
            "mean error, %",
            method,
            summary(seeds, "area_error", lambda v: 100 * np.median(v), 2),
        )
