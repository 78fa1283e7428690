"""How well a series holds, and what it costs: `python benchmarks/series.py`."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize, nnls
from scipy.special import ndtri

import dated_scene
import pyro_idnet as idn
from costs import command, unmix
from dated_scene import NAMES, Dated
from sources import CACHE, Data

SEEDS, PLOTS, REACH = range(10, 16), 50, ndtri(0.95)
Rows = Iterator[list[str]]
Estimate = tuple[np.ndarray, np.ndarray, np.ndarray]  # with the ends of its 90% interval


def by_field(scene: Dated, values: np.ndarray) -> np.ndarray:
    """(..., y, x, P) summed to (..., field, P)."""
    members = scene.fields[..., None] == np.unique(scene.fields)
    return np.einsum("...yxp,yxf->...fp", values, members)


def slopes(scene: Dated) -> np.ndarray:
    years = scene.years - scene.years.mean()
    return years / (years @ years)


def ours(scene: Dated, seed: int, known: str) -> list[Estimate]:
    """The labels are of random pixels, each on a random date."""
    given, rng = {"library": scene.library}, np.random.default_rng(seed)
    if known == "plots":
        labels = np.full(scene.abundance.shape, np.nan)
        seen = np.argwhere((scene.stack < scene.stack.quantile(0.9).item() * 2).all("band").values)
        plots = tuple(rng.permutation(seen)[:PLOTS].T)
        labels[plots] = scene.abundance[plots]
        coords = {"time": scene.stack.time, "endmember": list(NAMES)}
        given["labels"] = xr.DataArray(labels, coords, ("time", "y", "x", "endmember"))
    net = idn.IDNet(seed=seed).fit(scene.stack, **given)
    found = xr.merge(
        [net.series(scene.stack), net.series(scene.stack, scene.fields)], compat="override"
    )
    ends = "", "_lower", "_upper"
    return [[found[name + end].values for end in ends] for name in ("abundance", "area", "trend")]


def least_squares(scene: Dated) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel on each date by itself, with the variance that its residual implies."""
    spectra = scene.library.groupby("material").mean().sel(material=list(NAMES)).values.T
    mean, variance = np.full((2, *scene.abundance.shape), np.nan)
    spread = np.linalg.inv(spectra.T @ spectra).diagonal() / np.subtract(*spectra.shape)
    for at in map(tuple, np.argwhere(np.isfinite(scene.stack.values).all(-1))):
        weights, residual = nnls(spectra, scene.stack.values[at])
        mean[at], variance[at] = weights / weights.sum(), spread * (residual / weights.sum()) ** 2
    return mean, variance


def date_by_date(scene: Dated) -> list[Estimate]:
    """A hidden pixel takes its field's mean on that date, or else its own last value."""
    mean, variance = least_squares(scene)
    seen = np.isfinite(mean)
    with np.errstate(invalid="ignore"):
        usual = by_field(scene, np.nan_to_num(mean)) / by_field(scene, seen * 1.0)
    filled = (
        pd.DataFrame(x.reshape(len(x), -1)).ffill().bfill().values.reshape(x.shape)
        for x in (np.where(seen, mean, usual[:, scene.fields]), variance)
    )
    return summed(scene, *filled)


def kalman(scene: Dated) -> list[Estimate]:
    """A random walk for each of those fractions, with its two variances by maximum likelihood."""
    readings, steps = least_squares(scene)[0], np.diff(scene.years, prepend=scene.years[0])

    def forward(logs: np.ndarray) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
        walk, noise = np.exp(logs).reshape(2, -1)
        mean, variance, loss, states = np.full(readings.shape[1:], 0.25), 1.0, 0.0, []
        for reading, step in zip(readings, steps, strict=True):
            variance, seen = variance + step * walk, np.isfinite(reading)
            surprise, total = np.nan_to_num(reading - mean), variance + noise
            loss += (seen * (surprise**2 / total + np.log(total))).mean()
            mean, variance = (
                mean + variance / total * surprise,
                variance * (1 - seen * variance / total),
            )
            states.append((mean, variance))
        return loss, states

    logs = minimize(lambda x: forward(x)[0], np.full(2 * len(NAMES), -5.0), method="L-BFGS-B").x
    mean, variance = map(np.array, zip(*forward(logs)[1], strict=True))
    for t in reversed(range(len(steps) - 1)):
        ahead = variance[t] + steps[t + 1] * np.exp(logs[: len(NAMES)])
        gain = variance[t] / ahead
        mean[t] += gain * (mean[t + 1] - mean[t])
        variance[t] += gain**2 * (variance[t + 1] - ahead)
    return summed(scene, mean, variance)


