"""Refined posteriors, the finished guide and the samplers' chart, against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from quick import BRIEF, SHORT, scene
from scipy import stats

import pyro_idnet as idn
from pyro_idnet.posterior import sampling
from pyro_idnet.posterior.chart import Chart
from pyro_idnet.program import traces

SPECTRA = scene(n_endmembers=2, bands=12).spectra.values
PLAIN = {"illumination": False, "library_gap": False, "shared_error": False, "nonlinear": False}
GRID = (np.arange(4000) + 0.5) / 4000


def mixtures(sd, size=200):
    rng = np.random.default_rng(0)
    return rng.dirichlet([2, 2], size) @ SPECTRA + sd * rng.standard_t(4, (size, 12))


def heavy_tailed(**parts):
    parts |= {"prior": idn.parts.DirichletPrior(2.0), "noise": idn.parts.StudentTNoise()}
    return idn.IDNet(**parts, **PLAIN, **BRIEF).fit(mixtures(0.03), library=SPECTRA)


def quadrature(net, pixels, log_factor=0.0):
    """The posterior mean and sd of the first share, and log p(y)."""
    spectra = net.unmix(pixels[:1]).spectra.values
    means, sd = np.c_[GRID, 1 - GRID] @ spectra, net.parts.noise.sd().detach().numpy()
    log_p = stats.t.logpdf(pixels[:, None], 4, means, sd).sum(-1) + stats.beta.logpdf(GRID, 2, 2)
    density = np.exp(log_p + log_factor)
    weights = density / density.sum(1, keepdims=True)
    mean = weights @ GRID
    return mean, np.sqrt(weights @ GRID**2 - mean**2), np.log(density.mean(1))


def assert_exact(result, mean, sd):
    assert np.abs((result.abundance.values[:, 0, 0] - mean) / sd).max() < 0.4
    assert np.allclose(result.abundance_sd.values[:, 0, 0], sd, rtol=0.35)


@pytest.fixture(scope="module")
def net():
    return heavy_tailed()


@pytest.fixture(scope="module")
def spiked():
    return mixtures(0.03)[:12] + 0.8 * np.eye(12)


def test_refining_follows_heavy_tails_that_the_encoder_misses(net, spiked):
    mean, sd, _ = quadrature(net, spiked)
    refined = net.unmix(spiked, refine=True)
    assert_exact(refined, mean, sd)
    assert refined.refined_reliably.all() and "refined_reliably" not in net.unmix(spiked)
    assert np.abs((net.unmix(spiked).abundance.values[:, 0, 0] - mean) / sd).max() > 1


@pytest.mark.usefixtures("seeded")
def test_the_chains_find_the_same_posterior(net, spiked):
    mean, sd, _ = quadrature(net, spiked)
    with torch.no_grad():
        draws = (
            sampling._hamiltonian(net.parts, torch.tensor(spiked).float())
            .flatten(0, 1)[..., 0]
            .numpy()
        )
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.4
    assert np.allclose(draws.std(0), sd, rtol=0.3)


@pytest.mark.usefixtures("seeded")
@torch.no_grad()
def test_the_charts_density_integrates_to_the_evidence(net):
    pixels = mixtures(0.03)[:3]
    data, medians = torch.tensor(pixels).float(), traces.scene_medians(net.parts)
    chart = Chart(net.parts, data, traces.run(net.parts, data, 200, medians)[0])
    free = torch.linspace(-12, 12, 2401)[:, None, None].expand(-1, 3, 1)
    integral = chart.log_density(free, medians).nan_to_num(-1e30).logsumexp(0) + np.log(0.01)
    assert np.allclose(integral, quadrature(net, pixels)[2], atol=0.02)
    inner = free[900:1500]
    assert torch.allclose(chart.locate(chart.unwhiten(inner), inner), inner, atol=1e-2)


class Observing(idn.parts.Mixing):
    def forward(self, a, M):
        pyro.sample("survey", dist.Normal(a[..., :1], 0.02).to_event(1), obs=a.new_full((1,), 0.3))
        return a @ M


class Penalising(idn.parts.Mixing):
    def forward(self, a, M):
        pyro.factor("survey", -0.5 * ((a[..., 0] - 0.3) / 0.02) ** 2)
        return a @ M


@pytest.mark.parametrize("mixing", [Observing, Penalising])
@pytest.mark.statistical
def test_what_a_part_observes_counts_in_the_answers(mixing, tmp_path):
    rng = np.random.default_rng(0)
    pixels = [0.3, 0.7] @ SPECTRA + 0.2 * rng.standard_t(4, (200, 12))
    parts = {"prior": idn.parts.DirichletPrior(2.0), "noise": idn.parts.StudentTNoise()}
    fitted = idn.IDNet(mixing=mixing(), **parts, **PLAIN, **SHORT).fit(pixels, library=SPECTRA)
    fitted.save(tmp_path / "model")
    net = idn.IDNet.load(tmp_path / "model")
    mean, sd, _ = quadrature(net, pixels[:8], stats.norm.logpdf(GRID, 0.3, 0.02))
    assert (quadrature(net, pixels[:8])[1] > 4 * sd).all()
    assert_exact(net.unmix(pixels[:8], refine=True), mean, sd)
    assert net.unmix(pixels).abundance_sd.median() < 2 * sd.mean()
    assert "survey" not in net.posterior(pixels[:2], 5).posterior


def test_pixels_say_whether_chains_refined_them_and_whether_those_agreed(net, spiked, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_GUESS_ERROR", -1e3)
    assert net.unmix(spiked[:2], refine=True).refined_by_chains.all()
    monkeypatch.setattr(
        sampling,
        "_hamiltonian",
        lambda _, y: torch.rand(8, len(y), 2) + 0.01 * torch.rand(6, 8, len(y), 2),
    )
    assert not net.unmix(spiked[:2], refine=True).refined_reliably.any()


def test_smoothing_takes_weight_from_a_heavy_draw():
    log_weights = 3 * torch.randn(1000, 20, generator=torch.Generator().manual_seed(0))
    log_weights[0] = log_weights.amax(0) + 5
    assert (sampling._smoothed(log_weights).softmax(0)[0] < log_weights.softmax(0)[0]).all()


def test_refining_repeats_and_leaves_the_callers_random_state(net, spiked):
    pixels, state = np.vstack([spiked, np.full(12, np.nan)]), torch.get_rng_state()
    first, second = (net.unmix(pixels, refine=True).abundance.values for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert np.isnan(first[-1]).all()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.statistical
def test_the_draws_have_the_moments_that_the_maps_show():
    cube = scene("canopy").cube
    net = idn.IDNet(3, **SHORT).fit(cube)
    result = net.unmix(cube.values[0])
    draws = net.posterior(cube.values[0], 1500, sites=["abundance"], predictive=False).posterior
    draws, (mean, sd) = (
        draws["abundance"].values[0],
        (result[name].values[:, 0] for name in ("abundance", "abundance_sd")),
    )
    wide = sd > 0.02
    assert wide.mean() > 0.3
    assert np.abs((draws.mean(0) - mean) / sd)[wide].max() < 0.25
    assert np.mean(np.abs(draws.std(0) / sd - 1)[wide] < 0.15) > 0.9
