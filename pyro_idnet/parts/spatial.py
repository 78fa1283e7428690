"""What ties a pixel to its neighbours."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from ..endmembers import Start
from ..thresholds import MIN_SPATIAL_ROOM
from .base import Part

SIDE, CORNER = 1.0, 0.5  # a neighbour's weight


class SpatialPrior(Part):
    """A factor on p(a): each pixel's abundances lie near ā, the mean of its eight neighbours'.

        log factor = −½ (P − 1) precision ‖a − ā‖²

    An even slope costs nothing. To change where maps may bend, override `precision`.
    """

    weight: Tensor  # learned; near 0 in a scene without structure
    shared: Tensor  # the share of a pixel's error variance that is smooth in space
    persistence: Tensor  # that part's correlation from one pixel to the next

    def setup(self, start: Start) -> None:
        for name in "weight", "shared", "persistence":
            self.register_buffer(name, torch.zeros(()))

    def precision(self, local: Tensor) -> Tensor:
        """(..., 1) for the (..., P) abundances about a pixel. Pure patches have less room."""
        return self.weight / ((local * (1 - local)).sum(-1, keepdim=True) + MIN_SPATIAL_ROOM)

    def forward(self, a: Tensor, valid: Tensor) -> Tensor:
        """The (..., rows, columns, 1) log factor of a grid that is 0 where it is not `valid`."""
        around, precision = self.pull(a, valid)
        return -0.5 * (a.shape[-1] - 1) * precision * (a - around).square().sum(-1, keepdim=True)

    def pull(self, a: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """ā and the precision, which is 0 for a pixel without data or without neighbours."""
        count = neighbour_sum(valid[..., None].to(a))
        around = neighbour_sum(a) / count.clamp(min=CORNER)
        return around, self.precision((2 * around + a) / 3) * (count > 0) * valid[..., None]


def neighbour_sum(grid: Tensor) -> Tensor:
    """The weighted sum over each pixel's neighbours, in a (..., rows, columns, channels) grid."""
    kernel = grid.new_tensor([[CORNER, SIDE, CORNER], [SIDE, 0, SIDE], [CORNER, SIDE, CORNER]])
    channels, images = grid.shape[-1], grid.reshape(-1, *grid.shape[-3:]).permute(0, 3, 1, 2)
    sums = conv2d(images, kernel.expand(channels, 1, 3, 3), padding=1, groups=channels)
    return sums.permute(0, 2, 3, 1).reshape(grid.shape)


def on_grid(values: Tensor, valid: Tensor) -> Tensor:
    """(..., N, P) values of the valid pixels, as (..., rows, columns, P) with 0 elsewhere."""
    grid = values.new_zeros(*values.shape[:-2], *valid.shape, values.shape[-1])
    grid[..., valid, :] = values
    return grid
