"""The No-U-Turn Sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017).

A step's time goes to tracing the model, which costs the same for one chain as for several. So each
chain is a generator that asks for slopes, and all are answered at once. Pyro's NUTS would run them
one after another, and reports neither energies nor tree depths.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Density = Callable[[Array], tuple[Array, Array]]  # (chains, D) points to log densities and slopes
Asking = Generator[Array, tuple[float, Array], Any]


class Metric(NamedTuple):
    """The linear map from the sampler's coordinates, which should be about standard normal."""

    scale: Array  # (D,)
    axes: Array  # (D, R) orthonormal
    stretch: Array  # (R,)

    def stretched(self, x: Array) -> Array:
        return x + self.axes @ ((self.stretch - 1) * (x @ self.axes))


class State(NamedTuple):
    x: Array
    log_p: float
    slope: Array
    momentum: Array

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum / 2 - self.log_p)


class Tree(NamedTuple):
    ends: tuple[State, State]  # the one that it grew from, and the far one
    pick: State
    log_weight: float
    momentum: Array  # summed over its states
    stopped: bool


class Chain:
    def __init__(self, x: Array, rng: np.random.Generator, on_draw: Callable[[], object]) -> None:
        self.x, self.rng, self.step, self.on_draw = x, rng, len(x) ** -0.25, on_draw

    def run(self, metric: Metric, length: int, tune: bool, depth: int) -> Asking:
        """Gives each draw's state and statistics. Tuning is by Nesterov's dual averaging."""
        self.metric, log_p, slope = metric, *(yield self.x)
        here, found = State(self.x, log_p, slope, slope), []
        centre, shortfall, mean = math.log(2 * self.step), 0.0, 0.0
        for count in range(1, length + 1):
            here, statistics = yield from self._transition(here, depth)
            found.append((here, statistics))
            self.on_draw()
            if tune:
                shortfall += (0.85 - statistics["acceptance_rate"] - shortfall) / (count + 10)
                self.step = math.exp(centre - count**0.5 / 0.05 * shortfall)
                mean += (math.log(self.step) - mean) * count**-0.75
        self.x, self.step = here.x, math.exp(mean) if tune else self.step
        return found

    def _transition(self, here: State, most: int) -> Asking:
        here = here._replace(momentum=self.rng.standard_normal(len(here.x)))
        self.energy, self.accepted, self.diverged = here.energy, list[float](), False
        tree, depth, sign = Tree((here, here), here, 0.0, here.momentum, False), 0, 1
        while not tree.stopped and depth < most:
            if self.rng.random() < 0.5:
                tree, sign = tree._replace(ends=tree.ends[::-1]), -sign
            new = yield from self._grow(tree.ends[1], sign * self.step, depth)
            depth += 1
            if new.stopped:
                break
            tree = self._joined(tree, new, new.log_weight - tree.log_weight)
        return tree.pick, {
            "lp": tree.pick.log_p,
            "energy": tree.pick.energy,
            "acceptance_rate": np.mean(self.accepted),
            "step_size": self.step,
            "tree_depth": depth,
            "n_steps": len(self.accepted),
            "diverging": self.diverged,
        }

    def _grow(self, start: State, step: float, depth: int) -> Asking:
        if not depth:
            return (yield from self._leap(start, step))
        near = yield from self._grow(start, step, depth - 1)
        if near.stopped:
            return near
        far = yield from self._grow(near.ends[1], step, depth - 1)
        if far.stopped:
            return far
        return self._joined(near, far, -np.logaddexp(0, near.log_weight - far.log_weight))

    def _leap(self, start: State, step: float) -> Asking:
        metric = self.metric
        momentum = start.momentum + step / 2 * metric.stretched(metric.scale * start.slope)
        x = start.x + step * metric.scale * metric.stretched(momentum)
        log_p, slope = yield x
        end = State(x, log_p, slope, momentum + step / 2 * metric.stretched(metric.scale * slope))
        gain = self.energy - end.energy
        gain = gain if math.isfinite(gain) else -math.inf
        self.accepted.append(math.exp(min(gain, 0)))
        self.diverged |= gain < -1000
        return Tree((end, end), end, gain, end.momentum, gain < -1000)

    def _joined(self, near: Tree, far: Tree, log_chance: float) -> Tree:
        """One tree from two, with the checks for a U-turn across the seam that Stan makes too."""
        (first, before), (after, last) = near.ends, far.ends
        spans = [
            (near.momentum + far.momentum, first, last),
            (near.momentum + after.momentum, first, after),
            (far.momentum + before.momentum, before, last),
        ]
        turned = any(total @ end.momentum <= 0 for total, *ends in spans for end in ends)
        pick = far.pick if math.log1p(-self.rng.random()) < log_chance else near.pick
        log_weight = np.logaddexp(near.log_weight, far.log_weight)
        return Tree((first, last), pick, log_weight, spans[0][0], turned)


