"""Maps, areas and change are summaries of the draws, whichever modules the posterior has."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
import torch
import xarray as xr
from quick import SHORT, library_of, scene
from torch.distributions import Dirichlet

import pyro_idnet as idn
from pyro_idnet.posterior.amortized import with_marginals

TRUTH, NAMES = scene(), list("abc")
CUBE = TRUTH.cube.values


@pytest.fixture(scope="module")
def blind():
    return idn.IDNet(3, **SHORT).fit(CUBE)


@pytest.fixture(scope="module")
def labelled():
    """Its library is off, so that the mixing model's shared errors are large."""
    wrong = TRUTH.spectra.values * (1 + 0.06 * np.sin(np.linspace(0, 6, 30) + np.c_[[0, 2, 4]]))
    known = np.random.default_rng(0).permutation(24 * 24).reshape(24, 24, 1) < 40
    labels = TRUTH.abundance.assign_coords(endmember=NAMES).where(np.tile(known, 3))
    library = library_of(**dict(zip(NAMES, wrong, strict=True)))
    return idn.IDNet(label_folds=0, **SHORT).fit(CUBE, library=library, labels=labels)


@pytest.mark.parametrize(
    ("fit", "how"),
    [
        ("blind", {}),
        ("blind", {"refine": True}),
        ("labelled", {}),
        ("labelled", {"spatial": True, "refine": True}),
    ],
)
@pytest.mark.statistical
def test_an_area_is_the_sum_of_the_draws_and_a_map_their_mean(request, fit, how):
    net, window = request.getfixturevalue(fit), CUBE[:10, :10]
    trace = net.posterior(window, 300, sites=["abundance"], predictive=False, **how)
    draws, area = trace.posterior["abundance"].values[0], net.area(window, **how).isel(region=0)
    sums, maps = draws.sum(1), net.unmix(window, **how)
    assert np.allclose(area.area_sd, sums.std(0), rtol=0.3)
    assert (np.abs(area.area - sums.mean(0)) < 0.6 * sums.std(0)).all()
    mean, sd = (maps[name].values.reshape(-1, 3) for name in ("abundance", "abundance_sd"))
    assert np.median(np.abs(draws.mean(0) - mean) / sd) < 0.25
    assert np.median(draws.std(0) / sd) == pytest.approx(1, abs=0.2)


class AllAlike(idn.parts.SpatialPrior):
    def errors(self, noise):
        rows = list(noise)
        return (rows[0][:1].expand_as(row) for row in rows)


@pytest.mark.parametrize("refine", [False, True])
def test_areas_and_draws_follow_the_errors_that_a_part_states(blind, refine):
    net, window, prior = deepcopy(blind), CUBE[:10, :10], AllAlike()
    prior.setup(None)
    prior.shared.fill_(0.9)
    net.parts.spatial_prior = prior
    trace = net.posterior(window, 300, sites=["abundance"], predictive=False, refine=refine)
    sd = trace.posterior["abundance"].values[0].sum(1).std(0)
    area_sd = net.area(window, refine=refine).area_sd[0]
    assert np.allclose(sd, area_sd, rtol=0.3)
    assert (sd > 2 * blind.area(window).area_sd[0]).all()


def test_draws_take_new_marginals_and_keep_their_ties():
    like, wanted = (Dirichlet(x).sample((2000, 4)) for x in torch.tensor([[1.0, 1, 1], [2, 5, 9]]))
    a = with_marginals(like, wanted)
    assert torch.allclose(a.sum(-1), torch.ones(2000, 4))
    assert (a.sort(0).values - wanted.sort(0).values).abs().mean() < 0.002
    assert torch.cosine_similarity(a - a.mean(0), like - like.mean(0), 0).min() > 0.8


def test_one_draw_is_as_random_as_many(blind):
    pixels = np.repeat(CUBE[:1, :1], 400, 0)
    one = blind.posterior(pixels, 1, sites=["abundance"], predictive=False).posterior["abundance"]
    ratio = one.std("pixel").values.ravel() / blind.unmix(pixels[:1]).abundance_sd.values.ravel()
    assert np.allclose(ratio, 1, atol=0.35)


def test_a_refined_change_is_near_the_difference_of_the_refined_maps(blind):
    before, after = CUBE[:2, :4], CUBE[2:4, :4]
    first, second = (blind.unmix(cube, refine=True).abundance for cube in (before, after))
    refined, plain = (blind.change(before, after, refine=x) for x in (True, False))
    assert (abs(refined.change - (second - first)) < 2 * refined.change_sd).all()
    assert not np.allclose(refined.change, plain.change, atol=1e-4)


def test_calls_from_several_threads_give_what_they_give_alone(blind):
    def ask(number):
        if number % 2:
            return blind.area(CUBE)
        return blind.posterior(CUBE[:2, :2], 20).posterior["abundance"].to_dataset()

    alone = [ask(0), ask(1)]
    with ThreadPoolExecutor(4) as pool:
        for number, found in enumerate(pool.map(ask, range(8))):
            xr.testing.assert_equal(found, alone[number % 2])
