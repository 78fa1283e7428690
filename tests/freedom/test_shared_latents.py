"""Priors on the spectra and latents by group, against Gaussian posteriors."""

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from modelers import PLACES, PLAIN, SPECTRA, Known, Lines, pixels
from quick import BRIEF
from scipy.stats import norm

import pyro_idnet as idn
from pyro_idnet.parts.grouping import ForEachGroup

COVARIANCE = 0.2**2 * np.exp(-0.5 * ((PLACES[:, None] - PLACES) / 0.2) ** 2) + 1e-5 * np.eye(16)
DRAWS = "chain", "draw"


class Smooth(idn.parts.SpectraPrior):
    def __init__(self, centre=0.3):
        super().__init__()
        self.register_buffer("centre", torch.tensor(centre + np.zeros((3, 16))).float())
        self.register_buffer("covariance", torch.tensor(COVARIANCE).float())

    def forward(self):
        return dist.MultivariateNormal(self.centre, self.covariance).to_event(1)


class Told(idn.parts.Mixing):
    """The abundances are covariates, so that the spectra's posterior is a regression's."""

    def forward(self, a, M, first, second):
        return (0 * a + torch.cat([first, second, 1 - first - second], -1)) @ M


def brief(y, **options):
    return idn.IDNet(3, **PLAIN, **BRIEF, **options).fit(y)


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(0)
    return pixels(rng.dirichlet(np.full(3, 0.5), 200), 0.02, rng)


@pytest.mark.statistical
def test_the_spectra_have_the_posterior_of_gaussian_process_regression():
    rng = np.random.default_rng(0)
    a = rng.dirichlet(np.full(3, 0.5), 400)
    y, given = pixels(a, 0.1, rng), {"first": a[:, 0], "second": a[:, 1]}
    prior = np.kron(np.eye(3), np.linalg.inv(COVARIANCE))
    covariance = np.linalg.inv(prior + np.kron(a.T @ a, np.eye(16)) / 0.1**2)
    mean = covariance @ (prior.sum(1) * 0.3 + (a.T @ y).ravel() / 0.1**2)
    sd = np.sqrt(np.diag(covariance))
    parts = {"spectra_prior": Smooth(), "mixing": Told(), "noise": Known(0.1)}
    net = idn.IDNet(prior=idn.parts.DirichletPrior(1.0), **parts, **PLAIN)
    net.fit(y, library=SPECTRA, covariates=given)
    for how, most in ({}, 0.25), ({"method": "nuts", "warmup": 100, "chains": 2}, 0.35):
        drawn = net.posterior(y, 200, sites=["spectra"], covariates=given, predictive=False, **how)
        spectra = drawn.posterior["spectra"]
        assert np.sqrt(np.mean(((spectra.mean(DRAWS).values.ravel() - mean) / sd) ** 2)) < most
        assert abs(np.log(spectra.std(DRAWS).values.ravel() / sd)).mean() < 0.2


@pytest.mark.parametrize("order", [[2, 0, 1], [1, 0, 2]])
def test_the_materials_take_the_order_of_the_priors_rows(y, order):
    found = brief(y, spectra_prior=Smooth(SPECTRA[order])).unmix(y).spectra
    assert abs(found - SPECTRA[order]).max() < 0.08


class Scaled(idn.parts.SpectraPrior):
    def __init__(self, first):
        super().__init__()
        self.first = first

    def forward(self):
        prior = dist.LogNormal(torch.zeros(1), 3).to_event(1)
        sd = pyro.sample("roughness", prior, infer={"first": self.first})
        return dist.Normal(torch.full((3, 16), 0.3), sd[..., None]).to_event(2)


def test_a_scene_wide_latent_begins_at_its_first_value(y):
    net = idn.IDNet(3, spectra_prior=Scaled(0.17), **PLAIN, **BRIEF | {"epochs": 0}).fit(y)
    assert net.parts.sites["roughness"]().item() == pytest.approx(0.17)
    with pytest.raises(idn.InputError, match="first value of 'roughness'"):
        brief(y, spectra_prior=Scaled(-1))


class Batched(idn.parts.SpectraPrior):
    def forward(self):
        return dist.Normal(torch.zeros(3, 16), 1).to_event(1)


def test_a_prior_of_the_spectra_that_cannot_be_honoured_is_refused(y):
    with pytest.raises(idn.InputError, match=r"whose event is all the \(3, 16\) numbers"):
        brief(y, spectra_prior=Batched())
    with pytest.raises(idn.InputError, match="NeuralEndmembers has no site"):
        brief(y, spectra_prior=Smooth(), endmembers=idn.parts.NeuralEndmembers())


