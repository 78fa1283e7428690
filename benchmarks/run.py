"""Run the benchmark, and write its tables into the README and the manual.

Each method and check runs on each scene and seed, and replaces its own earlier row in the results
folder, so partial runs combine. With no method and no check, only the tables are rewritten.
"""

import argparse
import json
import os
import sys
import traceback
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import pooch

import pages
import scenes
import tables
from checks import CHECKS
from measured import MEASURED
from methods import ALL_PEERS, METHODS, Trial
from scoring import score_method
from sources import CACHE, Data, Unavailable

ROOT = Path(__file__).resolve().parents[1]
BESIDE = ROOT.parent / "shared/bench/data"


def main(argv: list[str] | None = None) -> int:
    options = parse(argv)
    options.results.mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel("WARNING")
    data = Data(options.data) if options.data else Data(CACHE, download=True)
    names = available(options.scenes, options.methods + options.checks, data)
    trials = list(product(names, options.seeds))
    run = partial(run_trial, data, options.results)

    # Whatever is timed runs alone, with the threads that a user would have.
    timed = [check for check in options.checks if CHECKS[check].timed]
    failures = sum(run(timed, trial) for trial in trials)
    if tasks := [task for task in options.methods + options.checks if task not in timed]:
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
            failures += sum(pool.map(partial(run, tasks), trials))

    built = tables.build([json.loads(row.read_text()) for row in options.results.glob("*.json")])
    for name, table in built.items():
        print(f"\n{name}\n\n{table}")
    root = options.docs.resolve().parent
    places = [*options.docs.glob("*.md"), *root.glob("README.md"), *root.glob("benchmarks/*.md")]
    if held := pages.fill(places, built, options.overwrite):
        print(
            f"The pages keep their tables {', '.join(held)}, which have cells or seeds that "
            f"{options.results} lacks. Run the rest, or replace them with --overwrite.",
            file=sys.stderr,
        )
    return 1 if failures else 0


def available(names: list[str], tasks: list[str], data: Data) -> list[str]:
    """The scenes that have a task and whose files are at hand. A line says why others aren't."""
    kept, skipped = [], defaultdict(list)
    for name in names:
        trial = Trial(name, 0, data)
        try:
            if any(applies(task, trial) for task in tasks):
                trial.cube  # noqa: B018 (fetches the files once, before the processes start)
                kept.append(name)
        except Unavailable as reason:
            skipped[str(reason)].append(name)
    for reason, lacking in skipped.items():
        print(f"Skipping {', '.join(lacking)}: {reason}", file=sys.stderr)
    return kept


def applies(task: str, trial: Trial) -> bool:
    return trial.recipe in CHECKS[task].recipes if task in CHECKS else task in trial.methods


def run_trial(data: Data, results: Path, tasks: list[str], scene_and_seed: tuple) -> int:
    """Write a row for each method or check that applies, and count those that failed."""
    trial, failures = Trial(*scene_and_seed, data), 0
    for task in filter(partial(applies, trial=trial), tasks):
        try:
            scores = CHECKS[task].measure(trial) if task in CHECKS else score_method(trial, task)
        except Unavailable as reason:
            print(f"Skipping {task} on {trial.scene}: {reason}", file=sys.stderr)
            continue
        except Exception as error:  # A failure is a result too, and must not end a long run.
            traceback.print_exc()
            scores, failures = {"error": repr(error)}, failures + 1
        row = json.dumps({"task": task, "scene": trial.scene, "seed": trial.seed, **scores})
        name = f"{task}-{trial.scene.replace(':', '_v')}-{trial.seed}.json"
        pages.write_atomically(results / name, row)
        print(row, file=sys.stderr, flush=True)
    return failures


def parse(argv: list[str] | None) -> argparse.Namespace:
    def scene(name: str) -> str:
        if name not in ("hysu", "measured", *MEASURED):
            scenes.parse(name)
        return name

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", default=[], choices=[*METHODS, "peers", "all"])
    add("--checks", nargs="+", default=[], choices=[*CHECKS, "all"])
    names = [*MEASURED, *scenes.SIMULATED, *scenes.REAL, "hysu"]
    others = "variants such as dc1:1, or measured for all the measured sets"
    add("--scenes", nargs="+", type=scene, default=names, help=f"%(default)s, {others}")
    add("--seeds", nargs="+", type=int, default=range(5), help="0 to 4 if left out")
    add("--jobs", type=int, default=1, help="processes, each with one thread")
    folder = parser.add_mutually_exclusive_group().add_argument
    folder("--data", type=Path, help="a folder of files already fetched; nothing is downloaded")
    folder("--bench", type=Path, help="the same as --data BENCH/data")
    add("--results", type=Path, default=ROOT / "benchmarks/results", help="the folder of raw rows")
    add("--docs", type=Path, default=ROOT / "docs", help="the pages to fill, beside README.md")
    add("--overwrite", action="store_true", help="replace a table even by one that has less")
    options = parser.parse_args(argv)
    options.methods = _expanded(options.methods, {"all": METHODS, "peers": ALL_PEERS})
    options.scenes = _expanded(options.scenes, {"measured": MEASURED})
    options.checks = _expanded(options.checks, {"all": CHECKS})
    if options.bench:
        options.data = options.bench / "data"
    if options.data and not options.data.is_dir():
        parser.error(f"there is no folder {options.data}: name another, or none to download")
    if not options.data and BESIDE.is_dir():
        options.data = BESIDE
    return options


def _expanded(names: list[str], groups: dict[str, Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(each for name in names for each in groups.get(name, [name])))


if __name__ == "__main__":
    sys.exit(main())
