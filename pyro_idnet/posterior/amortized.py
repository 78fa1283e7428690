"""Each pixel given the scene, from the guide."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..inference.intervals import beta_quantiles
from ..inference.moments import batch_size, guide_moments
from ..parts import Parts
from ..parts.sites import Values
from ..program import traces
from ..program.guides import guide_for
from ..thresholds import MIN_OWN_ERROR
from .base import Estimate, Posterior, closed
from .scene import SceneErrors

SPARE_DRAWS = 128  # enough for even one draw to have a rank among them, or for a correlation


class Amortized(Posterior):
    def sample(self, data: Tensor, valid: Tensor, scene: Values, draws: int) -> Tensor:
        """Each pixel is drawn at the scene's modes, tied to its neighbours, and moved by θ."""
        parts, shared, found = self.parts, self.shared(valid.shape[1]), []
        fields = parts.spatial_prior.fields(valid, (draws, parts.n_endmembers)) if shared else None
        room = max(1, traces.BATCH_VALUES // ((draws + SPARE_DRAWS) * parts.n_endmembers**2))
        for rows in torch.arange(len(data)).split(room):
            a = self.alone(data[rows], draws + SPARE_DRAWS)
            if fields is not None:
                tied = _tied(a, fields[rows].to(a), shared)
                a = _nearest(tied[:draws], a) if parts.has_zeros else with_marginals(tied, a)
            found.append(moved_by(parts, data[rows], a[:draws], scene))
        return torch.cat(found, 1)

    def alone(self, data: Tensor, draws: int) -> Tensor:
        """(draws, N, P) of each pixel by itself, at the scene's modes.

        The encoder learns each abundance's mean and variance better than a whole density. So those
        give the Beta marginals, and the density says how the materials trade. No Beta has zeros.
        """
        if self.parts.has_zeros:
            batches = data.split(traces.batch_size(self.parts, draws))
            return torch.cat([guide_for(self.parts).abundances(y, draws) for y in batches], 1)
        mean, variance, _ = guide_moments(self.parts, data)
        of_scene = SceneErrors(self.parts).variance(data, mean)
        # The scene's draws will multiply these, and so bring the rest of the variance.
        own = (variance - of_scene).maximum(MIN_OWN_ERROR * variance) / (1 + of_scene / mean**2)
        a = guide_for(self.parts).abundances(data, draws)
        levels = (torch.arange(draws).to(a)[:, None, None] + torch.rand_like(a)) / draws
        return with_marginals(a, beta_quantiles(mean, own.nan_to_num(), levels))

    def estimate(self, data: Tensor, valid: Tensor | None = None) -> Estimate:
        mean, variance, share = guide_moments(self.parts, data)
        none, no = torch.zeros_like(mean), torch.zeros_like(share, dtype=torch.bool)
        possible = variance.minimum(mean * (1 - mean))
        faces = none[:, :0]
        if self.parts.has_zeros:
            with torch.no_grad():
                batches = data.split(batch_size(self.parts))
                faces = torch.cat([guide_for(self.parts).faces(some) for some in batches])
        return Estimate(mean, possible, possible, none, mean, mean, variance, share, no, ~no, faces)

    def covariance(self, data: Tensor, estimate: Estimate) -> Tensor:
        """The pixel's own draws say how its materials trade, and the scene adds its directions."""
        loadings = SceneErrors(self.parts).loadings(data, estimate.guess).transpose(0, 1)
        variance, of_scene = estimate.guess_variance, loadings.mT @ loadings
        own = (variance - of_scene.diagonal(0, -2, -1)).maximum(MIN_OWN_ERROR * variance)
        step = max(1, traces.BATCH_VALUES // (SPARE_DRAWS * self.parts.n_endmembers**2))
        a = torch.cat([self.trades(some) for some in data.split(step)], 1).transpose(0, 1)
        a = normalize(a - a.mean(1, keepdim=True), dim=1) * own.sqrt()[:, None]
        return closed(closed(a.mT @ a, own) + of_scene, estimate.variance)

    def trades(self, data: Tensor) -> Tensor:
        """Draws that are correlated as those of `alone` are, whatever their marginals."""
        return guide_for(self.parts).abundances(data, SPARE_DRAWS)


def moved_by(parts: Parts, data: Tensor, a: Tensor, scene: Values) -> Tensor:
    """(draws, N, P) abundances at the scene's modes, moved as its draws move the encoder's mean."""
    step, found = traces.batch_size(parts, len(a), codes=False), []
    for y, own in zip(data.split(step), a.split(step, 1), strict=True):
        there, here = (m[..., 0, :].clamp(min=1e-12) for m in guide_for(parts).response(y, scene))
        moved = normalize(own * there / here, p=1, dim=-1).clamp(min=1e-30)
        found.append(moved.where(own > 0, 0) if parts.has_zeros else moved)
    return torch.cat(found, 1)


def _normal_scores(a: Tensor) -> Tensor:
    return torch.special.ndtri((a.argsort(0).argsort(0) + 0.5) / len(a))  # type: ignore[no-any-return]


def _nearest(scores: Tensor, a: Tensor) -> Tensor:
    """The draws whose normal scores are nearest to these. A draw's zeros so stay together."""
    step, found = max(1, 4 * traces.BATCH_VALUES // len(a) ** 2), []
    for wanted, own in zip(scores.split(step, 1), a.split(step, 1), strict=True):
        gaps = torch.cdist(wanted.transpose(0, 1), _normal_scores(own).transpose(0, 1))
        found.append(own.take_along_dim(gaps.argmin(-1).T[..., None], 0))
    return torch.cat(found, 1)


def _tied(a: Tensor, fields: Tensor, shared: float) -> Tensor:
    """The draws' normal scores. The first of them follow (N, ·, P) fields, by a Gaussian copula."""
    draws, n, scores = len(a), fields.shape[1], _normal_scores(a)
    _, sizes, axes = torch.linalg.svd(scores.transpose(0, 1), full_matrices=False)
    trades = axes.mT * sizes[:, None] @ axes / draws**0.5  # the root of their correlation
    # A skewed share follows its score loosely, and needs a closer tie to share as much variance.
    share = (shared * a.var(0) / (a * scores).mean(0) ** 2).nan_to_num().clamp(max=1)
    scores[:n] = (1 - share).sqrt() * scores[:n] + share.sqrt() * (fields @ trades).transpose(0, 1)
    return scores


def with_marginals(like: Tensor, marginals: Tensor, rounds: int = 12) -> Tensor:
    """(draws, N, P) on the simplex, ranked about as `like` is (Iman and Conover 1982)."""
    ranked = marginals.movedim(0, -1).sort().values.clamp(min=1e-30)
    like = like.movedim(0, -1).contiguous()
    for _ in range(rounds):
        like = like.scatter(-1, like.argsort(), ranked)
        like /= like.sum(1, keepdim=True)
    return like.movedim(-1, 0)