def summed(scene: Dated, mean: np.ndarray, variance: np.ndarray) -> list[Estimate]:
    """Pixels count as independent. A trend's error comes from the scatter about its line."""
    area, weights = by_field(scene, mean), slopes(scene)
    trend = np.tensordot(weights, area, 1)
    scatter = area - area.mean(0) - np.multiply.outer(scene.years - scene.years.mean(), trend)
    of_trend = (scatter**2).sum(0) / (len(area) - 2) * (weights @ weights)
    pairs = (mean, variance), (area, by_field(scene, variance)), (trend, of_trend)
    return [(x, x - REACH * v**0.5, x + REACH * v**0.5) for x, v in pairs]


def scores(scene: Dated, found: list[Estimate]) -> list[float]:
    """The error and the coverage of the fractions, the areas and the trends, as shares."""
    area = by_field(scene, scene.abundance)
    truths = scene.abundance, area, np.tensordot(slopes(scene), area, 1)
    units, row = (1, dated_scene.FIELD**2, dated_scene.FIELD**2), []
    for (mean, lower, upper), truth, unit in zip(found, truths, units, strict=True):
        row += [
            np.nanmean((mean - truth) ** 2) ** 0.5 / unit,
            ((lower <= truth) & (truth <= upper)).mean(),
        ]
    return row


def accuracy(data: Data) -> Rows:
    methods = {
        "`series`, with the library": lambda scene, seed: ours(scene, seed, "library"),
        f"`series`, with {PLOTS} plots too": lambda scene, seed: ours(scene, seed, "plots"),
        "least squares, date by date": lambda scene, _: date_by_date(scene),
        "a Kalman smoother of that": lambda scene, _: kalman(scene),
    }
    scenes = {seed: dated_scene.load(data, seed) for seed in SEEDS}
    for name, method in methods.items():
        rows = np.array([scores(scene, method(scene, seed)) for seed, scene in scenes.items()])
        errors, held = rows[:, ::2].T, rows[:, 1::2].T
        cells = (
            (f"{error.mean():.3f}", f"{x.mean():.2f} ({x.min():.2f}–{x.max():.2f})")
            for error, x in zip(errors, held, strict=True)
        )
        yield [name, *(cell for pair in cells for cell in pair)]


def write_dates(folder: Path, side: int, dates: int) -> list[Path]:
    """GeoTIFFs of four materials in 10 bands. Strips are cleared in turn, and others clouded."""
    scene, rng = (
        idn.simulate.scene(shape=(50, 50), n_endmembers=4, bands=10),
        np.random.default_rng(0),
    )
    abundance = np.tile(scene.abundance.values, (side // 50, side // 50, 1))
    paths = []
    for t, day in enumerate(pd.date_range("2015-01-01", periods=dates, freq="MS")):
        strip = slice(side * t // (4 * dates), side * (t + 1) // (4 * dates))
        abundance[strip] = np.roll(abundance[strip], 1, -1)
        cube = abundance @ scene.spectra.values * (1 + 0.03 * rng.normal() * np.linspace(1, 0, 10))
        cube += rng.normal(0, 0.005, cube.shape)
        cube[:, (left := rng.integers(side)) : left + side // 10] = np.nan
        grid = {"y": 5.8e6 - 30.0 * np.arange(side), "x": 4e5 + 30.0 * np.arange(side)}
        image = xr.DataArray(cube.astype("f4"), grid, ("y", "x", "band")).transpose("band", ...)
        paths.append(folder / f"scene_{day:%Y-%m-%d}.tif")
        image.rio.write_crs(32633).rio.to_raster(paths[-1])
    return paths


def costs(_: Data) -> Rows:
    """Whole commands, which apply a saved model."""
    import rioxarray  # noqa: F401

    for side, dates in (300, 12), (300, 120), (1000, 24):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            paths, model = write_dates(folder, side, dates), folder / "fit/model.safetensors"
            unmix(paths[0], model.parent, ["-p", "4"])
            runs = [command("series", *paths, "-o", folder / "series", "--model", model)]
            if dates == 24:
                runs.append(command("unmix", *paths, "-o", folder / "each", "--model", model))
                runs.append(command("series", *paths, "-o", folder / "fitted", "-p", "4"))
        names = "`idnet series`", "`idnet unmix` of each date", "`idnet series`, with its fit"
        for name, cost in zip(names, runs, strict=False):
            yield [name, f"{side**2:,}", str(dates), f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"]


if __name__ == "__main__":
    tables = {"accuracy": accuracy, "costs": costs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(tables))
    parser.add_argument("--data", type=Path, help="a folder of files already fetched")
    options = parser.parse_args()
    for name in options.tables or tables:
        for row in tables[name](Data(options.data) if options.data else Data(CACHE, download=True)):
            print("|", " | ".join(row), "|", flush=True)
