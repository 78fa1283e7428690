"""Areas, change, probabilities and the likelihood of whole pixels."""

from copy import deepcopy

import arviz as az
import numpy as np
import pytest
import rioxarray  # noqa: F401
import torch
import xarray as xr
from quick import SHORT, scene
from scipy import stats

import pyro_idnet as idn
from pyro_idnet.data.grids import require_same_grid
from pyro_idnet.results import areas

TRUTH = scene(side=32)
BLOCKS = np.indices((32, 32))[0] // 4


def observed(abundance, seed):
    clean = TRUTH.abundance.values @ TRUTH.spectra.values
    noise = (TRUTH.cube.values - clean).std() * np.random.default_rng(seed).normal(size=clean.shape)
    return (abundance @ TRUTH.spectra.values + noise).astype("f4")


LATER = TRUTH.abundance.values.copy()
LATER[:8] = 0.8 * LATER[:8] + [0.2, 0, 0]
BEFORE, AFTER = observed(TRUTH.abundance.values, 1), observed(LATER, 2)
GAIN = LATER - TRUTH.abundance.values


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(3, **SHORT).fit([BEFORE, AFTER])


@pytest.fixture(scope="module")
def order(net):
    return idn.metrics.align(TRUTH.abundance.values, net.unmix(BEFORE).abundance.values)


def held(found, truth):
    return float(((found.change_lower <= truth) & (truth <= found.change_upper)).mean())


@pytest.mark.parametrize("spatial", [False, True])
def test_a_change_is_near_the_difference_of_the_maps_and_its_interval_holds(net, order, spatial):
    found = net.change(BEFORE, AFTER, spatial=spatial)
    first, second = (net.unmix(cube, spatial=spatial).abundance for cube in (BEFORE, AFTER))
    assert (found.change - (second - first)).std() < 0.5 * found.change_sd.mean()
    assert 0.84 < held(found.isel(endmember=order), GAIN) < 0.97


def test_what_the_dates_share_cancels_in_a_regions_change(net):
    net = deepcopy(net)
    net.parts.sites["spectra"].loadings *= 10
    still = BLOCKS >= 2
    change, area = net.change(BEFORE, AFTER, still), net.area(BEFORE, still)
    assert (change.change_sd < 0.5 * area.area_sd).all()


def test_a_regions_change_holds_over_repeated_measurements(net, order):
    truth = np.stack([GAIN[block == BLOCKS].sum(0) for block in range(8)])
    pairs = ((observed(LATER - GAIN, i), observed(LATER, i + 1)) for i in range(1, 25, 2))
    shares = [held(net.change(*pair, BLOCKS).isel(endmember=order), truth) for pair in pairs]
    assert 0.82 < np.mean(shares) < 0.97


def test_only_pixels_with_data_on_both_dates_count(net):
    before, after = BEFORE.copy(), AFTER.copy()
    before[0], after[:, 0] = np.nan, np.nan
    maps, total = net.change(before, after), net.change(before, after, BLOCKS >= 0)
    assert total.pixels == maps.change[..., 0].count() == 31 * 31
    assert np.allclose(total.change[0], maps.change.sum(["y", "x"]), atol=0.1)


@pytest.mark.parametrize("spatial", [False, True])
def test_an_areas_sd_is_that_of_summed_draws_and_grows_with_shared_error(net, spatial):
    net = deepcopy(net)
    window, prior = BEFORE[:8, :8], net.parts.spatial_prior
    prior.persistence.fill_(0.8)
    sds = []
    for shared in 0.0, 0.6:
        prior.shared.fill_(shared)
        trace = net.posterior(window, 400, sites=["abundance"], predictive=False, spatial=spatial)
        sds.append(net.area(window, spatial=spatial).area_sd.values[0])
        drawn = trace.posterior["abundance"].sum("pixel").std("draw")[0]
        assert np.allclose(drawn / sds[-1], 1, atol=0.3)
    assert (sds[1] > 1.5 * sds[0]).all()


def test_every_region_is_sampled_and_its_weights_add_up_to_its_size(seeded):
    place = torch.multinomial(torch.tensor([300.0, 1, 0, 30, 900]), 2400, True).view(40, 60) - 1
    weight = areas.sample_weights(place, torch.full((5,), 0.02))
    assert not weight[place < 0].any() and weight.count_nonzero() < 60
    for region in range(4):
        assert torch.isclose(weight[place == region].sum(), (place == region).sum().float())


