"""The numerical pieces, each against a closed form, quadrature or another library."""

import arviz
import numpy as np
import pytest
import torch
from quick import brief_fit, pixels_of, scene
from scipy import integrate, optimize, stats

from pyro_idnet import traces
from pyro_idnet.diagnostics import LEVELS, coverage, pareto_k
from pyro_idnet.distributions import Dirichlet, WarpedDirichlet
from pyro_idnet.endmembers.bundles import nonnegative_fit
from pyro_idnet.endmembers.simplex import _log_inside
from pyro_idnet.intervals import beta_interval
from pyro_idnet.parts.noise import BandNormal


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("alpha", [[0.2, 0.5, 3.0], [1.0, 1.0], [4000.0, 900.0, 2.0]])
def test_dirichlet_draws_density_and_gradient(alpha):
    gamma = torch.tensor(alpha, requires_grad=True)
    draws = Dirichlet(gamma).rsample((20_000,))
    for share, own in zip(draws.detach().T, alpha, strict=True):
        assert stats.kstest(share, stats.beta(own, sum(alpha) - own).cdf).statistic < 0.015
    point = np.array(alpha) / sum(alpha)
    found = Dirichlet(gamma).log_prob(torch.tensor(point, dtype=torch.float32)).item()
    assert found == pytest.approx(stats.dirichlet(alpha).logpdf(point), abs=2e-3)
    estimate = torch.autograd.grad(draws[:, 0].mean(), gamma)[0]
    exact = torch.autograd.grad(gamma[0] / gamma.sum(), gamma)[0]
    assert (estimate - exact).norm() < 0.06 * exact.norm()


def test_the_warped_density_integrates_to_one_and_matches_its_draws():
    warp = torch.tensor([[2.0, 0.6, -0.6], [-0.4, 2.2, 0.2], [0.3, 0.0, 1.7]])
    q = WarpedDirichlet(torch.tensor([3.0, 1.5, 6.0]), torch.tensor([0.2, 0.3, 0.5]).log(), warp)
    steps = (torch.arange(500) + 0.5) / 500
    first, second = torch.cartesian_prod(steps, steps).T
    points = torch.stack([first, (1 - first) * second, (1 - first) * (1 - second)], -1)
    mass = q.log_prob(points).exp() * (1 - first) / 500**2
    assert mass.sum().item() == pytest.approx(1, abs=2e-3)
    draws = q.sample((50_000,))
    assert torch.allclose(mass @ points, draws.mean(0), atol=2e-3)
    assert torch.allclose(points.T * mass @ points, draws.T @ draws / len(draws), atol=2e-3)


def test_band_noise_is_the_multivariate_normal_that_it_claims():
    sd, stretch = torch.rand(6) + 0.5, torch.tensor([3.0, 1.5])
    axes = torch.linalg.qr(torch.randn(6, 2)).Q.T
    covariance = (torch.eye(6) + axes.T * (stretch**2 - 1) @ axes) * sd * sd[:, None]
    noise = BandNormal(torch.ones(6), sd, axes, stretch)
    draws = noise.sample((40_000,))
    exact = stats.multivariate_normal(np.ones(6), covariance).logpdf(draws[:20])
    assert np.allclose(noise.log_prob(draws[:20]), exact, atol=1e-3)
    assert torch.allclose(draws.T.cov(), covariance, atol=0.15)


@torch.no_grad()
def test_the_conditional_of_the_codes_is_exact_for_linear_mixing():
    """Then log p / q doesn't depend on the codes, and equals the closed form of p(y | a)."""
    cube = scene("variable").cube
    parts, y = brief_fit(cube, illumination=False).parts, pixels_of(cube, 1)
    a = torch.tensor([0.5, 0.3, 0.2])
    p, q = traces.run(parts, y, 8, traces.scene_medians(parts) | {"a": a[None, None]})
    log_p, log_q = traces.log_probs(p), traces.log_probs(q)
    found = log_p["y"] + log_p["z"] - log_q["z"] - log_q["z_noise"]

    slopes = (a[:, None, None] * parts.slopes({})).flatten(0, 1).double()
    whitening = parts.noise.whiten(torch.eye(parts.bands)).double()
    covariance = torch.linalg.inv(whitening @ whitening.T) + slopes.T @ slopes
    exact = stats.multivariate_normal(a @ parts.spectra({}), covariance).logpdf(y[0])
    assert len(slopes) and np.allclose(found, exact, atol=0.05)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_tabled_intervals_are_the_beta_quantiles(level):
    rng = np.random.default_rng(0)
    mean, total = rng.uniform(0.01, 0.99, 500), np.exp(rng.uniform(2, 13, 500))
    exact = stats.beta(mean * total, (1 - mean) * total)
    found = beta_interval(torch.tensor(mean).float(), torch.tensor(exact.var()).float(), level)
    lower, upper = exact.interval(level)
    for end, expected in zip(
        found, (np.minimum(lower, mean), np.maximum(upper, mean)), strict=True
    ):
        assert (np.abs(end.numpy() - expected) < 0.05 * exact.std()).all()


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_the_simplex_evidence_matches_quadrature(alpha):
    mean, covariance = np.array([0.03, 0.1]), np.array([[25.0, -8.0], [-8.0, 16.0]]) * 1e-4
    normal = stats.multivariate_normal(mean, covariance)
    steps = np.linspace(0, 0.5**alpha, 600)  # u = b^α takes the singularity out
    density = normal.pdf(np.stack(np.meshgrid(steps, steps), -1) ** (1 / alpha)) / alpha**2
    exact = np.log(integrate.trapezoid(integrate.trapezoid(density, steps), steps))
    arguments = torch.tensor(mean)[None].float(), torch.tensor(covariance).float()
    assert _log_inside(*arguments, torch.tensor(alpha)).item() == pytest.approx(exact, abs=0.03)


def test_nonnegative_fit_agrees_with_scipy():
    spectra, pixels = torch.rand(4, 12).double(), torch.rand(30, 12).double()
    exact = [optimize.nnls(spectra.T, pixel)[0] for pixel in pixels]
    assert np.allclose(nonnegative_fit(pixels, spectra, 400), exact, atol=1e-5)


@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_pareto_k_agrees_with_arviz(spread):
    log_weights = spread * np.random.default_rng(1).standard_normal(1000)
    if arviz.__version__.startswith("0."):
        expected = arviz.psislw(log_weights)[1]
    else:
        from arviz_stats.base import array_stats

        expected = array_stats.psislw(-log_weights)[1]
    assert pareto_k(torch.tensor(log_weights)) == pytest.approx(float(expected), abs=0.05)


def test_calibration_is_nominal_for_the_true_posterior_and_low_for_a_narrow_one():
    rng = np.random.default_rng(0)
    truth = rng.uniform(size=20_000)
    hits = rng.binomial(30, truth)
    posterior = stats.beta(1 + hits, 31 - hits)
    assert np.allclose(coverage(truth, posterior.mean(), posterior.var()), LEVELS, atol=0.015)
    assert coverage(truth, posterior.mean(), posterior.var() / 4)[LEVELS == 0.9] < 0.65
