"""Intervals, draws and checks, on a scene whose truth is known."""

import arviz as az
import matplotlib
import numpy as np
import pytest
from quick import SHORT, error, scene
from scipy import stats

import pyro_idnet as idn
from pyro_idnet.program import traces


@pytest.fixture(scope="module")
def truth():
    return scene(side=32, bands=40)


@pytest.fixture(scope="module")
def net(truth):
    return idn.IDNet(3, **SHORT).fit(truth.cube)


@pytest.fixture(scope="module")
def order(net, truth):
    return idn.metrics.align(truth.abundance, net.unmix(truth.cube).abundance)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_hold(net, truth, order, level):
    result = net.unmix(truth.cube, level=level).isel(endmember=order)
    assert error(truth.abundance, result.abundance) < 0.05
    lower, upper, a = (
        result.abundance_lower.values,
        result.abundance_upper.values,
        truth.abundance.values,
    )
    mixed = np.abs(result.abundance.values - 0.5) < 0.45
    assert ((lower <= a) & (a <= upper))[mixed].mean() == pytest.approx(level, abs=0.07)
    assert result.calibration.sel(level=level) == pytest.approx(level, abs=0.06)


def grid_posterior(net, y):
    """The exact mean and sd for 3 materials, on cells of equal prior mass."""
    alpha = net.parts.prior().concentration.detach().numpy()
    steps = (np.arange(500) + 0.5) / 500
    first = stats.beta(alpha[0], alpha[1:].sum()).ppf(steps)[:, None]
    second = stats.beta(*alpha[1:]).ppf(steps)
    a = np.stack(
        [first + 0 * second, (1 - first) * second, (1 - first) * (1 - second)], -1
    ).reshape(-1, 3)
    sd, spectra = net.parts.noise.sd().detach().numpy(), net.parts.spectra({}).detach().numpy()
    log_likelihood = stats.norm.logpdf(y, a @ spectra, sd).sum(1)
    weights = np.exp(log_likelihood - log_likelihood.max())
    mean = np.average(a, 0, weights)
    return (
        mean,
        np.sqrt(np.average((a - mean) ** 2, 0, weights)),
        log_likelihood.max() + np.log(weights.mean()),
    )


@pytest.mark.statistical
def test_nuts_the_guide_and_the_evidence_agree_with_a_grid(net):
    # A share near 0 has a second mode at 0, which so short a chain visits too much or too little.
    pixels = net.simulate(20)
    y = pixels.y[np.argsort(pixels.abundance.values.min(1))[[0, -3, -2, -1]]]
    mean, sd, evidence = map(
        np.array, zip(*(grid_posterior(net, pixel) for pixel in y.values), strict=True)
    )
    draws = net.compare_with_nuts(y, 200, warmup=30)
    for method in draws.nuts, draws.guide:
        assert (np.abs(method.mean("draw") - mean) < 0.5 * sd).all()
        assert 0.8 < np.median(method.std("draw") / sd) < 1.25
    assert np.allclose(net.log_evidence(y, 1024), evidence, atol=0.15)


@pytest.mark.statistical
def test_nuts_agrees_with_importance_sampling_where_light_and_spectra_vary():
    import torch

    from pyro_idnet.program import traces

    net = idn.IDNet(2, latent_dim=2, **SHORT | {"epochs": 0}).fit(scene("canopy", 2, 32).cube)
    pixels = net.simulate(40)
    y = pixels.y[np.argsort(np.abs(pixels.abundance.values[:, 0] - 0.5))[:3]]
    with torch.no_grad():
        p, q = traces.run(net.parts, torch.tensor(y.values), 4000, traces.scene_medians(net.parts))
    weights, a = (
        traces.log_weights(p, q).softmax(0).numpy(),
        traces.values(p)["a"][..., 0, 0].numpy(),
    )
    mean = (weights * a).sum(0)
    sd = np.sqrt((weights * (a - mean) ** 2).sum(0))
    exact = net.compare_with_nuts(y, 100, warmup=20).nuts[..., 0]
    assert (np.abs(exact.mean("draw") - mean) < 0.5 * sd).all()
    assert np.allclose(exact.std("draw"), sd, rtol=0.35)


@pytest.mark.statistical
def test_shared_error_does_not_average_out_and_the_area_says_so(net, truth, order, monkeypatch):
    monkeypatch.setattr(traces, "BATCH_VALUES", 50_000)  # so that a draw spans several batches
    area = net.area(truth.cube).squeeze("region")
    draws = net.posterior(truth.cube, 40, predictive=False).posterior["abundance"]
    independent = np.sqrt((net.unmix(truth.cube).abundance_sd ** 2).sum(("y", "x")))
    assert (area.area_sd > 1.5 * independent).all()
    assert np.allclose(draws.sum("pixel").std("draw")[0], area.area_sd, rtol=0.5)
    miss = area.area.values[order] - truth.abundance.values.sum((0, 1))
    assert (np.abs(miss) < 3.5 * area.area_sd.values[order]).all()


def test_regions_add_up(net, truth):
    labels = np.arange(32)[:, None] // 8 * np.ones(32, int)
    areas = net.area(truth.cube, labels)
    assert np.allclose(areas.area.sum("region"), net.area(truth.cube).area[0])
    assert np.allclose(areas.area.sel(region=2), net.area(truth.cube, labels == 2).area[0])
    assert (areas.pixels == 256).all()


def test_arviz_takes_the_posterior_as_it_is(net, truth):
    matplotlib.use("Agg")
    cube = truth.cube[:2, :2].copy()
    cube[0, 1] = np.nan
    trace = net.posterior(cube, 60)
    assert trace.posterior["abundance"].dims == ("chain", "draw", "pixel", "endmember")
    assert trace.posterior["x_index"].values.tolist() == [0, 0, 1]
    assert trace.prior["abundance"].std() > 5 * trace.posterior["abundance"].std("draw").mean()
    assert trace.log_likelihood["y"].shape == (1, 60, 3)
    replicas = trace.posterior_predictive["y"]
    z = (trace.observed_data["y"] - replicas.mean("draw")) / replicas.std("draw")
    assert 0.7 < z.std() < 1.3
    assert len(az.summary(trace)) == 9
    az.plot_forest(trace)
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(trace)
    matplotlib.pyplot.close("all")


def test_only_the_sites_asked_for_are_drawn_and_a_huge_request_is_refused(net, truth):
    trace = net.posterior(truth.cube[:1], 3, sites=["spectra"])
    assert list(trace.posterior.data_vars) == ["spectra"]
    with pytest.raises(idn.InputError, match=r"take 1,9\d\d\.\d GB"):
        net.posterior(truth.cube, 10**7)
    with pytest.raises(idn.InputError, match="Choose from abundance"):
        net.posterior(truth.cube, sites=["b"])


def test_the_check_flags_a_missing_material_and_is_uniform_without_one(net, truth):
    cube = truth.cube.values.copy()
    cube[0, :10] = 0.7 * cube[0, :10] + 0.3 * scene(n_endmembers=6, bands=40).spectra.values[5]
    result = net.unmix(cube)
    assert result.unexplained[0, :10].all() and result.unexplained[1:].mean() < 0.01
    assert stats.kstest(result.check_p.values[1:].ravel(), "uniform").statistic < 0.1