def test_a_sample_of_a_region_gives_the_sd_that_all_its_pixels_do(net, monkeypatch):
    whole = net.area(BEFORE)
    monkeypatch.setattr(areas, "RESPONSE_PIXELS", (64, 64))
    assert np.allclose(net.area(BEFORE).area_sd, whole.area_sd, rtol=0.2)


def test_draws_repeat_for_the_same_data_and_are_independent_for_other_data(net):
    def draws(cube):
        return net.posterior(cube[20:22], 200, predictive=False).posterior["abundance"].values[0]

    first, second = draws(BEFORE), draws(AFTER)
    assert np.array_equal(first, draws(BEFORE))
    assert (second - first).var(0).mean() > 0.7 * (first.var(0) + second.var(0)).mean()


def test_the_spectras_intervals_hold_and_agree_with_their_draws(net, order):
    result = net.unmix(BEFORE[:1]).isel(endmember=order)
    lower, upper = result.spectra_lower.values, result.spectra_upper.values
    assert 0.7 < idn.metrics.coverage(TRUTH.spectra.values, lower, upper) < 0.995
    drawn = net.posterior(BEFORE[:1, :1], 500, sites=["spectra"]).posterior["spectra"].values[0]
    widths = np.ptp(np.quantile(drawn[:, order], [0.05, 0.95], axis=0), axis=0)
    assert np.allclose(widths / (upper - lower), 1, atol=0.25)


def test_the_log_likelihood_is_each_pixels_evidence_and_suits_loo(net):
    trace = net.posterior(BEFORE[:2, :8], 400)
    pooled = np.log(np.exp(trace.log_likelihood["y"].values[0].astype(float)).mean(0))
    assert np.allclose(pooled, net.log_evidence(BEFORE[:2, :8], 2048), atol=0.3)
    assert (az.loo(trace, pointwise=True).pareto_k < 0.7).all()


def result_of(draws):
    dims = "y", "x", "endmember"
    moments = {"abundance": draws.mean(0), "abundance_sd": draws.std(0)}
    return xr.Dataset({name: (dims, x[None, None]) for name, x in moments.items()})


@pytest.mark.parametrize("concentration", [(20, 18, 5), (9, 8, 7, 6), (40, 30), (200, 3, 3)])
def test_probabilities_are_those_of_a_dirichlets_draws(concentration):
    draws = stats.dirichlet(concentration).rvs(50_000, random_state=0)
    found = idn.probabilities(result_of(draws), above=0.35).squeeze()
    assert np.allclose(found.p_above, (draws > 0.35).mean(0), atol=0.01)
    assert np.allclose(found.p_largest, (draws == draws.max(1)[:, None]).mean(0), atol=0.05)


def test_probabilities_agree_with_the_interval_and_keep_gaps(net):
    cube = BEFORE[:2, :2].copy()
    cube[1, 1] = np.nan
    result = net.unmix(cube)
    found = idn.probabilities(result, float(result.abundance_upper[0, 0, 0]))
    assert np.isclose(found.p_above[0, 0, 0], 0.05, atol=0.005)
    assert found.p_above[1, 1].isnull().all() and found.p_largest[1, 1].isnull().all()
    with pytest.raises(idn.InputError, match="from 0 to 1"):
        idn.probabilities(result, 30)


def mapped(left=0.0, step=30.0, columns=4, crs=32633):
    coords = {"y": -30.0 * np.arange(3), "x": left + step * np.arange(columns)}
    return xr.DataArray(np.ones((3, columns, 5)), coords, ("y", "x", "band")).rio.write_crs(crs)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"left": 45.0}, "shifted by 1.50 pixels along x"),
        ({"step": 10.0}, "30 and 10 apart along x"),
        ({"columns": 5}, "3 × 4 pixels and the other 3 × 5"),
        ({"crs": 32634}, "EPSG:32633 and the other in EPSG:32634"),
    ],
)
def test_the_message_says_how_two_grids_differ(other, message):
    require_same_grid(mapped(), mapped(left=0.001))
    with pytest.raises(idn.InputError, match=message):
        require_same_grid(mapped(), mapped(**other))
