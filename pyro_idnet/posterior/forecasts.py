"""The mean and variance of `Survey.forecast`, at a fraction of its cost."""

import torch
from torch import Tensor

from ..parts.discrepancy import Clues, Discrepancy
from ..parts.survey import Survey, summing_to_one


class Forecasts:
    """What the labels have changed of the prior, kept in single precision if that will do."""

    @torch.no_grad()
    def __init__(self, survey: Survey) -> None:
        anchors, identity = Clues(**survey.anchors.values()), torch.eye(survey.loc.shape[1])
        exact, features = survey.forecast(anchors).variance, survey.features(anchors)[0]
        # The share of its prior variance that the labels took off each direction of the weights.
        taken, axes = torch.linalg.eigh(identity.to(exact) - survey.root @ survey.root.mT)
        effect = taken.abs() * ((features @ axes).square() / exact.T[..., None]).mean(1)
        effect, order = effect.sort()
        is_current = len(anchors.signal) > 0  # a model of format 3 keeps its exact answers
        order = order[:, int((effect.cumsum(-1) < 0.02 * is_current).sum(1).min()) :]
        axes, taken = axes.take_along_dim(order[:, None], -1), taken.gather(-1, order)[..., None]
        matrix = survey.whitening @ torch.cat([survey.loc[..., None], axes], -1)
        self.matrix, self.taken = matrix, taken
        if type(survey.discrepancy) is Discrepancy and is_current:
            # The variance is a difference, which rounding spoils if it is far below the prior's.
            fine = self._moments(survey, anchors)[1]
            self.matrix, self.taken = matrix.float(), taken.float()
            rough = self._moments(survey, Clues(*(x.float() for x in anchors)))[1]
            if (rough / fine - 1).abs().mean() > 0.02:
                self.matrix, self.taken = matrix, taken

    def moments(self, survey: Survey, y: Tensor, mean: Tensor, variance: Tensor) -> list[Tensor]:
        """(N, P) each, from the pixels and the encoder's moments."""
        return self._moments(survey, survey.describe(y, mean, variance, self.matrix.dtype))

    def _moments(self, survey: Survey, x: Clues) -> list[Tensor]:
        discrepancy, like = survey.discrepancy, self.matrix
        theta = {name: value.to(like) for name, value in survey.theta.values().items()}
        anchors = Clues(**{name: value.to(like) for name, value in survey.anchors.values().items()})
        (P, U, R), found = like.shape, []
        step = max(64, 2**18 // (P * R + 2 * U))  # to stay in the cache
        doubts = (theta.get("shared", 0) ** 2 * anchors.sd.T[..., None] * like).mT.flatten(0, 1)
        for first in range(0, len(x.mean), step):
            some = x.rows(slice(first, first + step))
            if type(discrepancy) is Discrepancy:  # whose kernel needn't be built for each material
                common, alike = discrepancy._for_all_materials(theta, some, anchors)
                along = (like.mT.flatten(0, 1) @ common.T).view(P, R, -1)
                along.addcmul_((doubts @ alike.T).view(P, R, -1), some.sd.T.contiguous()[:, None])
            else:
                along = like.mT @ discrepancy.kernel(theta, some, anchors).mT
            found.append(torch.cat([along[:, :1], self.taken.mT @ along[:, 1:].square_()], 1))
        f, explained = torch.cat(found, -1).permute(1, 2, 0)
        own = discrepancy.scatter(theta, x) ** 2 + (discrepancy.carried(theta) * x.sd) ** 2
        variance = own + (discrepancy.prior_variance(theta, x) - explained).clamp(min=0)
        return [summing_to_one(discrepancy.mean(theta, x) + f, variance), variance]
