"""The discrepancy's maths, against dense Gaussian algebra and brute force."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from pyro_idnet.inference import kriging
from pyro_idnet.parts import Discrepancy
from pyro_idnet.parts.survey import Survey, nearest_fractions
from pyro_idnet.program.labels import label_model

THETA = {"rho": 0.8, "kappa": 0.6, "sigma": 0.04, "bias": 0.05, "exchange": 0.03}
THETA |= {"linear": 0.06, "smooth": 0.07, "shared": 0.9, "length": 1.3, "curve": 0.02}
LABEL_SD = 0.02


def survey_of(pixels):
    torch.manual_seed(0)
    discrepancy = Discrepancy()
    discrepancy.setup(SimpleNamespace(has_library=True))
    survey = Survey(discrepancy)
    survey.theta.hold({name: torch.tensor(x, dtype=torch.float64) for name, x in THETA.items()})
    mean = torch.distributions.Dirichlet(torch.ones(3)).sample((pixels,))
    y = mean @ torch.rand(3, 4) + 0.05 * torch.rand(pixels, 4)
    survey.describe.fit(y, mean)
    return survey, survey.describe(y, mean, 0.005 * torch.rand(pixels, 3))


def prior_by_loops(x, k):
    """The mean of u for material k, the covariance of f, and the variance of the other terms."""
    t, x = SimpleNamespace(**THETA), type(x)(*(values.numpy() for values in x))
    covariance = np.empty((len(x.mean),) * 2)
    for i, j in np.ndindex(covariance.shape):
        r = 3**0.5 * np.linalg.norm(x.place[i] - x.place[j]) / t.length
        s = 3**0.5 * np.linalg.norm(x.shift[i] - x.shift[j]) / 1.5
        covariance[i, j] = (
            t.bias**2
            + t.exchange**2 * x.shift[i] @ x.shift[j]
            + t.curve**2 * (1 + s) * np.exp(-s)
            + t.linear**2 * x.components[i] @ x.components[j]
            + (t.smooth**2 + t.shared**2 * x.sd[i, k] * x.sd[j, k]) * (1 + r) * np.exp(-r)
        )
    mean = x.typical[:, k] + t.rho * (x.mean[:, k] - x.typical[:, k])
    own = (t.kappa * x.sd[:, k]) ** 2 + t.sigma**2 * (mean * (1 - mean) + 0.04) / 0.19
    return mean, covariance, own


def partial_labels(size):
    labels = torch.distributions.Dirichlet(torch.ones(3)).sample((size,)).double()
    labels[::3, 0] = labels[::4, 2] = torch.nan
    return labels


def test_the_forecast_is_the_exact_conditional_gaussian():
    survey, x = survey_of(30)
    labels, new = partial_labels(20), np.arange(20, 30)
    kriging.condition(survey, x.rows(slice(20)), labels, x.rows(slice(20, 25)), LABEL_SD)
    forecast, means = survey.forecast(x.rows(slice(20, 30))), np.empty((10, 3))
    for k in range(3):
        mean, covariance, own = prior_by_loops(x, k)
        seen = np.flatnonzero(labels[:, k].isfinite())
        gram = covariance[np.ix_(seen, seen)] + np.diag(own[seen] + LABEL_SD**2)
        gain = np.linalg.solve(gram, covariance[np.ix_(seen, new)]).T
        left = covariance[np.ix_(new, new)] - gain @ covariance[np.ix_(seen, new)]
        means[:, k] = mean[new] + gain @ (labels[seen, k].numpy() - mean[seen])
        np.testing.assert_allclose(forecast.variance[:, k], left.diagonal() + own[new], rtol=1e-4)
        basis = forecast.basis[k, :5]  # of anchors, whose shared error it holds whole
        np.testing.assert_allclose(basis @ basis.T, left[:5, :5], atol=1e-6)
    for mean, variance, found in zip(means, forecast.variance.numpy(), forecast.mean, strict=True):
        covariance, ones = np.diag(variance), np.ones(3)  # and then given that the sum is 1
        exact = mean + covariance @ ones * (1 - ones @ mean) / (ones @ covariance @ ones)
        np.testing.assert_allclose(found, exact, atol=1e-5)


def test_the_labels_density_is_the_gaussians_of_those_that_are_known():
    survey, x = survey_of(12)
    model = poutine.condition(label_model, survey.theta.values())

    def log_likelihood(labels):
        site = poutine.trace(model).get_trace(survey.discrepancy, x, labels, LABEL_SD)
        site = site.nodes["label"]
        return site["fn"].log_prob(site["value"]).item(), site["scale"]

    labels, exact = partial_labels(12), 0
    for k in range(3):
        mean, covariance, own = prior_by_loops(x, k)
        seen = np.flatnonzero(labels[:, k].isfinite())
        gram = (covariance + np.diag(own + LABEL_SD**2))[np.ix_(seen, seen)]
        exact += multivariate_normal(mean[seen], gram).logpdf(labels[seen, k])
    constant = -0.5 * np.log(2 * np.pi) * labels.isnan().sum().item()
    assert log_likelihood(labels)[0] == pytest.approx(exact + constant)
    assert log_likelihood(labels.nan_to_num())[1] == pytest.approx(2 / 3)


def test_more_labels_than_anchors_all_count():
    survey, x = survey_of(1600)
    wave = 0.1 * (3 * x.components[:, :3]).sin()
    truth = x.mean + wave - wave.mean(1, keepdim=True)
    labels, errors = truth + 0.05 * torch.randn(1600, 3), []
    for size in 256, 1500:
        kriging.condition(survey, x.rows(slice(size)), labels[:size], x, LABEL_SD)
        errors.append((survey.forecast(x).mean - truth)[1500:].square().mean().sqrt())
    assert survey.loc.shape == (3, 256) and errors[1] < 0.8 * errors[0]


def test_svi_finds_the_weight_of_the_physics_and_the_scatter():
    survey, x = survey_of(120)
    x = x._replace(sd=0 * x.sd)
    theta = survey.theta.values() | {"rho": torch.tensor(0.5), "sigma": torch.tensor(0.1)}
    prior = survey.discrepancy
    labels = prior.mean(theta, x) + prior.scatter(theta, x) * torch.randn(120, 3)
    found = kriging.hyperparameters(prior, x, labels, 1e-3)
    assert found["rho"] == pytest.approx(0.5, abs=0.12)
    assert found["sigma"] == pytest.approx(0.1, rel=0.2)


def test_the_nearest_fractions_are_those_of_a_constrained_solver():
    rng = np.random.default_rng(0)
    total = {"type": "eq", "fun": lambda a: a.sum() - 1}

    def distance(a, u, variance):
        return ((a - u) ** 2 / variance).sum()

    for size in rng.integers(2, 8, 20):
        given = rng.normal(0.2, 0.6, size), rng.uniform(0.1, 2, size)
        options = {"bounds": [(0, 1)] * size, "constraints": total, "tol": 1e-12}
        exact = minimize(distance, given[0], given, **options).x
        np.testing.assert_allclose(nearest_fractions(*map(torch.tensor, given)), exact, atol=1e-5)
