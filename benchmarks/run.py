"""Run the benchmark, and write its tables into the docs.

Each method and check runs on each scene and seed, and replaces its own earlier row in the results
folder, so partial runs combine. With no method and no check, only the tables are rewritten.
"""

import argparse
import json
import os
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import tables
import variants
from checks import CHECKS
from methods import MEASURED_METHODS, METHODS, SCENE_METHODS, Trial
from scoring import score_method

ROOT = Path(__file__).resolve().parents[1]


def main(argv: list[str] | None = None) -> int:
    options = parse(argv)
    options.results.mkdir(parents=True, exist_ok=True)
    trials = list(product(options.scenes, options.seeds))
    run = partial(run_trial, options.bench, options.results)

    # Whatever is timed runs alone, with the threads that a user would have.
    timed = [check for check in options.checks if CHECKS[check].timed]
    failures = sum(run(timed, trial) for trial in trials)
    if tasks := [task for task in options.methods + options.checks if task not in timed]:
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
            failures += sum(pool.map(partial(run, tasks), trials))

    built = tables.build([json.loads(row.read_text()) for row in options.results.glob("*.json")])
    tables.fill(options.docs.glob("*.md"), built)
    for name, table in built.items():
        print(f"\n{name}\n\n{table}")
    return 1 if failures else 0


def run_trial(bench: Path, results: Path, tasks: list[str], scene_and_seed: tuple) -> int:
    """Write a row for each method or check that applies, and count those that failed."""
    trial, failures = Trial(*scene_and_seed, bench), 0
    for task in tasks:
        if task in CHECKS and trial.recipe not in CHECKS[task].recipes:
            continue
        if task in METHODS and task not in (MEASURED_METHODS if trial.measured else SCENE_METHODS):
            continue
        try:
            scores = CHECKS[task].measure(trial) if task in CHECKS else score_method(trial, task)
        except Exception as error:  # A failure is a result too, and must not end a long run.
            traceback.print_exc()
            scores, failures = {"error": repr(error)}, failures + 1
        row = json.dumps({"task": task, "scene": trial.scene, "seed": trial.seed, **scores})
        draft = results / f"{task}-{trial.scene.replace(':', '_v')}-{trial.seed}.part"
        draft.write_text(row)
        draft.replace(draft.with_suffix(".json"))
        print(row, file=sys.stderr, flush=True)
    return failures


def parse(argv: list[str] | None) -> argparse.Namespace:
    def scene(name: str) -> str:
        if name not in ("hysu", *variants.MEASURED):
            variants.parse(name)
        return name

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", default=[], choices=[*METHODS, "all"])
    add("--checks", nargs="+", default=[], choices=[*CHECKS, "all"])
    scenes = [*variants.MEASURED, *variants.SIMULATED, *variants.REAL, "hysu"]
    add("--scenes", nargs="+", type=scene, default=scenes, help="%(default)s, or variants: dc1:1")
    add("--seeds", nargs="+", type=int, default=range(5), help="0 to 4 if left out")
    add("--jobs", type=int, default=1, help="processes, each with one thread")
    add("--bench", type=Path, default=variants.BENCH, help="the folder of scenes.py and its data")
    add("--results", type=Path, default=ROOT / "benchmarks/results", help="the folder of raw rows")
    add("--docs", type=Path, default=ROOT / "docs", help="the folder of pages to fill")
    options = parser.parse_args(argv)
    if "all" in options.methods:
        options.methods = list(METHODS)
    if "all" in options.checks:
        options.checks = list(CHECKS)
    if (options.methods or options.checks) and not (options.bench / "scenes.py").is_file():
        parser.error(f"there is no scenes.py in {options.bench}: name its folder with --bench")
    return options


if __name__ == "__main__":
    sys.exit(main())
