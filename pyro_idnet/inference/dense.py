"""The curvature of the scene's log posterior, where the spectra's prior ties their bands together.

The pixels still speak of each band alone, but for the joint directions. The prior needs a full
matrix, and so the sum of the two does.
"""

import torch
from torch import Tensor

from ..thresholds import MAX_JOINT_NUMBERS
from .curvature import Curvature, Layout
from .scores import Scores


class DenseCurvature(Curvature):
    def __init__(
        self,
        layout: Layout,
        found: list[Scores],
        weight: float,
        prior: Tensor,
        diagonal: Tensor,
        tied: Tensor,
    ) -> None:
        """`tied` is the prior's curvature among the numbers of the site `layout.tied`."""
        self.own = layout.span(layout.tied)
        diagonal = diagonal.clone()
        diagonal[self.own] *= 1e-6
        super().__init__(layout, found, weight, prior, diagonal)
        # A change of a banded site is a part along its joint directions, and a rest that is
        # uncorrelated with that part.
        rests, alongs = [], []
        for i, directions in enumerate(layout.directions):
            along, rest = directions.T, directions.new_zeros(len(directions), len(directions))
            if i in layout.banded:
                bands = torch.diag_embed(self.blocks[i].permute(1, 2, 0)).transpose(1, 2)
                pushed = (bands := bands.reshape_as(rest)) @ directions
                along = torch.linalg.solve(directions.T @ pushed, pushed.T)
                rest = bands - pushed @ along
            rests.append(rest + tied if i == layout.tied else rest)
            alongs.append(along)
        self.rest, self.along = torch.block_diag(*rests), torch.block_diag(*alongs)
        others = ~layout.joint[self.own].any(0)
        self.prior = prior * others * others[:, None]
        self.factor = self._factor(self.information + self.noise)

    def _factor(self, information: Tensor) -> Tensor:
        whole = self.rest + self.along.T @ self.precision(information) @ self.along
        return torch.linalg.cholesky(whole)  # type: ignore[no-any-return]

    def solve(self, slope: Tensor) -> Tensor:
        return torch.cholesky_solve(slope[:, None], self.factor)[:, 0]

    def spread(self) -> tuple[Tensor, Tensor]:
        """The joint directions, and the widest others of the spectra, have loadings."""
        factor, joint = self._factor(self.kept_information()), self.layout.joint
        covariance = torch.cholesky_inverse(factor)
        root = torch.linalg.cholesky(joint.T @ covariance @ joint)
        shared = torch.linalg.solve_triangular(root, joint.T @ covariance, upper=False)
        left = (covariance - shared.T @ shared)[self.own, self.own]
        variance, axes = (x[..., -MAX_JOINT_NUMBERS:] for x in torch.linalg.eigh(left))
        smooth = shared.new_zeros(len(variance), len(joint))
        smooth[:, self.own] = (axes * variance.relu().sqrt()).T
        loadings = torch.cat([shared, smooth])
        alone = covariance.diagonal() - loadings.square().sum(0)
        return loadings, alone.maximum(1e-3 / factor.square().sum(1)).sqrt()


def tied_curvature(layout: Layout, free: Tensor, slope: Tensor) -> Tensor:
    """The negative Hessian of the log prior, among the numbers of the site `layout.tied`."""
    own, width = layout.span(layout.tied), layout.unknowns[layout.tied].width.ravel().double()
    identity = torch.eye(len(width)).to(slope)
    matrix = torch.zeros_like(identity).double()
    for first in range(0, len(width) * slope.requires_grad, MAX_JOINT_NUMBERS):
        rows = slice(first, first + MAX_JOINT_NUMBERS)
        matrix[rows] = -torch.autograd.grad(
            slope[own], free, identity[rows], retain_graph=True, is_grads_batched=True
        )[0][:, own]
    matrix = (matrix + matrix.T) / 2 * width * width[:, None]
    if torch.linalg.cholesky_ex(matrix).info:  # a log prior need not be concave
        values, axes = torch.linalg.eigh(matrix)
        matrix = axes * values.clamp(min=1 / len(width)) @ axes.T
    return matrix / width / width[:, None]
