"""The numerical pieces, each against a closed form, quadrature or another library."""

import arviz
import numpy as np
import pytest
import torch
from scipy import stats

from pyro_idnet.inference.diagnostics import LEVELS, coverage, pareto_k
from pyro_idnet.inference.intervals import beta_interval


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
