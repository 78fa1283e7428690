"""The posterior of what the scene shares, as independent directions that are each one sd long."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..inference.moments import batch_size
from ..parts import Parts
from ..parts.gap import apparent
from ..parts.sites import Values, conditioned
from ..program.guides import guide_for
from ..program.guides.scene import one_sd_each, pure_moves

PIXEL_ERRORS, REGION_ERRORS = 8, 16  # directions; a sum follows them in a sample, and affords more


def mean_spectra(parts: Parts, scene: Values) -> Tensor:
    """(..., P, L) each material's mean spectrum, at these values of the scene's sites."""
    own = parts.typical() | {name: scene[name] for name in parts.sites if name in scene}
    return parts.spectra(own) + conditioned(scene, parts.shared_error)  # type: ignore[no-any-return]


@torch.no_grad()
def spectra_sd(parts: Parts, weights: Tensor) -> Tensor:
    """(K, L) the sd of the draws of these (K, P) blends of the mean spectra."""
    moves = mean_spectra(parts, one_sd_each(parts)) - parts.spectra(parts.typical())
    variance = (weights @ moves.reshape(-1, parts.n_endmembers, parts.bands)).square().sum(0)
    for unknown in parts.sites.values():
        if unknown in parts.spectra_sites() and unknown.sd is not None:
            variance = variance + weights**2 @ unknown.sd.expand(weights.shape[1], parts.bands) ** 2
    return variance.sqrt()


class SceneErrors:
    """The directions that move the abundances most, with the rest mixed in among them."""

    @torch.no_grad()
    def __init__(self, parts: Parts, most: int = PIXEL_ERRORS) -> None:
        self.parts = parts
        self.moves = moves = pure_moves(parts)
        if len(self.moves) <= most:
            return
        ranked = moves.flatten(1)
        generator = torch.Generator().manual_seed(0)
        coin = torch.randint(2, (most, len(ranked) - most), generator=generator)
        rest = (2 * coin - 1).to(ranked) @ ranked[most:] / most**0.5
        self.moves = (ranked[:most] + rest).unflatten(1, moves.shape[1:])

    @torch.no_grad()
    def variance(self, data: Tensor, mean: Tensor) -> Tensor:
        """(N, P) of the encoder's mean, along all the directions."""
        batches = zip(*(x.split(batch_size(self.parts)) for x in (data, mean)), strict=True)
        return torch.cat([self.loadings(*batch).square().sum(0) for batch in batches])

    def loadings(self, data: Tensor, mean: Tensor) -> Tensor:
        """(R, N, P) how the encoder's mean follows each. A direction costs it a pass."""
        parts, guide = self.parts, guide_for(self.parts)
        moves = self._by_group(data) if parts.has_groups else self.moves
        moved = [guide.moments(data, move)[0] for move in moves]
        if parts.brightness.on:
            for step in parts.brightness.sd * torch.eye(parts.n_endmembers).to(mean):
                moved.append(
                    mean + (apparent(mean, step.exp()) - apparent(mean, (-step).exp())) / 2
                )
        return torch.stack([mean, *moved])[1:] - mean

    def _by_group(self, data: Tensor) -> Iterator[Tensor]:
        """(N, P, L) along every direction, since each moves the groups in its own way."""
        scenes, covariates = one_sd_each(self.parts), self.parts.covariates.split(data)[1]
        for values in zip(*scenes.values(), strict=True):
            scene = {name: x[0, 0] for name, x in zip(scenes, values, strict=True)}
            yield self.parts.displacement(scene | covariates)
