"""The sites that a library brings, each against a closed form or a brute-force sum."""

from itertools import product

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from quick import BRIEF, library_of, pixels_of, scene
from scipy import special, stats

import pyro_idnet as idn
from pyro_idnet.endmembers.gap import smooth_curves
from pyro_idnet.parts.distributions import Dirichlet, NormalMixture, WarpedDirichlet
from pyro_idnet.parts.gap import actual
from pyro_idnet.program import traces
from pyro_idnet.program.blends import draw_blends

TRUTH = scene("canopy")
TILT = np.linspace(0.85, 1.15, 30)
MEMBERS = TRUTH.pixel_spectra.values[0, :4].transpose(1, 0, 2) * TILT
CLASSES = library_of(**dict(zip("abc", MEMBERS, strict=True)))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_mixture_is_torchs_in_density_and_moments():
    centres = torch.randn(2, 5, 3)
    ours = NormalMixture(centres, 0.3)
    theirs = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2, 5)), dist.Normal(centres, 0.3).to_event(1)
    )
    draws = ours.expand((20_000, 2)).sample()
    assert torch.allclose(ours.log_prob(draws[:50]), theirs.log_prob(draws[:50]), atol=1e-3)
    assert torch.allclose(draws.mean(0), theirs.mean, atol=0.03)
    assert torch.allclose(draws.var(0), theirs.variance, rtol=0.05)


def test_reweighted_abundances_have_the_scaled_dirichlets_density():
    alpha, brightness = torch.tensor([2.0, 0.7, 3.0]), torch.tensor([0.5, 1.0, 1.8])
    q = actual(Dirichlet(alpha), brightness)
    a = q.sample((20,))
    # Gamma draws with rates `brightness`, normalised (Dickey 1968).
    exact = Dirichlet(alpha).log_prob(a) + alpha @ brightness.log()
    assert torch.allclose(q.log_prob(a), exact - alpha.sum() * (a @ brightness).log(), atol=1e-3)


def test_the_tiniest_draws_of_the_guide_keep_a_sane_density_and_gradient():
    gamma = torch.tensor([0.015, 0.015, 1e4, 1e4], requires_grad=True)
    warp = 2 * torch.eye(4)
    warp[2, 0], warp[2, 3] = 5e-3, -5e-3  # a tiny share's log moves a large share
    q = WarpedDirichlet(gamma, torch.tensor([0.01, 0.01, 0.49, 0.49]).log(), warp)
    a = q.rsample((2000,))
    log_q = q.log_prob(a)
    assert (log_q + a.log().sum(-1)).min() > -25
    assert torch.autograd.grad(log_q.sum(), gamma)[0].isfinite().all()


def test_smooth_curves_have_the_covariance_of_their_process():
    wavelengths = np.r_[400:1300:10, 1500:2400:10].astype(float)
    curves = smooth_curves(wavelengths)
    exact = np.exp(-0.5 * ((wavelengths[:, None] - wavelengths) / (0.2 * 1990)) ** 2)
    assert np.abs(curves.T @ curves - exact).max() < 0.02


def test_weighted_blends_give_the_evidence_and_the_mean_of_a_sum_over_all_pairs():
    """y = light × Z W + standard noise, for two materials with four blends each."""
    centres, W, sd, light, guess = torch.randn(2, 4, 2), torch.randn(4, 6), 0.3, 1.2, 0.9
    prior = NormalMixture(centres, sd)
    y = light * prior.sample().ravel() @ W + torch.randn(6)
    factor = torch.linalg.cholesky(W @ W.T + torch.eye(4) / guess**2)
    whitened = torch.linalg.solve(factor, W @ y).expand(20_000, 1, 4)
    z, log_q = draw_blends(prior, factor, whitened, torch.tensor(light), torch.tensor(guess))
    log_p = dist.Normal(light * z.flatten(1) @ W, 1).log_prob(y).sum(1) + prior.log_prob(z).sum(1)
    log_w = log_p - log_q.sum(1)

    design = light * W.double().numpy()
    covariance = np.eye(6) + sd**2 * design.T @ design
    pairs = np.array([np.r_[first, second] for first, second in product(*centres.numpy())])
    each = stats.multivariate_normal(cov=covariance).logpdf(y.numpy() - pairs @ design)
    means = pairs + sd**2 * (y.numpy() - pairs @ design) @ np.linalg.inv(covariance) @ design.T
    evidence = special.logsumexp(each) - np.log(16)
    assert log_w.logsumexp(0).item() - np.log(20_000) == pytest.approx(evidence, abs=0.02)
    assert np.allclose(log_w.softmax(0) @ z.flatten(1), special.softmax(each) @ means, atol=0.02)
    assert 1 / log_w.softmax(0).square().sum() > 8_000


