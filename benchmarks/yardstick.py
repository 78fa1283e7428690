"""Times in yardsticks, a unit that makes machines comparable.

One yardstick is the time of 1,000 steps of Adam on a small autoencoder, on one thread.
"""

from collections.abc import Callable
from statistics import median
from timeit import timeit

import torch
from torch import nn


def yardstick() -> float:
    """Its seconds here and now, as the median of three."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return median(timeit(_new_training(), "gc.enable()", number=1000) for _ in range(3))
    finally:
        torch.set_num_threads(threads)


def in_yardsticks(seconds_of: Callable[[], float]) -> dict[str, float]:
    """A run's seconds, and the same over the mean of a yardstick before it and one after."""
    before, seconds, after = yardstick(), seconds_of(), yardstick()
    return {"seconds": seconds, "yardsticks": 2 * seconds / (before + after)}


def _new_training() -> Callable[[], None]:
    autoencoder = nn.Sequential(nn.Linear(200, 100), nn.ReLU(), nn.Linear(100, 200))
    adam, pixels = torch.optim.Adam(autoencoder.parameters()), torch.rand(64, 200)

    def step() -> None:
        adam.zero_grad()
        torch.square(autoencoder(pixels) - pixels).mean().backward()
        adam.step()

    return step
