"""A check of a library that needs no truth: unmix members that the model is not shown."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..endmembers import Start
from ..endmembers.library import copies
from ..parts import BlendedEndmembers, Parts
from ..parts.covariates import given
from ..parts.sites import conditioned
from ..program import traces
from ..program.simulation import CLEAN, simulate
from ..thresholds import HELD_OUT_DRAWS, HELD_OUT_FOLDS, HELD_OUT_PIXELS, SUMMARY_DRAWS


class HeldOut(NamedTuple):
    confusion: np.ndarray  # (P, P) mean abundances of each class's pure members; NaN if it has one
    rmse: np.ndarray  # (P,) in mixtures of two classes' members


@torch.no_grad()
def held_out(parts: Parts, start: Start) -> HeldOut:
    """Cross-validate over the members of each class. Empty where none can be held out."""
    P, device = parts.n_endmembers, parts.device
    if not isinstance(parts.endmembers, BlendedEndmembers) or not len(parts.endmembers.origin):
        return HeldOut(np.zeros(0), np.zeros(0))
    classes = [start.members[start.classes == k].to(device) for k in range(P)]
    each = max(2, HELD_OUT_PIXELS // (2 * HELD_OUT_FOLDS * P))
    identity = torch.eye(P, device=device)
    material = torch.arange(P, device=device).repeat(each)
    pure, errors = [], []
    for fold in range(HELD_OUT_FOLDS):
        hidden = [_fold(len(members), fold, device) for members in classes]
        partner = (material + torch.randint_like(material, 1, P)) % P
        share = torch.rand(len(material), 1, device=device)
        a = torch.cat([identity[material], identity[material].lerp(identity[partner], share)])
        M = torch.stack([_picks(m[h], len(a)) for m, h in zip(classes, hidden, strict=True)], 1)
        model = copy.deepcopy(parts)
        model.endmembers.forget(hidden)  # type: ignore[operator]
        estimate = _posterior_moments(model, _observed(parts, a, M), HELD_OUT_DRAWS)[0]
        pure.append(estimate[: len(material)].view(each, P, P))
        errors.append((estimate - a)[len(material) :])
    confusion = torch.cat(pure).mean(0).cpu().numpy()
    confusion[[len(members) == 1 for members in classes]] = np.nan
    return HeldOut(confusion, torch.cat(errors).square().mean(0).sqrt().cpu().numpy())


@torch.no_grad()
def without_their_own(parts: Parts, start: Start, data: Tensor, hidden: np.ndarray) -> np.ndarray:
    """(2, N, P) means and variances of pixels, with these spectra taken out of the library.

    They are NaN where the model's classes aren't blends, and so can't forget a member.
    """
    if not isinstance(parts.endmembers, BlendedEndmembers) or not len(
        parts.endmembers.origin
    ) * len(data):
        return np.full((2, len(data), parts.n_endmembers), np.nan)
    is_hidden, model = torch.tensor(copies(start.members.numpy(), hidden)), copy.deepcopy(parts)
    masks = [is_hidden[start.classes == k].to(parts.device) for k in range(parts.n_endmembers)]
    model.endmembers.forget(masks)  # type: ignore[operator]
    return _posterior_moments(model, data, SUMMARY_DRAWS).cpu().numpy()


def _fold(members: int, fold: int, device: torch.device) -> Tensor:
    """Which members of a class it holds. In a small class, the folds repeat."""
    folds = min(members, HELD_OUT_FOLDS)
    return torch.arange(members, device=device) % folds == fold % folds


def _picks(members: Tensor, size: int) -> Tensor:
    return members[torch.randint(len(members), (size,), device=members.device)]


def _observed(parts: Parts, a: Tensor, M: Tensor) -> Tensor:
    """N pixels of these abundances and spectra, with the image's light, gap and noise."""
    drawn = simulate(parts, 1, len(a), traces.scene_medians(parts))
    mixture = drawn.get("light", 1.0) * conditioned(drawn, parts.mixing, a[:, None], M)
    y = mixture + conditioned(drawn, parts.gap) + drawn["y"] - drawn[CLEAN]
    return parts.covariates.joined(drawn | {"y": y})[0]


def _posterior_moments(parts: Parts, pixels: Tensor, draws: int) -> Tensor:
    """By importance sampling. The encoder has seen every member, so half the draws ignore it."""
    scene, found = traces.scene_medians(parts), []
    for data in pixels.split(max(1, 2048 // draws)):
        y, covariates = parts.split(data)
        own = covariates | parts.autoguide.medians()
        q = given(parts.encoder, own)(y[:, None], parts.spectra(own))
        prior = conditioned(own, parts.prior).expand(q.batch_shape)
        a = torch.cat([source.sample((draws // 2,)) for source in (q, prior)])
        model, guide = map(traces.log_probs, traces.run(parts, data, len(a), scene | {"a": a}))
        guide["a"] = q.log_prob(a).logaddexp(prior.log_prob(a))[..., 0]
        weights = (traces.total(model) - traces.total(guide)).nan_to_num(-torch.inf).softmax(0)
        mean = (weights[..., None] * a[:, :, 0]).sum(0)
        found.append(torch.stack([mean, (weights[..., None] * (a[:, :, 0] - mean) ** 2).sum(0)]))
    return torch.cat(found, 1)
