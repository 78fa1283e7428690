"""Discrete latents and exact zeros, against sums over their states."""

from itertools import product

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from modelers import COVERS, PLAIN, SPECTRA, Covers, Known, departures, moments, pixels, weights
from quick import BRIEF
from scipy.stats import dirichlet

import pyro_idnet as idn
from pyro_idnet.parts import PresencePrior, SparseDirichlet
from pyro_idnet.parts.distributions import Reweighting, WarpedDirichlet
from pyro_idnet.parts.presence import AnyBernoulli
from pyro_idnet.program import traces

Y = pixels(np.random.default_rng(0).dirichlet(np.ones(3), 100), 0.03, np.random.default_rng(1))


def sparse(size, rng, chance=0.6):
    shares = rng.exponential(size=(4 * size, 3)) * (rng.random((4 * size, 3)) < chance)
    shares = shares[shares.any(1)][:size]
    return shares / shares.sum(1, keepdims=True)


def test_the_sparse_dirichlet_is_a_dirichlet_on_its_face(seeded):
    law = SparseDirichlet(torch.tensor([2.0, 0, 0.5, 3]))
    a = law.sample((4000,))
    assert (a[:, 1] == 0).all() and np.allclose(a.mean(0), law.concentration / 5.5, atol=0.02)
    kept = a[:9, [0, 2, 3]].double()
    wanted = dirichlet([2, 0.5, 3]).logpdf((kept / kept.sum(1, keepdim=True)).T)
    np.testing.assert_allclose(law.log_prob(a[:9]), wanted, atol=1e-4)
    assert law.log_prob(torch.full((4,), 0.25)) == -torch.inf


def test_the_coins_are_those_that_are_left_when_no_heads_is_thrown_away(seeded):
    chance = np.array([0.1, 0.5, 0.2])
    law = AnyBernoulli(torch.tensor(chance))
    states = law.enumerate_support()
    assert sorted(states.tolist()) == [list(x) for x in product([0, 1], repeat=3)][1:]
    exact = np.where(states, chance, 1 - chance).prod(1) / (1 - (1 - chance).prod())
    np.testing.assert_allclose(law.log_prob(states).exp(), exact)
    shares = (law.sample((20_000,))[:, None] == states).all(-1).double().mean(0)
    np.testing.assert_allclose(shares, exact, atol=0.02)


def test_a_warped_dirichlet_on_a_face_is_the_one_of_the_materials_present(seeded):
    gamma, centre, kept = torch.tensor([2.0, 9, 4, 1]), torch.randn(4), [0, 2, 3]
    warp = 2 * torch.eye(4)
    warp[0, 2], warp[0, 3], warp[3, 0], warp[3, 2] = 0.3, -0.3, -0.5, 0.5
    brighter = torch.rand(4) + 0.5
    whole = WarpedDirichlet(gamma, centre, warp, torch.tensor([True, False, True, True]))
    part = WarpedDirichlet(gamma[kept], centre[kept], warp[kept][:, kept])
    whole, part = (
        dist.TransformedDistribution(law, Reweighting(w), validate_args=False)
        for law, w in ((whole, brighter), (part, brighter[kept]))
    )
    a = whole.sample((4000,))
    assert (a[:, 1] == 0).all()
    np.testing.assert_allclose(whole.log_prob(a), part.log_prob(a[:, kept]), atol=1e-3)
    np.testing.assert_allclose(a[:, kept].mean(0), part.sample((4000,)).mean(0), atol=0.03)


@torch.no_grad()
def test_a_discrete_latent_is_summed_out_of_the_weights_and_drawn_by_bayes_rule(seeded):
    net = idn.IDNet(prior=Covers(), **PLAIN, **BRIEF).fit(Y, library=SPECTRA)
    a = np.array([0.55, 0.2, 0.25])
    joint = [0.3, 0.7] * np.array([dirichlet(alpha).pdf(a) for alpha in COVERS])
    known = traces.scene_medians(net.parts) | {"a": torch.tensor(a).float().expand(4000, 1, 1, 3)}
    p, q = traces.run(net.parts, torch.tensor(Y[:1]), 4000, known)
    log_p, log_q = traces.log_probs(p), traces.log_probs(q)
    np.testing.assert_allclose(
        log_p["a"] + log_p["cover"] - log_q["cover"], np.log(joint.sum()), 1e-4
    )
    share = p.nodes["cover"]["value"].float().mean()
    assert share == pytest.approx(joint[1] / joint.sum(), abs=0.04)


class Returning(idn.parts.Prior):
    def __init__(self, make):
        super().__init__()
        self.make = make

    def forward(self):
        return self.make()


