"""Bands that are missing, masked or wild, against the posterior of the bands that are left."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from modelers import PLAIN, SPECTRA, Known, Masked, departures, moments, pixels, weights
from quick import BRIEF
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, poisson

import pyro_idnet as idn
from pyro_idnet.data.blocks import has_data
from pyro_idnet.data.missing import of_incomplete
from pyro_idnet.parts.missing import Seen
from pyro_idnet.parts.noise import BandNormal
from pyro_idnet.program import traces


def with_gaps(y, share, rng):
    return np.where(rng.random(y.shape) < share, np.float32("nan"), y)


def normals(mean):
    """Distributions about `mean`, each with its covariance."""
    sd, axes = torch.linspace(0.5, 2, 6), torch.linalg.qr(torch.randn(6, 2)).Q.T
    stretch = torch.tensor([3.0, 20])
    shared = (axes.T * (stretch**2 - 1).sqrt()) * sd[:, None]
    full = sd.square().diag() + shared @ shared.T
    yield dist.Normal(mean, sd).to_event(1), sd.square().diag()
    yield BandNormal(mean, sd, axes, stretch), full
    yield dist.MultivariateNormal(mean, full), full
    yield dist.LowRankMultivariateNormal(mean, shared, sd**2), full


def test_a_missing_band_is_integrated_out_of_each_kind_of_noise(seeded):
    mean, y, seen = torch.randn(2, 5, 1, 6), torch.randn(5, 1, 6), torch.rand(5, 1, 6) < 0.6
    seen[..., 0] = True

    def exact(covariance, draw, n):
        kept = seen[n, 0]
        law = multivariate_normal(mean[draw, n, 0, kept], covariance[kept][:, kept].double())
        return law.logpdf(y[n, 0, kept])

    for whole, covariance in normals(mean):
        wanted = [[exact(covariance, draw, n) for n in range(5)] for draw in range(2)]
        np.testing.assert_allclose(Seen(whole, seen.float()).log_prob(y)[..., 0], wanted, 1e-3)

    terms = dist.Normal(mean[..., None, :], torch.tensor([[1.0], [3]])).to_event(1)
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2, 5, 1, 2)), terms)
    each = [[exact(sd**2 * torch.eye(6), 0, n) for n in range(5)] for sd in (1, 3)]
    found = Seen(mixture, seen.float()).log_prob(y)[0, :, 0]
    np.testing.assert_allclose(found, logsumexp(each, 0, 0.5), 1e-4)


def test_a_guess_outside_the_support_does_no_harm():
    rate, seen = torch.full((1, 3), 2.0, requires_grad=True), torch.tensor([[1.0, 0, 1]])
    log_p = Seen(dist.Poisson(rate).to_event(1), seen).log_prob(torch.tensor([[1.0, -0.3, 4]]))
    assert log_p.item() == pytest.approx(poisson(2).logpmf([1, 4]).sum())
    assert torch.autograd.grad(log_p, rate)[0].tolist() == [[-0.5, 0, 1]]


@pytest.mark.parametrize("bands", [3, 6, 45])
def test_which_pixels_have_data(bands):
    rng = np.random.default_rng(bands)
    rows = rng.choice([0, 1, np.nan, np.inf], (500, bands + 1), p=[0.05, 0.1, 0.8, 0.05])
    rows[:250] = rng.choice([0, 1, np.nan], (250, bands + 1), p=[0.5, 0.4, 0.1])
    least = max(3, -(-bands // 10))
    wanted = [
        len(kept := [x for x in row[:-1] if np.isfinite(x)]) >= least
        and any(kept)
        and np.isfinite(row[-1])
        for row in rows
    ]
    assert has_data(rows, bands).tolist() == wanted and 0 < sum(wanted) < len(rows)


def test_the_guesses_are_near_the_truth_and_have_its_noise():
    rng = np.random.default_rng(0)
    whole = pixels(rng.dirichlet(np.ones(3), 2000), 0.01, rng)
    y = with_gaps(whole, 0.4, rng)
    gaussian = of_incomplete(y)
    assert len(gaussian.factors) == 2
    np.testing.assert_allclose(gaussian.sd, 0.01, 0.2)
    assert np.median(abs(gaussian.filled(y) - whole)[np.isnan(y)]) < 0.01
    drawn = gaussian.filled(y, rng)
    assert (drawn == y)[np.isfinite(y)].all()
    left = drawn - drawn @ np.linalg.pinv(SPECTRA) @ SPECTRA
    assert left.std() == pytest.approx(0.01 * (13 / 16) ** 0.5, 0.05)


@pytest.fixture(scope="module")
def masked():
    """A brief fit, with wild values where its noise masks them."""
    rng = np.random.default_rng(0)
    y = pixels(rng.dirichlet(np.ones(3), 200), 0.02, rng)
    good = rng.random(y.shape) < 0.7
    good[0], good[1, 2:] = True, False
    net = idn.IDNet(noise=Masked(0.02), device="cpu", illumination=False, **BRIEF)
    wild = np.where(good, y, 9999)
    return net.fit(wild, library=SPECTRA, covariates={"good": good}), y, good


def test_masked_values_count_for_nothing_and_too_few_bands_get_no_answer(masked):
    net, y, good = masked
    first, second = (
        net.unmix(np.where(good, y, other), covariates={"good": good}) for other in (-5, np.nan)
    )
    assert first.equals(second)
    assert first.missing_bands.values.ravel().tolist() == (~good).sum(1).tolist()
    assert np.flatnonzero(first.abundance[:, 0, 0].isnull()).tolist() == [1]
    assert "Pixels with fewer than 3 bands get no answer: 1." in net.notes
    assert any("Too few are left for an answer in 1." in line for line in idn.verdict(first))
    assert float(net.parts.guesses.gaussian[0].max()) < 1
    drawn = net.posterior(y[2:4], 2, covariates={"good": good[2:4]})
    assert (drawn.observed_data["y"].notnull() == good[2:4]).all()


@torch.no_grad()
def test_the_guide_of_the_gap_is_exact_in_a_pixels_own_bands(masked, seeded):
    """Then p / q is the same for every draw of the gap."""
    net, y, good = masked
    data = net._rows(y[2:7], {"good": torch.tensor(good[2:7])})
    known = traces.scene_medians(net.parts) | {"a": torch.full((5, 1, 3), 1 / 3)}
    p, q = traces.run(net.parts, data, 6, known)
    assert p.nodes["library_gain"]["value"].std(0).min() > 0
    assert traces.log_weights(p, q).std(0).max() < 0.02


class Opaque(Known):
    def forward(self, mean):
        return dist.MultivariateStudentT(4.0, mean, self.sd().diag())


def test_a_noise_without_marginals_leaves_out_the_whole_pixel_and_a_robust_one_keeps_outliers():
    rng = np.random.default_rng(0)
    y = pixels(rng.dirichlet(np.ones(3), 200), 0.02, rng)
    y[0, 3], y[1], y[2] = np.nan, rng.random(16), 3 * rng.random(16)
    net = idn.IDNet(noise=Opaque(0.02), **PLAIN, **BRIEF).fit(y, library=SPECTRA)
    assert np.flatnonzero(net.unmix(y).abundance[:, 0, 0].isnull()).tolist() == [0]
    notes = " ".join(net.notes)
    assert "No bands can be left out" in notes and "count only under the noise's heavy" in notes


@pytest.mark.parametrize(("noise", "kept"), [(idn.parts.StudentTNoise(), 200), (Known(0.02), 198)])
def test_outliers_are_trained_on_only_under_heavy_tails(noise, kept, monkeypatch):
    rng = np.random.default_rng(0)
    y = pixels(rng.dirichlet(np.ones(3), 200), 0.02, rng)
    y[:2] = 3 * rng.random((2, 16))

    def counted(self, parts, settings, rows, *_):
        raise StopIteration(len(rows))

    monkeypatch.setattr("pyro_idnet.inference.svi.Trainer.__init__", counted)
    with pytest.raises(StopIteration, match=str(kept)):
        idn.IDNet(noise=noise, **PLAIN).fit(y, library=SPECTRA)


@pytest.mark.statistical
@pytest.mark.parametrize("fitted_share", [0, 0.6])
def test_maps_with_gaps_are_the_posterior_of_the_bands_that_are_left(fitted_share):
    rng = np.random.default_rng(0)
    whole = pixels(rng.dirichlet(np.ones(3), 600), 0.03, rng)
    y, prior = with_gaps(whole, 0.6, rng), rng.dirichlet(np.ones(3), 100_000)
    y = y[np.isfinite(y).sum(1) >= 3][:200]
    net = idn.IDNet(noise=Known(0.03), prior=idn.parts.DirichletPrior(1.0), **PLAIN)
    net.fit(with_gaps(whole, fitted_share, rng), library=SPECTRA)
    exact = moments(weights(y, prior @ SPECTRA, 0.03), prior)
    for refine, most in (False, 0.35), (True, 0.3):  # from some 20 effective draws
        error, ratio = departures(net.unmix(y, refine=refine), *exact)
        assert error < most and abs(np.log(ratio)) < most / 2
    assert 0.01 < (net.unmix(y).check_p < 0.1).mean() < 0.25
