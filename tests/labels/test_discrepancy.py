"""The discrepancy's maths, against dense Gaussian algebra and brute force."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import beta, multivariate_normal, multivariate_t

from pyro_idnet.inference import kriging, wrong_labels
from pyro_idnet.inference.hyperparameters import Hyperparameters
from pyro_idnet.parts import Discrepancy
from pyro_idnet.parts.survey import Survey, nearest_fractions
from pyro_idnet.posterior.forecasts import Forecasts
from pyro_idnet.program.labels import Plots, label_model

THETA = {"rho": 0.8, "kappa": 0.6, "sigma": 0.04, "bias": 0.05, "exchange": 0.03}
THETA |= {"linear": 0.06, "smooth": 0.07, "shared": 0.9, "length": 1.3, "curve": 0.02}
THETA |= {"regression": 0.05, "decay": 1.5, "picked": 0.04, "foreign": 0.03}
LABEL_SD = 0.02


def survey_of(pixels, spectra=None):
    torch.manual_seed(0)
    discrepancy = Discrepancy()
    discrepancy.setup(SimpleNamespace(has_library=True))
    survey = Survey(discrepancy)
    survey.theta.hold({name: torch.tensor(x, dtype=torch.float64) for name, x in THETA.items()})
    mean = torch.distributions.Dirichlet(torch.ones(3)).sample((pixels,))
    y = mean @ torch.rand(3, 4) + 0.05 * torch.rand(pixels, 4)
    survey.describe.fit(y, mean)
    if spectra is not None:
        spectra += list(y)
    return survey, survey.describe(y, mean, 0.005 * torch.rand(pixels, 3))


def prior_by_loops(x, k):
    """The mean of u for material k, the covariance of f, and the variance of the other terms."""
    t, x = SimpleNamespace(**THETA), type(x)(*(values.numpy() for values in x))
    covariance = np.empty((len(x.mean),) * 2)
    power = np.exp(x.strength[0]) ** t.decay
    for i, j in np.ndindex(covariance.shape):
        r = 3**0.5 * np.linalg.norm(x.place[i] - x.place[j]) / t.length
        s = 3**0.5 * np.linalg.norm(x.shift[i] - x.shift[j]) / 1.5
        covariance[i, j] = (
            t.bias**2
            + t.exchange**2 * x.shift[i] @ x.shift[j]
            + t.curve**2 * (1 + s) * np.exp(-s)
            + t.regression**2 * x.signal[i] @ (power / power.sum() * x.signal[j])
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


def plots_of(x, labels, first=0):
    return Plots(x.rows(slice(first, first + len(labels))), labels)


def none_of(x):
    return plots_of(x, torch.zeros(0, 3).double())


def with_pure_samples(x, k, pure, labels):
    """The prior, the values and the covariance of the pure samples and then the labels."""
    mean, covariance, own = prior_by_loops(x, k)
    values, n = np.append(pure[:, k], labels[:, k]), len(pure)
    gram = (covariance + np.diag(own + LABEL_SD**2))[: len(values), : len(values)]
    for i, j in np.ndindex(n, n):
        r = 3**0.5 * np.linalg.norm(x.place[i] - x.place[j]) / THETA["length"]
        gram[i, j] += THETA["foreign"] ** 2 * (1 + r) * np.exp(-r)
        gram[i, j] += THETA["picked"] ** 2 * float(pure[i] @ pure[j])
    return mean, covariance, own, values, gram


@pytest.mark.parametrize("samples", [0, 6])
def test_the_forecast_is_the_exact_conditional_gaussian(samples):
    survey, x = survey_of(30)
    pure, new = torch.eye(3).double().repeat(2, 1)[:samples], np.arange(20, 30)
    labels, thetas = partial_labels(20 - samples), [survey.theta.values()]
    plots, others = plots_of(x, labels, samples), x.rows(slice(20, 25))
    kriging.condition(survey, thetas, plots, plots_of(x, pure), others, LABEL_SD)
    forecast, means = survey.forecast(x.rows(slice(20, 30))), np.empty((10, 3))
    for k in range(3):
        mean, covariance, own, values, gram = with_pure_samples(x, k, pure, labels)
        seen = np.flatnonzero(np.isfinite(values))
        gain = np.linalg.solve(gram[np.ix_(seen, seen)], covariance[np.ix_(seen, new)]).T
        left = covariance[np.ix_(new, new)] - gain @ covariance[np.ix_(seen, new)]
        means[:, k] = mean[new] + gain @ (values[seen] - mean[seen])
        np.testing.assert_allclose(forecast.variance[:, k], left.diagonal() + own[new], rtol=1e-4)
        basis = forecast.basis[k, :5]  # of anchors, whose shared error it holds whole
        np.testing.assert_allclose(basis @ basis.T, left[:5, :5], atol=1e-6)
    for mean, variance, found in zip(means, forecast.variance.numpy(), forecast.mean, strict=True):
        covariance, ones = np.diag(variance), np.ones(3)  # and then given that the sum is 1
        exact = mean + covariance @ ones * (1 - ones @ mean) / (ones @ covariance @ ones)
        np.testing.assert_allclose(found, exact, atol=1e-5)


def test_over_draws_of_theta_the_shared_error_is_that_of_the_mixture():
    survey, x = survey_of(30)
    plots, one = plots_of(x, partial_labels(15).nan_to_num(0.3)), survey.theta.values()
    other = one | {name: 1.6 * one[name] for name in ("rho", "smooth", "length")}

    def at_anchors(thetas):
        kriging.condition(survey, thetas, plots, none_of(x), x.rows(slice(15, 30)), LABEL_SD)
        features = survey.features(x)[0]
        mean = survey.discrepancy.mean(survey.theta.values(), x).T[..., None]
        basis = features @ survey.root
        return mean + features @ survey.loc[..., None], basis @ basis.mT

    (m1, c1), (m2, c2), (mean, covariance) = map(at_anchors, ([one], [other], [one, other]))
    np.testing.assert_allclose(mean, (m1 + m2) / 2, atol=1e-4)
    np.testing.assert_allclose(covariance, (c1 + c2) / 2 + (m1 - m2) @ (m1 - m2).mT / 4, atol=1e-5)


def test_the_labels_density_is_the_gaussians_of_those_that_are_known_given_the_pure_samples():
    survey, x = survey_of(15)
    model, pure = poutine.condition(label_model, survey.theta.values()), torch.eye(3).double()

    def log_likelihood(labels):
        given = plots_of(x, labels, 3), plots_of(x, pure), LABEL_SD
        site = poutine.trace(model).get_trace(survey.discrepancy, *given).nodes["label"]
        return site["fn"].log_prob(site["value"]).item(), site["scale"]

    survey.discrepancy.forward = survey.theta.values
    labels, exact = partial_labels(12), 0
    for k in range(3):
        mean, _, _, values, gram = with_pure_samples(x, k, pure, labels)
        for sign, seen in (1, np.flatnonzero(np.isfinite(values))), (-1, np.arange(3)):
            law = multivariate_normal(mean[seen], gram[np.ix_(seen, seen)])
            exact += sign * law.logpdf(values[seen])
    constant = -0.5 * np.log(2 * np.pi) * labels.isnan().sum().item()
    assert log_likelihood(labels)[0] == pytest.approx(exact + constant)
    assert log_likelihood(labels.nan_to_num())[1] == pytest.approx(2 / 3)


def test_a_label_is_forecast_from_the_trusted_others_alone():
    survey, x = survey_of(12)
    labels, trusted = partial_labels(12), torch.arange(12) % 5 > 0
    given = survey.theta.values(), plots_of(x, labels), none_of(x), LABEL_SD, trusted
    error, variance = wrong_labels.left_out(survey.discrepancy, *given)
    for k in range(3):
        mean, _, _, values, gram = with_pure_samples(x, k, labels[:0], labels)
        for i in np.flatnonzero(np.isfinite(values)):
            seen = np.flatnonzero(np.isfinite(values) & trusted.numpy() & (np.arange(12) != i))
            gain = np.linalg.solve(gram[np.ix_(seen, seen)], gram[seen, i])
            assert error[i, k] == pytest.approx(values[i] - mean[i] - gain @ (values - mean)[seen])
            assert variance[i, k] == pytest.approx(gram[i, i] - gain @ gram[seen, i])
    known = error[0].isfinite()  # two of them, so that neither follows from the rest
    error[0, 2], variance[0, 2], known[2] = 0.1, 0.02, True
    law = multivariate_t(shape=np.diag(variance[0, known]), df=3)
    found = survey.discrepancy.log_right(error, variance)[0]
    assert found == pytest.approx(law.logpdf(error[0, known]))


def test_the_chances_of_being_wrong_are_those_of_a_sum_over_every_choice_of_wrong_ones():
    log_right, log_wrong = np.random.default_rng(0).normal([[0], [3]], 3, (2, 5))
    choices, weights = np.array(list(product([0, 1], repeat=5))), []
    for wrong in choices:
        k = wrong.sum()
        prior = quad(lambda r, k=k: r**k * (1 - r) ** (5 - k) * beta(1, 99).pdf(r), 0, 0.5)[0]
        weights.append(prior * np.exp(np.where(wrong, log_wrong, log_right).sum()))
    found = wrong_labels.chances(Discrepancy(), torch.tensor(log_right), torch.tensor(log_wrong))
    np.testing.assert_allclose(found, np.average(choices, 0, weights), rtol=0.02)


@pytest.mark.parametrize(("size", "scale"), [(20, 1), (400, 1), (400, 0.01)])
def test_the_fast_moments_are_the_forecasts(size, scale):
    survey, x = survey_of(500, spectra := [])
    small = {name: scale * THETA[name] for name in ("kappa", "sigma", "smooth", "shared", "curve")}
    theta = survey.theta.values() | {name: torch.tensor(v).double() for name, v in small.items()}
    thetas = [theta, theta | {"rho": theta["rho"] / 2}]
    labels = x.mean[:size] ** 2 / (x.mean[:size] ** 2).sum(1, keepdim=True)
    kriging.condition(survey, thetas, plots_of(x, labels), none_of(x), x, scale / 50)
    given = torch.stack(spectra[400:]), x.mean[400:].float(), x.sd[400:].float() ** 2
    exact = survey.forecast(survey.describe(*given))
    mean, variance = Forecasts(survey).moments(survey, *given)
    assert ((mean - exact.mean).abs() < 0.1 * exact.variance.sqrt()).all()
    assert (variance / exact.variance - 1).abs().mean() < 0.04
    np.testing.assert_allclose(variance.sqrt(), exact.variance.sqrt(), rtol=0.15)


def test_more_labels_than_anchors_all_count():
    survey, x = survey_of(1600)
    wave = 0.1 * (3 * x.components[:, :3]).sin()
    truth = x.mean + wave - wave.mean(1, keepdim=True)
    labels, errors = truth + 0.05 * torch.randn(1600, 3), []
    for size in 256, 1500:
        plots, thetas = plots_of(x, labels[:size]), [survey.theta.values()]
        kriging.condition(survey, thetas, plots, none_of(x), x, LABEL_SD)
        errors.append((survey.forecast(x).mean - truth)[1500:].square().mean().sqrt())
    assert survey.loc.shape == (3, 256) and errors[1] < 0.8 * errors[0]


def test_the_mode_finds_the_weight_of_the_physics_and_the_scatter():
    survey, x = survey_of(120)
    x = x._replace(sd=0 * x.sd)
    theta = survey.theta.values() | {"rho": torch.tensor(0.5), "sigma": torch.tensor(0.1)}
    prior = survey.discrepancy
    labels = prior.mean(theta, x) + prior.scatter(theta, x) * torch.randn(120, 3)
    posterior = Hyperparameters(prior, none_of(x), 1e-3)
    posterior.fit(plots_of(x, labels))
    found = posterior.theta()
    assert found["rho"] < 0.75  # the regression on the spectrum can stand in for some of it
    assert found["sigma"] == pytest.approx(0.1, rel=0.2)


class OneNormal(Discrepancy):
    """Labels are normal in ρ, so its posterior is too."""

    def forward(self):
        fixed = {name: torch.tensor(x) for name, x in THETA.items()}
        return fixed | {"rho": pyro.sample("rho", pyro.distributions.Normal(1.0, 0.3))}

    def scatter(self, theta, x):
        return 0 * x.sd + 0.1

    def pure_sample_errors(self):
        return {}


def test_laplaces_draws_have_the_exact_mean_and_sd_of_a_normal_posterior():
    _, x = survey_of(10)
    labels, prior = partial_labels(10), OneNormal()
    labels[:, 1] = torch.nan  # so that none follows from the rest
    precision, pull = 1 / 0.3**2, 1 / 0.3**2
    for k in 0, 2:
        seen, covariance = np.flatnonzero(labels[:, k].isfinite()), prior_by_loops(x, k)[1]
        gram = covariance + np.diag((THETA["kappa"] * x.sd[:, k]) ** 2 + 0.1**2 + LABEL_SD**2)
        slope, value = ((v[:, k] - x.typical[:, k]).numpy()[seen] for v in (x.mean, labels))
        weights = np.linalg.solve(gram[np.ix_(seen, seen)], slope)
        precision, pull = precision + weights @ slope, pull + weights @ value
    posterior = Hyperparameters(prior, none_of(x), LABEL_SD)
    posterior.fit(plots := plots_of(x, labels))
    drawn = np.array([theta["rho"] for theta in posterior.draws(plots, 8)])
    assert drawn.mean() == pytest.approx(pull / precision, abs=0.1 * precision**-0.5)
    assert drawn.std() == pytest.approx(precision**-0.5, rel=0.02)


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