@torch.no_grad()
def test_the_gaps_posterior_is_exact():
    """Then log p / q doesn't depend on the gap, and is the density with the gap integrated out."""
    net = idn.IDNet(illumination=False, nonlinear=False, **BRIEF)
    parts, y = net.fit(TRUTH.cube, library=MEMBERS[:, 0]).parts, pixels_of(TRUTH.cube, 1)
    a = torch.tensor([0.5, 0.3, 0.2])
    p, q = traces.run(parts, y, 8, traces.scene_medians(parts) | {"a": a[None, None]})
    log_p, log_q = traces.log_probs(p), traces.log_probs(q)
    found = (
        log_p["y"] - log_q["gap_noise"] + sum(log_p[name] - log_q[name] for name in parts.gap.sites)
    )

    shapes = (parts.gap.sd()[:, None] * parts.gap.shapes).double()
    covariance = shapes.T @ shapes + parts.noise.sd().square().diag()
    exact = stats.multivariate_normal(a @ parts.spectra({}), covariance).logpdf(y[0])
    assert np.allclose(found, exact, atol=0.05)
    whitening = parts.gap_posterior().whiten(torch.eye(30)).double()
    assert np.allclose(whitening.T @ covariance @ whitening, np.eye(30), atol=1e-3)


@pytest.mark.statistical
def test_nuts_agrees_with_importance_sampling_where_there_is_a_gap():
    net = idn.IDNet(nonlinear=False, **BRIEF | {"final_steps": 200})
    pixels = net.fit(TRUTH.cube, library=MEMBERS[:2, 0]).simulate(40)
    y = pixels.y[np.argsort(np.abs(pixels.abundance.values[:, 0] - 0.5))[:3]]
    with torch.no_grad():
        p, q = traces.run(net.parts, torch.tensor(y.values), 4000, traces.scene_medians(net.parts))
    weights, a = traces.log_weights(p, q).softmax(0), traces.values(p)["a"][..., 0, 0]
    mean = (weights * a).sum(0)
    sd = (weights * (a - mean) ** 2).sum(0).sqrt().numpy()
    exact = net.compare_with_nuts(y, 130, warmup=30).nuts[..., 0]
    assert (np.abs(exact.mean("draw") - mean.numpy()) < 0.5 * sd).all()
    assert np.allclose(exact.std("draw"), sd, rtol=0.4)


class Amplified(idn.parts.Mixing):
    """With sites whose names a library's could have clashed with."""

    def forward(self, a, M):
        with idn.scene_wide():
            offset = pyro.sample("offset", dist.Normal(torch.zeros(1), 0.01).to_event(1))
        return a @ M * pyro.sample("gain", dist.LogNormal(torch.zeros(1), 0.1).to_event(1)) + offset


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mixing": Amplified()},
        {"noise": idn.parts.StudentTNoise(), "prior": idn.parts.LogisticNormalPrior()},
        {"endmembers": idn.parts.NeuralEndmembers()},
        {"preset": "paper"},
        {"encoder": idn.parts.ListaEncoder(3)},
    ],
    ids=lambda options: "+".join(options) or "default",
)
def test_every_answer_and_pyros_own_tools_work_with_classes(options, tmp_path):
    net = idn.IDNet(**BRIEF | options).fit(TRUTH.cube, library=CLASSES)
    cube, y = TRUTH.cube[:2, :2], pixels_of(TRUTH.cube, 5)
    result = net.unmix(cube, full=True)
    assert np.isfinite(
        result[["abundance_upper", "reconstruction", "check_p"]].to_dataarray()
    ).all()
    net.save(tmp_path / "model")
    loaded = idn.IDNet.load(tmp_path / "model")
    assert loaded.unmix(cube, full=True).identical(result)
    assert loaded.area(cube).identical(net.area(cube))
    assert np.isfinite(net.log_evidence(cube, 8)).all()
    assert np.isfinite(net.compare_with_nuts(cube[0], 2, warmup=1).nuts).all()

    draws = net.posterior(cube, 5).posterior
    sites = set(poutine.trace(net.model).get_trace(y).stochastic_nodes)
    expected = set() if net.preset == "paper" else {"library_gain", "library_brightness"}
    assert expected <= sites & set(draws)
    elbo = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=2)
    assert np.isfinite(SVI(net.model, net.guide, pyro.optim.Adam({}), elbo).step(y))
    assert (
        Predictive(net.model, guide=net.guide, num_samples=4, parallel=True)(y)["a"].shape[0] == 4
    )
