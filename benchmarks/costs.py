"""What a whole command costs, and the loop of least squares that we race."""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

# A child inherits its parent's peak memory, so a small process starts the command and reports.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float | None = None


def unmix(cube: Path, output: Path, flags: list) -> Cost:
    return command("unmix", cube, "-o", output, *flags)


def command(*words: str | Path) -> Cost:
    """The whole command, from the start of Python to its exit."""
    line = [sys.executable, "-m", "pyro_idnet.cli", *words]
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", LAUNCHER, *line]))
    return Cost(time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 976.6))


def nnls_seconds(pixels: np.ndarray, spectra: np.ndarray) -> float:
    """Of a loop over pixels that are already in memory, on one thread."""
    matrix, pixels = np.ascontiguousarray(spectra.T, float), np.ascontiguousarray(pixels, float)
    with threadpool_limits(1):
        start = time.perf_counter()
        for pixel in pixels:
            nnls(matrix, pixel)
        return time.perf_counter() - start
