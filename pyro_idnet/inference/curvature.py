"""The curvature of the scene's log posterior, from the pixels' scores.

A site with a value in each band is too large for a full matrix. So the matrix is full along the
directions that trade against each other, and along the rest each band stands alone.
"""

import torch
from torch import Tensor

from ..parts import Parts, Unknown
from ..parts.grouping import ForEachGroup
from ..parts.sites import conditioned
from ..parts.unknown import centre
from ..thresholds import MAX_DENSE_NUMBERS, MAX_JOINT_NUMBERS
from .scores import Scores, unflatten


class Layout:
    """The sites' D coordinates, and the (D, R) directions among them that are fitted jointly."""

    def __init__(self, parts: Parts, unknowns: list[Unknown]) -> None:
        self.unknowns, self.sizes = unknowns, [u.free.numel() for u in unknowns]
        self.directions = [_directions(parts, u).double() for u in unknowns]
        self.joint = torch.block_diag(*self.directions)
        # A site that has directions left over is (rows, bands), with a small matrix for each band.
        self.banded = {
            i: u.free.shape if u in parts.spectra_sites() else (1, self.sizes[i])
            for i, u in enumerate(unknowns)
            if self.directions[i].shape[1] < self.sizes[i]
        }
        spectra = (i for i in self.banded if unknowns[i] in parts.spectra_sites())
        tied = (i for i in spectra if unknowns[i].ties_bands and self.sizes[i] <= MAX_DENSE_NUMBERS)
        self.tied = next(tied, -1)  # the site whose prior needs `dense.py`

    def span(self, i: int) -> slice:
        return slice(sum(self.sizes[:i]), sum(self.sizes[: i + 1]))

    def bands(self, flat: Tensor) -> dict[int, Tensor]:
        pieces = flat.split(self.sizes, -1)
        return {i: pieces[i].unflatten(-1, tuple(shape)) for i, shape in self.banded.items()}


class Curvature:
    """The variance of the pixels' scores, which is Fisher's information, plus the prior's."""

    def __init__(
        self, layout: Layout, found: list[Scores], weight: float, prior: Tensor, diagonal: Tensor
    ) -> None:
        """`prior` is its curvature along the joint directions, and `diagonal` that of each number.

        A pixel counts for `weight`, which is below 1 where the likelihood is tempered.
        """
        self.layout, self.weight, self.prior = layout, weight, prior
        halves = torch.cat([batch.halves for batch in found], 1).double()
        halves = weight**0.5 * (halves - halves.mean(1, keepdim=True))
        self.scores, noise = halves.mean(0), (halves[0] - halves[1]) / 2
        # The product of two independent estimates has no Monte Carlo noise in its mean.
        product, noise = halves[0].T @ halves[1], noise.T @ noise
        product = (product + product.T) / 2
        root = torch.linalg.cholesky(product + noise + prior)
        whiten = torch.linalg.inv(root)
        information, axes = torch.linalg.eigh(whiten @ product @ whiten.T)
        self.axes, self.noise = root @ axes, (whiten.T @ axes * (noise @ whiten.T @ axes)).sum(0)
        # A curvature below its own standard error is chance.
        self.information = information.maximum(2 * self.noise / halves.shape[1] ** 0.5)

        mean = sum(batch.whole.sum(0) for batch in found) / halves.shape[1]
        self.blocks = {i: torch.diag_embed(x.T) for i, x in layout.bands(diagonal).items()}
        for batch in found:
            for i, x in layout.bands(batch.whole - mean).items():
                x = x.permute(2, 1, 0).to(torch.float64, memory_format=torch.contiguous_format)
                self.blocks[i].baddbmm_(x, x.mT, alpha=weight)

    def design_effect(self, tiles: Tensor) -> float:
        """How many times more the scores' sums over tiles vary than if pixels were independent."""
        labels, tile = tiles.unique(return_inverse=True)
        sums = self.scores.new_zeros(len(labels), self.scores.shape[1])
        sums.index_add_(0, tile, self.scores)
        whiten = torch.linalg.inv(self.axes).T
        alone, together = ((x @ whiten).square().sum() for x in (self.scores, sums))
        return float((together / alone.clamp(min=1e-30)).clamp(min=1))

    def precision(self, information: Tensor) -> Tensor:
        return self.axes * information @ self.axes.T + self.prior

    def diagonal(self) -> Tensor:
        """(D,) the precision of each number, given all the others."""
        joint = self.layout.joint
        diagonal = (joint @ self.precision(self.information) * joint).sum(1)
        for i, piece in self.layout.bands(diagonal).items():
            piece.copy_(self.blocks[i].diagonal(0, 1, 2).T)
        return diagonal

    def solve(self, slope: Tensor) -> Tensor:
        """Newton's step. Monte Carlo noise counts as curvature, and so shortens it."""
        joint = self.layout.joint
        cautious = self.precision(self.information + self.noise)
        step = joint @ torch.linalg.solve(cautious, slope @ joint)
        for i, piece in self.layout.bands(step).items():
            own, inside = self.layout.bands(slope)[i], self._inside(i)
            piece += torch.linalg.solve(self.blocks[i], own.T).T
            piece -= (inside @ (own.flatten() @ inside)).view_as(piece)
        return step

    def kept_information(self) -> Tensor:
        """What is left once the mode's Monte Carlo error is counted."""
        total = (self.information + self.weight * self.noise).clamp(min=1e-30)
        return self.information * (self.information / total)

    def spread(self) -> tuple[Tensor, Tensor]:
        """(R, D) loadings and (D,) sds of the posterior."""
        precision = self.precision(self.kept_information())
        loadings = torch.linalg.inv(torch.linalg.cholesky(precision)) @ self.layout.joint.T
        # The joint sites need no sd of their own, but a low-rank Normal must have a little.
        variance = 1e-3 / self.diagonal()
        for i, piece in self.layout.bands(variance).items():
            alone = torch.linalg.inv(self.blocks[i]).diagonal(0, 1, 2).T
            piece.copy_(
                (alone - self._inside(i).square().sum(1).view_as(alone)).clamp(1e-3 * alone)
            )
        return loadings, variance.sqrt()

    def _inside(self, i: int) -> Tensor:
        """A root of what the bands' own covariance has along the site's joint directions."""
        directions = self.layout.directions[i]
        shaped = directions.unflatten(0, tuple(self.layout.banded[i]))
        pushed = torch.einsum("lpq,qlr->plr", self.blocks[i], shaped).flatten(0, 1)
        return directions @ torch.linalg.inv(torch.linalg.cholesky(directions.T @ pushed)).T