def sample(
    density: Density,
    first: Array,
    draws: int,
    warmup: int,
    rng: np.random.Generator,
    on_draw: Callable[[], object] = lambda: None,
) -> tuple[Array, dict[str, Array]]:
    """(chains, draws, D) points from (chains, D) first ones, with ArviZ's sample statistics."""
    chains = [Chain(x, own, on_draw) for x, own in zip(first, rng.spawn(len(first)), strict=True)]
    metric = Metric(np.ones(size := first.shape[1]), np.zeros((size, 0)), np.zeros(0))
    # Windows that grow, each of which tunes the metric, and a last one for the step alone.
    lengths = np.diff((warmup * np.array([0, 0.08, 0.2, 0.4, 0.8, 1])).round()).astype(int)
    for number, length in enumerate(lengths):
        if length:
            found = _together(density, [c.run(metric, length, True, 4 + number) for c in chains])
            if number < len(lengths) - 1 and length * len(chains) >= 20:
                metric = _learned([state for run in found for state, _ in run])
    found = _together(density, [chain.run(metric, draws, False, 8) for chain in chains])
    points = np.array([[state.x for state, _ in run] for run in found])
    names = found[0][0][1]
    return points, {name: np.array([[x[name] for _, x in run] for run in found]) for name in names}


def _together(density: Density, runs: list[Asking]) -> list[Any]:
    asked, results = {n: next(run) for n, run in enumerate(runs)}, {}
    while asked:
        with np.errstate(all="ignore"):  # a divergent leap overflows
            answers = zip(list(asked), *density(np.stack(list(asked.values()))), strict=True)
            for n, log_p, slope in answers:
                try:
                    asked[n] = runs[n].send((float(log_p), slope))
                except StopIteration as end:
                    results[n] = end.value
                    del asked[n]
    return [results[n] for n in range(len(runs))]


def _learned(states: list[State]) -> Metric:
    """The map that makes the draws and their slopes equally wide (Seyboldt et al., in nutpie).

    For a normal posterior, that is exact from any few draws.
    """
    x, slope = (np.array([getattr(state, name) for state in states]) for name in ("x", "slope"))
    scale = np.sqrt((x.std(0) + 1e-6) / (slope.std(0) + 1e-6))
    x, slope = ((v - v.mean(0)) / len(v) ** 0.5 for v in (x / scale, slope * scale))
    span = np.linalg.qr(np.vstack([x, slope]).T)[0]
    wide, steep = ((v @ span).T @ (v @ span) + 0.1 * np.eye(span.shape[1]) for v in (x, slope))
    root, inverse = _power(steep, 0.5), _power(steep, -0.5)
    variance, axes = np.linalg.eigh(inverse @ _power(root @ wide @ root, 0.5) @ inverse)
    kept = abs(np.log(variance)) > 1  # the others differ from 1 by chance
    return Metric(scale, span @ axes[:, kept], np.sqrt(variance[kept]))


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * values**exponent @ axes.T
