"""What missing bands and exact zeros cost: `python benchmarks/freedom.py [gaps] [presence]`."""

import argparse
import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
import xarray as xr

import pyro_idnet as idn


def seconds(call: Callable[[], object]) -> float:
    begun = time.process_time()
    call()
    return time.process_time() - begun


def scored(truth: np.ndarray, result: xr.Dataset) -> str:
    result = result.isel(endmember=idn.metrics.align(truth, result.abundance.values))
    ends = result.abundance_lower.values, result.abundance_upper.values
    error = np.sqrt(((result.abundance.values - truth) ** 2).mean())
    return f"{error:.3f} / {idn.metrics.coverage(truth, *ends, edge=0.005):.2f}"


def gaps(rng: np.random.Generator) -> Iterator[list[str]]:
    yield ["scene", "every band", "half, at random", "half, in one run", "fitted on gaps", "time"]
    for kind, has_library in ("linear", 0), ("bilinear", 0), ("canopy", 0), ("linear", 1):
        scene = idn.simulate.scene(kind, shape=(64, 64), n_endmembers=4, bands=200)
        cube, truth = scene.cube.values, scene.abundance.values
        scattered = np.where(rng.random(cube.shape) < 0.5, np.float32("nan"), cube)
        in_run = (np.arange(200) - rng.integers(200, size=(64, 64, 1))) % 200 < 100
        known = {"library": scene.spectra.values} if has_library else {}
        net, other = (idn.IDNet(4).fit(x, **known) for x in (cube, scattered))
        cubes = cube, scattered, np.where(in_run, np.float32("nan"), cube)
        scores = [scored(truth, net.unmix(x)) for x in cubes]
        large = [np.tile(x, (4, 4, 1)) for x in (cube, scattered)]
        pairs = [[seconds(lambda x=x, net=net: net.unmix(x)) for x in large] for _ in range(3)]
        ratio = median(gappy / whole for whole, gappy in pairs)
        name = kind + ", with a library" * has_library
        yield [name, *scores, scored(truth, other.unmix(scattered)), f"{ratio:.1f} times"]


def presence(rng: np.random.Generator) -> Iterator[list[str]]:
    yield ["materials", "sets", "fit, s", "pixels a second", "gap to refined", "calibration"]
    for count in 3, 6, 10:
        spectra = idn.simulate.scene(shape=(8, 8), n_endmembers=count, bands=100).spectra.values
        shares = rng.exponential(size=(8192, count)) * (rng.random((8192, count)) < 0.4)
        shares = shares[shares.any(1)][:4096]
        a = shares / shares.sum(1, keepdims=True)
        y = (a @ spectra + rng.normal(0, 0.01, (len(a), 100))).astype("f4")
        net = idn.IDNet(prior=idn.parts.PresencePrior())
        fit = seconds(lambda net=net, y=y, spectra=spectra: net.fit(y, library=spectra))
        speed = len(y) / seconds(lambda net=net, y=y: net.unmix(y))
        chance = net.unmix(y).p_present.values[:, 0]
        gap = abs(net.unmix(y[:60], refine=True).p_present.values[:, 0] - chance[:60]).mean()
        tenths = (10 * chance).astype(int).clip(max=9).ravel()
        miss = abs(np.bincount(tenths, (chance - (a > 0)).ravel())).sum() / a.size
        yield [
            f"{count}",
            f"{2**count - 1:,}",
            f"{fit:.0f}",
            f"{round(speed, -3):,.0f}",
            f"{gap:.3f}",
            f"{miss:.3f}",
        ]


if __name__ == "__main__":
    tables = {"gaps": gaps, "presence": presence}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=" or ".join(tables))
    for name in parser.parse_args().tables or tables:
        for row in tables[name](np.random.default_rng(0)):
            print("|", " | ".join(row), "|", flush=True)
