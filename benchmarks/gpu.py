"""Check a CUDA GPU's results against the CPU's, and print both times. It needs no data."""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

import pyro_idnet as idn

KINDS = "linear", "bilinear", "canopy"
MAX_MAP_DIFFERENCE = 2e-3  # of one model on both devices, which differ only in their rounding
# Two fits draw other random numbers, and so differ as two seeds do.
MAX_ERROR_RATIO, MAX_COVERAGE_DIFFERENCE = 1.3, 0.08


class Run(NamedTuple):
    net: idn.IDNet
    result: xr.Dataset
    fit_seconds: float
    unmix_seconds: float
    error: float
    coverage: float


def run(truth: xr.Dataset, device: str, **settings: Any) -> Run:
    start = time.perf_counter()
    net = idn.IDNet(truth.sizes["endmember"], device=device, **settings).fit(truth.cube)
    fitted = time.perf_counter()
    result = net.unmix(truth.cube)
    seconds = fitted - start, time.perf_counter() - fitted
    true = truth.abundance.values
    found = result.isel(endmember=idn.metrics.align(true, result.abundance.values))
    ends = found.abundance_lower.values, found.abundance_upper.values
    error = idn.metrics.nrmse(true, found.abundance.values)
    return Run(net, result, *seconds, error, idn.metrics.coverage(true, *ends, edge=0.005))


def compare(kind: str, side: int, **settings: Any) -> bool:
    """Print a scene's figures, and say whether the devices agree."""
    truth = idn.simulate.scene(kind, shape=(side, side))
    cpu, gpu = (run(truth, device, **settings) for device in ("cpu", "cuda"))
    with tempfile.TemporaryDirectory() as folder:
        gpu.net.save(path := Path(folder) / "model.safetensors")
        again = idn.IDNet.load(path, device="cpu").unmix(truth.cube)
    maps = ["abundance", "abundance_lower", "abundance_upper"]
    difference = np.abs((again[maps] - gpu.result[maps]).to_dataarray().values).max()
    agree = bool(
        difference <= MAX_MAP_DIFFERENCE
        and gpu.error <= MAX_ERROR_RATIO * cpu.error
        and abs(gpu.coverage - cpu.coverage) <= MAX_COVERAGE_DIFFERENCE
    )
    print(f"{kind}: {'ok' if agree else 'MISMATCH'}. One model's maps differ by {difference:.1e}.")
    for name, each in ("cpu", cpu), ("cuda", gpu):
        print(
            f"  {name:4}  fit {each.fit_seconds:6.1f} s  unmix {each.unmix_seconds:6.2f} s  "
            f"error {each.error:.3f}  coverage {each.coverage:.2f}"
        )
    return agree


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="of each scene, in pixels")
    options = parser.parse_args(argv)
    if not torch.cuda.is_available():
        parser.error(
            "torch finds no CUDA GPU. Install a CUDA build of torch on a machine with one."
        )
    failures = sum(not compare(kind, options.side) for kind in KINDS)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
