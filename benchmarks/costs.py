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
    """The whole command, from the start of Python to its exit."""
    command = [sys.executable, "-m", "pyro_idnet.cli", "unmix", cube, "-o", output, *flags]
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", LAUNCHER, *command]))
    return Cost(time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 976.6))


def nnls_seconds(pixels: np.ndarray, spectra: np.ndarray) -> float:
    """Of a loop over pixels that are already in memory, on one thread."""
    matrix, pixels = np.ascontiguousarray(spectra.T, float), np.ascontiguousarray(pixels, float)
    with threadpool_limits(1):
        start = time.perf_counter()
        for pixel in pixels:
            nnls(matrix, pixel)
        return time.perf_counter() - start
