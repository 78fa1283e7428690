"""The joint posterior of all the scene-wide sites, by Laplace's method.

A batch tells too little of them for SVI to find their mode exactly, or how they trade against each
other and the pixels' latents. Newton's steps over the whole sample do both.
"""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import TrainingError
from ..parts import Parts, Unknown
from ..parts.unknown import centre, split
from ..program import traces
from ..seeding import seeded
from ..thresholds import MIN_GAIN, TRIAL_PIXELS
from .curvature import Curvature, Layout, prior_curvature
from .dense import DenseCurvature, tied_curvature
from .scores import Scores, follow_hierarchy, log_prior, scores, unflatten

STEPS, LAST_STEPS = 20, 5  # the last ones are taken once the sites count as converged
NEGLIGIBLE = 0.1  # of the tolerance; with less left to gain, those are not worth taking
DRAWS, MOST_DRAWS = 8, 32  # for each pixel; a sample that fits in one batch gets more


class Point(NamedTuple):
    flat: Tensor  # (D,) the sites, on the real line
    height: float  # their log posterior
    slope: Tensor
    curvature: Curvature


class Laplace:
    """`climb` moves these sites to their mode, and `spread` gives the guide their covariance."""

    def __init__(
        self, parts: Parts, pixels: Tensor, unknowns: Iterable[Unknown], tiles: Tensor | None = None
    ) -> None:
        """Neighbours are alike, and so tell less than their number suggests.

        Unless the likelihood is tempered already, it is by what the pixels of each tile repeat.
        """
        self.parts, self.pixels = parts, pixels[: max(parts.effective_pixels, TRIAL_PIXELS)]
        self.weight = min(parts.effective_pixels / len(self.pixels), 1.0)
        is_tempered = parts.effective_pixels < len(pixels)
        self.unknowns, self.tiles = list(unknowns), None if is_tempered else tiles
        self.moving = [u for u in self.unknowns if u.free.requires_grad and not u.held]
        self.is_smooth = not len(parts.endmembers.origin)  # codes make the slopes far noisier
        room = self.is_smooth * traces.batch_size(parts, DRAWS)
        self.draws = min(DRAWS * max(room // len(pixels), 1), MOST_DRAWS)
        self.seed = int(torch.randint(2**62, ()))
        self.converged = not self.moving
        self.last: Point | None = None

    def climb(self, most: int) -> bool:
        """By at most so many steps. Gives whether the sites moved far enough to show in a pixel."""
        if not self.moving:
            return False
        follow_hierarchy(self.parts, self.pixels[:1])
        layout = Layout(self.parts, self.moving)
        here = first = self._start(layout)
        size = self.weight * len(self.pixels)
        # Twice the gain that may be left. A draw from the posterior is as far from its mode.
        tolerance = max(layout.joint.shape[1], 2 * MIN_GAIN * size)
        # Too small a simplex has steep faces, so little seems left long before the mode.
        last_steps = LAST_STEPS if self.is_smooth else 0
        secants: list[tuple[Tensor, Tensor]] = []
        reach = 1.0  # in sds of what one pixel tells
        for remaining in reversed(range(min(most, STEPS) + 1)):
            step = _quasi_newton(here, secants)
            left = float(step @ here.slope)
            self.converged = left < tolerance
            last_steps -= self.converged
            # After a long way the guide learns anew, and the next climb takes the last steps.
            is_far = here.height - first.height > size / 2
            is_done = is_far or last_steps < 0 or left < NEGLIGIBLE * tolerance
            if not remaining or (self.converged and is_done):
                here = here._replace(flat=here.flat + step * (self.converged and most > 0))
                break
            length = (left / size) ** 0.5
            step = step * min(1, reach / length)
            there = self._visit(layout, here.flat + step)
            if there is None or not _is_better(there, here, tolerance):
                # Noisy slopes can promise a gain that no step finds, however short.
                self.converged |= not self.is_smooth and bool(step @ here.slope < tolerance)
                if self.converged:
                    break
                reach, secants = min(reach, length) / 4, []
                continue
            if length < 1 and step @ (here.slope - there.slope) > 0:
                secants.append((step, here.slope - there.slope))
            here, reach = there, 2 * reach
        _settle(layout, here.flat, self.parts.sites)
        self.last = here
        return is_far

    @torch.no_grad()
    def spread(self) -> None:
        """The sites that are held take part in this, though not in the climb."""
        layout, here = Layout(self.parts, self.unknowns), self.last
        if here is None or len(self.moving) < len(self.unknowns):
            here = self._start(layout)
        loadings, sd = (split(self.unknowns, x.to(self.pixels)) for x in here.curvature.spread())
        for u in self.unknowns:
            u.loadings, u.sd = loadings[u.site].contiguous(), sd[u.site].clone()

    @torch.enable_grad()
    def recentre(self) -> None:
        """Step from the mode towards the centre of the Normal that has the best ELBO.

        Few pixels let a simplex grow far more easily than shrink, so the spectra's mean is beyond
        their mode. The slope that shows this is the mean of those at draws of the Normal.
        """
        parts, repeats = self.parts, 2 * TRIAL_PIXELS // (len(self.pixels) + 1)
        if not repeats or self.last is None or not {*self.moving} & {*parts.spectra_sites()}:
            return
        layout, flat = self.last.curvature.layout, centre(self.moving).detach()
        joint, pixels = layout.joint.to(flat), self.pixels.repeat(repeats, 1)
        loadings = self.last.curvature.spread()[0].to(flat)
        prior = log_prior(parts, self.moving, free := flat.clone().requires_grad_(), pixels[:1])
        of_prior = torch.autograd.grad(prior, free)[0] @ joint
        for count in range(2, LAST_STEPS + 1):  # shorter and shorter steps average the noise out
            found = scores(parts, self.moving, flat, joint, pixels, 2 * DRAWS, loadings)
            pull = self.weight / repeats * sum(batch.halves.mean(0).sum(0) for batch in found)
            step = loadings @ joint @ (pull + of_prior)
            flat = flat + step.clamp(-2, 2) @ loadings / count
        _settle(layout, flat, parts.sites)

    @torch.no_grad()
    def shorten_steps(self) -> None:
        """SVI's step for a user's site came from its prior, however vague. One pixel bounds it."""
        if self.last is None:
            return
        curvature = self.last.curvature
        sds = (curvature.diagonal() / self.parts.effective_pixels).rsqrt()
        for u, sd in zip(self.moving, sds.split(curvature.layout.sizes), strict=True):
            step = u.step.minimum(sd.view_as(u.step).to(u.step))
            u.free.mul_(u.step / step)
            u.step = step

    def _start(self, layout: Layout) -> Point:
        if (point := self._visit(layout, centre(layout.unknowns).detach().double())) is None:
            raise TrainingError(
                "The fit diverged: the scene-wide sites have no finite density. Try a lower "
                "learning_rate, and check the priors of your own parts."
            )
        return point

    @torch.enable_grad()
    def _visit(self, layout: Layout, flat: Tensor) -> Point | None:
        parts = self.parts
        # The guide's closed forms follow the modes. Its encoder is told how far the rest has moved.
        _settle(layout, flat, parts.declared_sites())
        # With the same random numbers at each point, the steps have a point to converge to.
        with seeded(self.seed, parts.device):
            at, joint = flat.to(self.pixels), layout.joint.to(self.pixels)
            found = list(scores(parts, layout.unknowns, at, joint, self.pixels, self.draws))
        try:
            point = self._weighed(layout, flat, found)
            return self._weighed(layout, flat, found) if self._temper(point) else point
        except torch.linalg.LinAlgError:
            return None

    def _temper(self, point: Point) -> bool:
        """Once, at the first point. Gives whether the pixels' weight has changed."""
        tiles, self.tiles = self.tiles, None
        if tiles is None:
            return False
        repeats = point.curvature.design_effect(tiles)
        self.parts.effective_pixels = math.ceil(len(self.pixels) / repeats)
        self.weight = self.parts.effective_pixels / len(self.pixels)
        return self.weight < 1

    @torch.enable_grad()
    def _weighed(self, layout: Layout, flat: Tensor, found: list[Scores]) -> Point:
        parts, unknowns, free = self.parts, layout.unknowns, flat.to(self.pixels).requires_grad_()
        prior = log_prior(parts, unknowns, free, self.pixels[:1])
        slope = torch.autograd.grad(prior, free, create_graph=True, materialize_grads=True)[0]
        pull = self.weight * torch.stack([batch.whole.double().sum(0) for batch in found]).sum(0)
        likelihood = torch.cat([batch.log_likelihood for batch in found]).double().sum()
        # Near the end of its support, a site's pull fades as it moves, which no score shows.
        log_jacobian = unflatten(unknowns, free)[1] + 0 * free.sum()
        fading = (-pull * torch.autograd.grad(log_jacobian, free)[0]).relu()
        matrix, diagonal = prior_curvature(layout, free, slope)
        matrix = matrix + layout.joint.T * fading @ layout.joint
        terms = layout, found, self.weight, matrix, diagonal
        curvature = (
            DenseCurvature(*terms, tied_curvature(layout, free, slope))
            if layout.tied >= 0
            else Curvature(*terms)
        )
        height = (prior + self.weight * likelihood).item()
        return Point(flat, height, slope.detach() + pull, curvature)


def _is_better(there: Point, here: Point, slack: float) -> bool:
    """Heights and slopes are both estimates, so close to the mode they may disagree."""
    left, before = (point.slope @ here.curvature.solve(point.slope) for point in (there, here))
    return there.height > here.height - (slack if left < before else 0)


def _quasi_newton(here: Point, secants: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Where the model is wrong, so is its information. BFGS mends that by the slopes seen."""
    if not secants:
        return here.curvature.solve(here.slope)
    step, change = secants[-1]
    share = step @ here.slope / (step @ change)
    rest = _quasi_newton(here._replace(slope=here.slope - share * change), secants[:-1])
    return rest + (share - change @ rest / (step @ change)) * step


def _settle(layout: Layout, flat: Tensor, names: Container[str]) -> None:
    pieces = split(layout.unknowns, flat)
    for unknown in layout.unknowns:
        if unknown.site in names:
            unknown.free.data.copy_(pieces[unknown.site] / unknown.step)
