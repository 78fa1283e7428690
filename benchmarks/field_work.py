"""How well labels and audits give areas, and what they cost: `python benchmarks/field_work.py`."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import xarray as xr

import pyro_idnet as idn
from costs import command, unmix
from freedom import seconds
from large_scene import MATERIALS, ROWS, write_scene
from measured_scoring import split
from methods import Trial
from sources import CACHE, Data

DRAWS, PLOTS = 30, 50
Rows = Iterator[list[str]]


def labels_at(trial: Trial, where: np.ndarray) -> xr.DataArray:
    fractions = np.where(where[..., None], trial.truth.abundance, np.nan)
    return xr.DataArray(fractions, {"endmember": trial.truth.names}, ("y", "x", "endmember"))


def held(trial: Trial, found: list[xr.Dataset]) -> list[str]:
    """The coverage of all the totals, that of the worst material, and their width as a share."""
    survey = trial.truth
    areas = xr.concat([one[["area_lower", "area_upper"]] for one in found], "region")
    areas, true = areas.sel(endmember=survey.names), survey.truth(survey.known).sum(0)
    inside = (areas.area_lower.values <= true) & (true <= areas.area_upper.values)
    width = float((areas.area_upper - areas.area_lower).mean()) / survey.known.sum()
    return [f"{inside.mean():.2f}", f"{inside.mean(0).min():.2f}", f"{width:.3f}"]


def totals(data: Data, name: str) -> Rows:
    """A whole fit for each draw of labels. On berlin, the same labels then audit it."""
    trial, modelled, audited = Trial(name, 0, data), [], []
    for seed in range(DRAWS):
        labels = labels_at(trial, split(trial.truth, seed)[0])
        net = idn.IDNet(seed=seed, label_folds=5 * (name == "berlin"))
        net.fit(trial.cube, library=trial.library, labels=labels)
        modelled.append(net.area(trial.cube, trial.truth.known))
        if name == "berlin":
            audited.append(net.audit(trial.cube, labels, trial.truth.known))
    yield [name, "the model, fitted with the plots", *held(trial, modelled)]
    if audited:
        yield [name, "an audit of that fit, cross-fitted", *held(trial, audited)]


def audits(data: Data) -> Rows:
    """One fit with a library, which has seen no plot."""
    for name in "berlin", "australia":
        trial, planned, at_random = Trial(name, 0, data), [], []
        net, cube, known = trial.net(), trial.cube, trial.truth.known
        for seed in range(100):
            plan = net.plan(cube, PLOTS, known, seed=seed)
            planned.append(net.audit(cube, labels_at(trial, known), known, design=plan))
            at_random.append(net.audit(cube, labels_at(trial, split(trial.truth, seed)[0]), known))
        yield [name, "an audit of planned plots", *held(trial, planned)]
        yield [name, "an audit of random plots", *held(trial, at_random)]


def maps(data: Data) -> Rows:
    """The CPU time of `net.unmix` with labels, over that without: the median of three pairs."""
    berlin = Trial("berlin", 0, data)
    cases = {
        "berlin": (
            berlin.cube.values,
            berlin.truth.abundance,
            berlin.library.drop_vars("wavelength"),
        )
    }
    for bands in 200, 10:
        scene = idn.simulate.scene(shape=(50, 50), n_endmembers=4, bands=bands)
        cases[f"linear, in {bands} bands"] = (
            scene.cube.values,
            scene.abundance.values,
            scene.spectra.values,
        )
    for name, (cube, truth, library) in cases.items():
        known = np.isfinite(truth).all(-1)
        rank, row = np.full(known.shape, np.inf), [name]
        rank[known] = np.random.default_rng(0).permutation(known.sum())
        many = np.tile(cube.reshape(1, -1, cube.shape[-1]), (24 if name == "berlin" else 80, 1, 1))
        plain = idn.IDNet().fit(cube, library=library)
        for count in PLOTS, 1000:
            labels = np.where(rank[..., None] < count, truth, np.nan)
            net = idn.IDNet(label_folds=0).fit(cube, library=library, labels=labels)
            pairs = [
                [seconds(lambda x=x, y=many: x.unmix(y)) for x in (net, plain)] for _ in range(3)
            ]
            row.append(f"{median(ours / theirs for ours, theirs in pairs):.2f}")
        yield row


def large(_: Data) -> Rows:
    """Whole commands on the scene of `large_scene.py`. The plots' labels are the first map's."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        header, plots = write_scene(folder, ROWS)[0], folder / "plots.csv"
        unmix(header, folder / "plain", ["-p", str(MATERIALS)])
        costs = {"`idnet plan`": command("plan", folder / "plain", "-n", str(PLOTS), "-o", plots)}
        table = pd.read_csv(plots)
        with xr.open_dataset(folder / "plain/result.nc") as result:
            places = {axis: xr.DataArray(table[f"{axis}_index"].values) for axis in "yx"}
            found = result.abundance.isel(places).transpose(..., "endmember")
            table[found.endmember.values] = found.values
        table.to_csv(plots, index=False)
        costs["`idnet audit`"] = command("audit", folder / "plain", "--labels", plots)
        unmix(header, folder / "labelled", ["--labels", plots])
        for name, fit in ("without", "plain"), ("with", "labelled"):
            flags = ["--model", folder / fit / "model.safetensors"]
            costs[f"apply a model {name} labels"] = unmix(header, folder / name, flags)
    for name, cost in costs.items():
        yield [name, f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"]


if __name__ == "__main__":
    tables = {name: lambda data, name=name: totals(data, name) for name in ("berlin", "wulfert")}
    tables |= {"audits": audits, "maps": maps, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(tables))
    parser.add_argument("--data", type=Path, help="a folder of files already fetched")
    options = parser.parse_args()
    for name in options.tables or tables:
        for row in tables[name](Data(options.data) if options.data else Data(CACHE, download=True)):
            print("|", " | ".join(row), "|", flush=True)