def prior_curvature(layout: Layout, free: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Along the joint directions, and roughly of each number."""
    matrix = torch.zeros_like(layout.joint.T)
    for row, direction in enumerate(layout.joint.T.to(slope) if slope.requires_grad else ()):
        matrix[row] = -torch.autograd.grad(slope @ direction, free, retain_graph=True)[0]
    # A log prior need not be concave, so it counts as at least as curved as one twice as wide.
    diagonal = torch.cat([u.width.ravel() for u in layout.unknowns]).double() ** -2
    matrix, scale = matrix @ layout.joint, (diagonal / 4 @ layout.joint**2).sqrt()
    values, axes = torch.linalg.eigh((matrix + matrix.T) / 2 / scale / scale[:, None])
    axes = scale[:, None] * axes
    return axes * values.clamp(min=1) @ axes.T, diagonal


@torch.no_grad()
def _directions(parts: Parts, unknown: Unknown) -> Tensor:
    """(size, R) orthonormal. Of the noise's sds, and of a huge latent, it is their common level."""
    free = unknown.free
    if unknown in parts.spectra_sites():
        return _trading(parts)
    is_huge = free.numel() > MAX_JOINT_NUMBERS and not isinstance(unknown.prior, ForEachGroup)
    if is_huge or unknown in parts.noise.children():
        return torch.ones_like(free).view(-1, 1) / free.numel() ** 0.5
    return torch.eye(free.numel(), device=free.device)


def _trading(parts: Parts) -> Tensor:
    """The spectra's changes that can pass for other abundances, or for a user's own latents."""
    pure, P = parts.pure_pixels({}).reshape(-1, parts.bands), parts.n_endmembers
    # A corner can slide along each of its edges, which bend as the mixing does.
    own, corners = parts.typical(), torch.eye(P).to(pure)
    near = corners[:, None, None].lerp(corners[:, None], 0.1)
    edges = conditioned(own, parts.mixing, near, parts.spectra(own)).reshape(P, P, -1)
    span = torch.block_diag(*torch.linalg.qr(edges.mT.double()).Q)
    latents = [u for u in parts.autoguide.scene.values() if u.free.numel() <= MAX_JOINT_NUMBERS]
    if not latents:
        return span
    flat = centre(latents)
    nudged = unflatten(latents, (flat + 0.01 * torch.eye(len(flat)).to(flat))[:, None, None])[0]
    changes = (parts.pure_pixels(nudged) - pure).reshape(-1, pure.numel()).nan_to_num(0, 0, 0)
    changes = torch.nn.functional.normalize(changes.double(), dim=1)
    # These are kept apart, since rounding alone would choose the axes of the joint span.
    _, sizes, axes = torch.linalg.svd(changes - changes @ span @ span.T, full_matrices=False)
    return torch.cat([span, axes[sizes > 1e-5].T], 1)
