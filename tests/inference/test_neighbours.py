"""The spatial prior's factor, its posterior, and the errors that neighbours share."""

from itertools import product

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from quick import SHORT, brief_fit, pixels_of, scene

import pyro_idnet as idn
from pyro_idnet.inference.spatial import Field

pytestmark = pytest.mark.usefixtures("seeded")
PRECISION = 3000.0


class Even(idn.parts.SpatialPrior):
    def precision(self, local):
        return torch.full_like(local[..., :1], PRECISION)


def even_prior():
    prior = Even()
    prior.setup(None)
    return prior


def bends(valid):
    """The matrix of a ↦ a − ā, by a loop over pairs. A pixel with no neighbour has a row of 0."""
    places = valid.nonzero().tolist()
    weights = torch.zeros(len(places), len(places))
    for (i, one), (j, other) in product(enumerate(places), repeat=2):
        steps = abs(one[0] - other[0]), abs(one[1] - other[1])
        weights[i, j] = 1 / sum(steps) if max(steps) == 1 else 0
    total = weights.sum(1, keepdim=True)
    return (torch.eye(len(places)) - weights / total.clamp(min=1e-9)) * (total > 0)


def near_the_centre(size):
    a = 1 / 3 + 0.03 * torch.randn(size, 3)
    return a - a.mean(1, keepdim=True) + 1 / 3


def test_the_models_factor_is_the_stated_one_and_needs_a_grid():
    cube = scene().cube
    net, valid = brief_fit(cube, spatial_prior=Even()), torch.rand(5, 6) < 0.6
    y = pixels_of(cube, int(valid.sum()))
    sites = poutine.trace(net.model).get_trace(y, grid=valid).nodes
    a = sites["a"]["value"].reshape(-1, 3)
    wanted = -0.5 * 2 * PRECISION * (bends(valid) @ a).square().sum()
    assert torch.isclose(sites["neighbours"]["fn"].log_factor.sum(), wanted, rtol=1e-4)
    assert "neighbours" not in poutine.trace(net.model).get_trace(y)


@pytest.mark.parametrize("filled", [0.3, 0.8, 1.0])
def test_the_fields_mean_is_that_of_a_dense_solve(filled):
    valid = torch.rand(7, 9) < filled
    mean = near_the_centre(int(valid.sum()))
    variance = (2e-4 + 1e-3 * torch.rand(len(mean), 1)).expand(-1, 3)
    certainty, B = torch.diag(1 / variance.sum(1)), bends(valid)
    wanted = torch.linalg.solve(certainty + PRECISION * B.T @ B, certainty @ mean)
    found, _ = Field(even_prior(), mean, variance, valid).moments()
    assert (wanted - mean).abs().max() > 0.01
    assert torch.allclose(found, wanted, atol=2e-4)


def test_the_fields_variance_and_draws_are_those_of_a_dense_inverse():
    valid, own = torch.ones(13, 13, dtype=torch.bool), 1e-3
    mean, B = near_the_centre(169), bends(valid)
    field = Field(even_prior(), mean, torch.full((169, 3), own / 3), valid)
    covariance = torch.linalg.inv(torch.eye(169) / own + PRECISION * B.T @ B)
    noise = torch.randn(2000, 169, 3) * (own / 2) ** 0.5
    draws, middle = field.draws(mean + noise - noise.mean(-1, keepdim=True)), 84
    assert covariance[middle, middle] < 0.5 * own
    assert torch.isclose(field.moments()[1][middle].sum(), covariance[middle, middle], rtol=0.03)
    centred = draws - field.moments()[0]
    found = (centred[:, middle, None] * centred).sum(-1).mean(0)
    assert (found - covariance[middle]).abs().max() < 0.08 * covariance[middle, middle]


class Restated(idn.parts.SpatialPrior):
    """`Even`'s factor, or a multiple of it, for a field that can't see how it is made."""

    def __init__(self, times):
        super().__init__()
        self.times = times

    def forward(self, a, valid):
        return self.times * even_prior()(a, valid)


def test_the_field_follows_a_factor_of_ones_own():
    valid = torch.ones(9, 9, dtype=torch.bool)
    mean, variance = near_the_centre(81), torch.full((81, 3), 1e-3 / 3)
    priors = even_prior(), Restated(1), Restated(0)
    for prior in priors:
        prior.setup(None)
    stated, same, loose = (Field(prior, mean, variance, valid).moments() for prior in priors)
    assert torch.allclose(same[0], stated[0], atol=2e-4)
    assert torch.allclose(same[1][40], stated[1][40], rtol=0.02)
    assert torch.allclose(loose[0], mean, atol=1e-6) and torch.allclose(loose[1], variance)


def test_smooth_fields_have_the_stated_correlation():
    prior = even_prior()
    prior.persistence.fill_(0.7)
    fields = prior.fields(torch.ones(4, 4, dtype=torch.bool), [40_000]).view(4, 4, -1)
    steps = torch.arange(4)
    wanted = 0.7 ** (steps[:, None] + steps)
    assert torch.allclose((fields[0, 0] * fields).mean(-1), wanted, atol=0.03)
    assert torch.allclose(fields.var(-1), torch.ones(4, 4), atol=0.03)


@torch.no_grad()
def test_the_draws_share_the_error_that_the_models_factor_states():
    """The model's correlation of two neighbours, by weighting the guide's independent draws."""
    truth = scene(n_endmembers=2)
    net = idn.IDNet(2, shared_error=False, **SHORT).fit(truth.cube)
    prior, grid = net.parts.spatial_prior, torch.ones(1, 2, dtype=torch.bool)
    for buffer, value in (prior.weight, 0), (prior.shared, 0.5), (prior.persistence, 0.8):
        buffer.fill_(value)
    y = pixels_of(truth.cube)[np.abs(truth.abundance.values[..., 0] - 0.5).argsort(None)[:2]]
    with pyro.plate("particles", 20_000, dim=-3):
        q = poutine.trace(net.guide).get_trace(y, grid=grid)
        p = poutine.trace(poutine.replay(net.model, q)).get_trace(y, grid=grid)
    weights = p.nodes["shared_errors"]["fn"].log_factor.sum((1, 2)).exp()
    covariance = torch.cov(p.nodes["a"]["value"][:, :, 0, 0].T, aweights=weights)
    stated = covariance[0, 1] / covariance.diag().prod().sqrt()
    drawn = net.posterior(y[None].numpy(), 2000, predictive=False).posterior["abundance"][0, ..., 0]
    assert weights.mean().item() == pytest.approx(1, abs=0.1)
    assert stated.item() == pytest.approx(0.5 * 0.8, abs=0.1)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(0.5 * 0.8, abs=0.08)


@pytest.mark.statistical
def test_shuffling_a_scenes_pixels_takes_away_what_is_learned_about_neighbours():
    cube = scene("canopy", side=32).cube.values
    shuffled = np.random.default_rng(0).permutation(cube.reshape(1024, -1)).reshape(cube.shape)
    smooth, rough = (idn.IDNet(3, **SHORT).fit(x).parts.spatial_prior for x in (cube, shuffled))
    assert smooth.shared > 0.1 > 0.03 > rough.shared
    assert smooth.weight > 8 * rough.weight
