"""Each pixel given the scene, from the guide."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..inference.intervals import beta_quantiles
from ..inference.moments import guide_moments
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
        parts, guide, shared = self.parts, guide_for(self.parts), self.shared(valid.shape[1])
        fields = parts.spatial_prior.fields(valid, (draws, parts.n_endmembers)) if shared else None
        found, step = [], traces.batch_size(parts, draws, codes=False)
        room = max(1, traces.BATCH_VALUES // ((draws + SPARE_DRAWS) * parts.n_endmembers**2))
        for rows in torch.arange(len(data)).split(room):
            a = self.alone(data[rows], draws + SPARE_DRAWS)
            if fields is not None:
                a = with_marginals(_tied(a, fields[rows].to(a), shared), a)
            for y, own in zip(data[rows].split(step), a[:draws].split(step, 1), strict=True):
                there, here = (m[..., 0, :].clamp(min=1e-12) for m in guide.response(y, scene))
                found.append(normalize(own * there / here, p=1, dim=-1).clamp(min=1e-30))
        return torch.cat(found, 1)

    def alone(self, data: Tensor, draws: int) -> Tensor:
        """(draws, N, P) of each pixel by itself, at the scene's modes.

        The encoder learns each abundance's mean and variance better than a whole density. So those
        give the Beta marginals, and the density says how the materials trade.
        """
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
        return Estimate(mean, possible, possible, none, mean, mean, variance, share, no, ~no)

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


def _tied(a: Tensor, fields: Tensor, shared: float) -> Tensor:
    """The draws' normal scores. The first of them follow (N, ·, P) fields, by a Gaussian copula."""
    (draws, n), ranks = (len(a), fields.shape[1]), a.argsort(0).argsort(0)
    scores = torch.special.ndtri((ranks + 0.5) / draws)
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