class Thresholded(dist.Dirichlet):
    def expand(self, batch_shape, _instance=None):
        return Thresholded(self.concentration.expand(*batch_shape, -1))

    def rsample(self, sample_shape=()):
        a = super().rsample(sample_shape)
        return torch.nn.functional.normalize(a * (a > 0.1), 1, -1)


def coins(count):
    return pyro.sample("coins", dist.Bernoulli(torch.full((count,), 0.5)).to_event(1))


def counted():
    return dist.Dirichlet(1 + pyro.sample("n", dist.Poisson(torch.ones(3)).to_event(1)))


REFUSED = {
    "can't be listed": counted,
    "no material at all": lambda: SparseDirichlet(coins(3)),
    "2,048 discrete states": lambda: dist.Dirichlet(1 + coins(11)[..., :3]),
    "hold exact zeros": lambda: Thresholded(torch.ones(3)),
    "not fractions that sum to 1": lambda: dist.Beta(torch.ones(3), 1).to_event(1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_prior_that_cannot_be_honoured_is_refused(message):
    with pytest.raises(idn.InputError, match=message):
        idn.IDNet(prior=Returning(REFUSED[message]), **PLAIN).fit(Y, library=SPECTRA)


def test_too_many_materials_are_refused_before_the_search_and_so_is_another_encoder(monkeypatch):
    with pytest.raises(idn.InputError, match="ListaEncoder never draws"):
        idn.IDNet(prior=PresencePrior(), preset="paper").fit(Y, library=SPECTRA)
    monkeypatch.delattr("pyro_idnet.fitting.problem.draw_sample")
    with pytest.raises(idn.InputError, match="11 materials make 2,047"):
        idn.IDNet(11, prior=PresencePrior()).fit(Y)


@pytest.mark.statistical
def test_presence_is_that_of_the_sum_over_the_sets_of_materials():
    rng = np.random.default_rng(0)
    a, prior = sparse(600, rng), sparse(100_000, rng)
    y = pixels(a, 0.04, rng)
    net = idn.IDNet(prior=PresencePrior(0.6), noise=Known(0.04), **PLAIN).fit(y, library=SPECTRA)
    y[:100, ::2] = np.nan
    y, a = y[:200], a[:200]
    weight = weights(y, prior @ SPECTRA, 0.04)
    for refine in False, True:
        result = net.unmix(y, refine=refine)
        assert abs(result.p_present[:, 0] - weight @ (prior > 0)).mean() < 0.03
    assert (
        idn.metrics.coverage(a, result.abundance_lower[:, 0], result.abundance_upper[:, 0]) > 0.85
    )
    drawn = net.posterior(y.reshape(10, 20, -1), 200).posterior
    assert ((drawn["abundance"] > 0) == drawn["present"]).all()
    assert abs(drawn["present"].mean(("chain", "draw")) - weight @ (prior > 0)).mean() < 0.04
    either = net.regroup({"both": [1, 2]}).unmix(y).p_present.sel(endmember="both")[:, 0]
    assert abs(either - weight @ prior[:, :2].any(1)).mean() < 0.03
    with pytest.raises(idn.InputError, match="would blur the exact zeros"):
        net.unmix(y, spatial=True)


@pytest.mark.statistical
def test_the_chance_of_presence_is_learned_without_a_library():
    rng = np.random.default_rng(0)
    a = sparse(1500, rng, np.array([0.3, 0.5, 0.8]))
    net = idn.IDNet(3, prior=PresencePrior(), device="cpu").fit(y := pixels(a, 0.01, rng))
    order = idn.metrics.align(a, (result := net.unmix(y)).abundance.values[:, 0])
    np.testing.assert_allclose(
        net.parts.prior.presence().detach()[order], [0.3, 0.5, 0.8], atol=0.1
    )
    assert abs(result.p_present.values[:, 0, order] - (a > 0)).mean() < 0.08


@pytest.mark.statistical
def test_a_class_is_mapped_with_its_chances():
    rng = np.random.default_rng(0)
    cover = (rng.random(100_600) < 0.7).astype(int)
    prior = rng.gamma(COVERS[cover])
    prior /= prior.sum(1, keepdims=True)
    y = pixels(prior[:600], 0.08, rng)
    net = idn.IDNet(prior=Covers(), noise=Known(0.08), **PLAIN).fit(y, library=SPECTRA)
    weight = weights(y[:100], prior[600:] @ SPECTRA, 0.08)
    result = net.unmix(y[:100], sites=["cover"], refine=True)
    assert abs(result.p_cover.sel(cover_value=1)[:, 0] - weight @ cover[600:]).mean() < 0.03
    assert departures(result, *moments(weight, prior[600:]))[0] < 0.2
    nuts = net.posterior(y[:8], 150, method="nuts", warmup=60).posterior["cover"]
    assert abs(nuts.mean(("chain", "draw")) - weight[:8] @ cover[600:]).max() < 0.12
