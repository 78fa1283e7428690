"""The search for a peer's weights, and for the round at which it is stopped."""

from collections.abc import Callable, Iterable
from itertools import islice

from baselines import Estimate

Weights = dict[str, float]
MOST_ROUNDS = 30
PATIENCE = 3  # rounds in a row without a gain
GAIN = 0.003  # the share of the error that counts as one
MOST_MOVES = 4  # of a weight in one sweep


def search(error: Callable[[Weights], float], first: Weights, sweeps: int = 2) -> Weights:
    """Move each weight in turn while that gains, by factors of 10, then of √10, and so on."""
    best, errors = dict(first), {}

    def remembered(weights: Weights) -> float:
        key = tuple(f"{value:.3g}" for value in weights.values())
        if key not in errors:
            errors[key] = error(weights)
        return errors[key]

    for sweep in range(sweeps):
        factor = 10 ** (0.5**sweep)
        for name in first:
            for step in (factor, 1 / factor):
                for _ in range(MOST_MOVES):
                    moved = best | {name: best[name] * step}
                    if not remembered(moved) < (1 - GAIN) * remembered(best):
                        break
                    best = moved
    return best


def best_round(
    rounds: Iterable[Estimate], error: Callable[[Estimate], float]
) -> tuple[float, int, Estimate]:
    """The least error of the rounds, with that round's number and estimate."""
    best, idle = None, 0
    for number, estimate in enumerate(islice(rounds, MOST_ROUNDS), start=1):
        found = error(estimate)
        idle = 0 if best is None or found < (1 - GAIN) * best[0] else idle + 1
        if best is None or found < best[0]:
            best = found, number, Estimate(estimate.abundance, estimate.spectra)
        if idle == PATIENCE:
            break
    return best