def test_a_group_wide_site_is_independent_draws_that_pixels_pick_from(seeded):
    sd, group = torch.rand(5, 1, 1, 2) + 0.5, torch.tensor([2.0, 0, 2])[:, None, None]
    with pyro.poutine.trace() as tracer, idn.group_wide(group, 3):
        own = pyro.sample("x", dist.Normal(1.0, sd).to_event(1))
    site = tracer.trace.nodes["x"]
    assert isinstance(site["fn"], ForEachGroup)
    assert torch.equal(own[:, :, 0], site["value"][:, 0, 0, [2, 0, 2]])
    exact = norm(1, sd[..., None, :]).logpdf(site["value"]).sum((-2, -1))
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), exact, 1e-5)
    with pytest.raises(idn.InputError, match="in the group 2, and the part has 2"):
        idn.group_wide(group, 2).__enter__()


@pytest.mark.statistical
def test_each_groups_offset_has_the_posterior_of_generalised_least_squares():
    """Far from the faces, the abundances' prior is as good as Gaussian."""
    rng, alpha = np.random.default_rng(0), 4.0
    line, offset = np.repeat([0, 1, 2], [400, 200, 100]), np.array([0.05, -0.04, 0.0])
    a = rng.dirichlet(np.full(3, alpha), len(line))
    y, given = pixels(a, 0.02, rng) + offset[line, None], {"line": line}
    parts = {"mixing": Lines(), "noise": Known(0.02), "prior": idn.parts.DirichletPrior(alpha)}
    net = idn.IDNet(**parts, **PLAIN).fit(y, library=SPECTRA, covariates=given)

    spread = (np.eye(3) - 1 / 3) / 3 / (3 * alpha + 1)
    pull = np.linalg.solve(SPECTRA.T @ spread @ SPECTRA + 0.02**2 * np.eye(16), np.ones(16))
    precision = np.bincount(line, minlength=4) * pull.sum() + 0.05**-2
    mean = np.bincount(line, (y - SPECTRA.mean(0)) @ pull, 4) / precision
    trace = net.posterior(y[:2], 1000, sites=["offset"], covariates={"line": line[:2]})
    drawn = trace.posterior["offset"]
    assert drawn.dims == (*DRAWS, "offset_group")
    assert (abs(drawn.mean(DRAWS) - mean) * precision**0.5).max() < 0.5
    np.testing.assert_allclose(drawn.std(DRAWS), precision**-0.5, 0.3)
    assert az.psens(trace, component="prior")["offset"].argmax() == 3  # the group without pixels

    result = net.unmix(y, covariates=given)
    truth = a[:, None]
    assert idn.metrics.coverage(truth, result.abundance_lower, result.abundance_upper) > 0.85
    unseen = {"line": np.full(100, 3)}
    sums = net.posterior(y[-100:], 300, covariates=unseen).posterior["abundance"].sum("pixel")
    np.testing.assert_allclose(
        net.area(y[-100:], covariates=unseen).area_sd[0], sums.std(DRAWS), 0.3
    )


class Pooled(idn.parts.Mixing):
    def forward(self, a, M, line):
        with idn.scene_wide():
            prior = dist.LogNormal(a.new_full((1,), -6), 3).to_event(1)
            sd = pyro.sample("sd", prior)
        with idn.group_wide(line, 8):
            return pyro.sample("gain", dist.LogNormal(0 * sd, sd).to_event(1)) * (a @ M)


@pytest.mark.statistical
def test_what_unknown_spectra_can_absorb_of_the_groups_keeps_its_hierarchical_prior():
    """No pixel tells the gains' common level, so its sd is the prior's over √8."""
    rng, line = np.random.default_rng(0), np.arange(800) % 8
    gain = np.exp(0.1 * np.tile([-1, 1], 4))
    y = pixels(gain[line, None] * rng.dirichlet(np.full(3, 0.5), 800), 0.01, rng)
    net = idn.IDNet(3, mixing=Pooled(), **PLAIN).fit(y, covariates={"line": line})
    drawn = net.posterior(y[:1], 500, sites=["gain", "sd"], covariates={"line": line[:1]}).posterior
    assert 0.07 < drawn["sd"].median() < 0.15
    assert np.log(drawn["gain"]).mean("gain_group").std() == pytest.approx(0.1 / 8**0.5, 0.5)
