"""Plans and audits, against textbook formulae and repeated sampling."""

import numpy as np
import pandas as pd
import pytest
from quick import SHORT, scene
from scipy.stats import t

import pyro_idnet as idn
from pyro_idnet.results.plan import systematic

TRUTH = scene()
CUBE, PIXELS = TRUTH.cube, 24 * 24
# By weight, which the model knows nothing of.
TRUE = TRUTH.abundance.values * [1, 3, 0.5] / (TRUTH.abundance.values @ [1, 3, 0.5])[..., None]
HALVES = np.indices((24, 24))[0] // 12
RANK = np.random.default_rng(0).permutation(PIXELS).reshape(24, 24)


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(**SHORT).fit(CUBE, library=TRUTH.spectra.values)


@pytest.fixture(scope="module")
def mapped(net):
    return net.unmix(CUBE).abundance.values


def labels(where):
    return np.where(where[..., None], TRUE, np.nan)


def visited(plan):
    mask = np.zeros((24, 24), bool)
    mask[plan["y_index"], plan["x_index"]] = True
    return mask


@pytest.mark.parametrize("n", [2, 5, 9])
def test_each_pixel_is_drawn_as_often_as_its_inclusion_says(n):
    rng, region = np.random.default_rng(n), np.arange(10) % 2
    size, counts, stated = np.append(rng.lognormal(0, 1.5, 9), 0), np.zeros(10), np.zeros(10)
    for _ in range(2000):
        chosen, stated[chosen] = (drawn := systematic(size, n, region, rng))[0], drawn[1]
        assert len(set(chosen)) == n
        counts[chosen] += 1
    assert (abs(counts - 2000 * stated) <= 5 * np.sqrt(2000 * stated * (1 - stated)) + 3).all()
    assert counts[9] == 0 and stated.max() <= 1
    free = (stated < 1) & (stated > 0)
    assert np.allclose(stated[free] / size[free], (stated[free] / size[free])[:1])


def test_a_plan_favours_doubt_keeps_to_its_regions_and_follows_its_seed(net):
    regions, cube = np.where(RANK < 400, HALVES, -1), CUBE.where(CUBE.x > 2)
    plan = net.plan(cube, 60, regions, seed=3)
    assert (regions[visited(plan)] == plan["region"]).all() and plan["x_index"].min() > 2
    assert abs((plan["region"] == 0).sum() - 30) < 8 and len(plan) == 60
    sd = (net.unmix(cube).abundance_sd ** 2).sum("endmember").values[visited(plan)] ** 0.5
    assert np.corrcoef(sd, plan["inclusion"])[0, 1] > 0.999
    pd.testing.assert_frame_equal(plan, net.plan(cube.chunk(y=5), 60, regions, seed=3))
    assert not plan.equals(net.plan(cube, 60, regions, seed=4))


def test_a_wanted_margin_gives_the_fewest_plots_that_the_model_expects_to_reach_it(net, mapped):
    name = "material 2"
    plan = net.plan(CUBE, within={name: 0.01})
    assert 0.009 < plan.attrs["margin"][name] / plan.attrs["area"][name] <= 0.01
    assert len(net.plan(CUBE, within={name: 0.005})) > 2 * len(plan)
    found = net.audit(CUBE, mapped, design=plan).sel(region=1, endmember=name)
    assert (found.area_upper - found.area) / plan.attrs["margin"][name] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("strata", [None, HALVES], ids=["simple", "stratified"])
def test_the_audit_is_the_textbooks_difference_estimator(net, mapped, strata):
    chosen = np.where(HALVES, 30, 90) > RANK
    found, total, variance = net.audit(CUBE, labels(chosen), design=strata), mapped.sum((0, 1)), 0
    for stratum in [HALVES >= 0] if strata is None else [HALVES == 0, HALVES == 1]:
        error, size = (TRUE - mapped)[chosen & stratum], stratum.sum()
        total = total + size * error.mean(0)
        variance += size**2 * (1 - len(error) / size) * error.var(0, ddof=1) / len(error)
    left = 1 - np.array([chosen[h == HALVES].mean() for h in (0, 1)])[HALVES[chosen]]
    left = np.full(len(left), 1 - chosen.mean()) if strata is None else left
    widest = (left[:, None] * net.unmix(CUBE).abundance_sd.values[chosen] ** 2).max(0)
    variance += (PIXELS / chosen.sum() * 1.644854) ** 2 * widest  # for an error that no plot met
    assert np.allclose(found.area[0], total, rtol=1e-4)
    assert np.allclose(found.area_sd[0], variance**0.5, rtol=1e-4)
    assert np.allclose(found.area_upper[0], total + t(chosen.sum() - 1).ppf(0.95) * variance**0.5)
    assert np.allclose(found.bias, (mapped.sum((0, 1)) - total) / PIXELS, atol=1e-5)
    assert found.error_matrix.sum() == pytest.approx(1)
    assert np.allclose(found.model_area, net.area(CUBE).area)


def test_the_error_matrix_of_pure_pixels_is_the_usual_table_of_counts(net):
    pure = np.eye(3)[[0, 0, 0, 1, 1, 2]][:, None]
    found = net.audit(pure @ TRUTH.spectra.values, np.eye(3)[[0, 0, 1, 1, 2, 2]][:, None])
    assert np.allclose(
        found.error_matrix, np.array([[2, 1, 0], [0, 1, 1], [0, 0, 1]]) / 6, atol=0.02
    )
    assert np.allclose(found.users_accuracy, [2 / 3, 1 / 2, 1], atol=0.08)
    assert np.allclose(found.producers_accuracy, [1, 1 / 2, 1 / 2], atol=0.08)
    assert (
        found.accuracy == pytest.approx(4 / 6, abs=0.04) and "No label is a mixture" in found.notes
    )
    assert np.allclose(found.area[0], 2, atol=1e-4) and not found.area_sd.any()  # a census


def test_audits_of_a_wrong_model_are_unbiased_and_hold_even_with_plots_unvisited(net):
    true, rng = TRUE.reshape(2, -1, 3).sum(1), np.random.default_rng(0)
    found = []
    for seed in range(40):
        plan = net.plan(CUBE, 60, HALVES, seed=seed)
        found.append(
            net.audit(CUBE, labels(visited(plan.sample(50, random_state=rng))), HALVES, design=plan)
        )
    errors = np.array([one.area - true for one in found])
    assert (abs(errors.mean(0)) < 4.5 * errors.std(0) / 40**0.5).all()
    inside = np.mean([(one.area_lower <= true) & (true <= one.area_upper) for one in found])
    assert inside > 0.9 - 4 * (0.9 * 0.1 / 80) ** 0.5
    assert found[0].unvisited == 10 and "missed by chance: P" in found[0].notes
    lines = idn.verdict(net.unmix(CUBE), found[0])
    assert not lines[0].startswith("Good") and any("The two disagree" in line for line in lines)


def test_rows_deleted_from_a_plan_are_unvisited_and_other_labels_are_left_out(net):
    plan = net.plan(CUBE, 30)
    kept = net.audit(CUBE, labels(visited(plan[:20])), design=plan)
    deleted = net.audit(CUBE, labels(visited(plan)), design=plan[:20])
    assert np.allclose(kept.area, deleted.area) and kept.unvisited == deleted.unvisited == 10
    assert "no part of the sample were left out: 10" in deleted.notes


def test_a_region_with_too_few_plots_has_no_audited_area(net):
    found = net.audit(CUBE, labels((RANK < 30) & (HALVES == 0)), HALVES)
    assert found.area[0].notnull().all() and found.area[1].isnull().all()
    assert found.model_area.notnull().all() and "fewer than 2 plots" in found.notes


def test_what_is_no_sample_is_refused(net):
    plan, some = net.plan(CUBE, 10, HALVES == 0), labels((RANK < 30) & (HALVES == 0))
    cases = {
        "regions that it was made for": plan,
        "several plans": pd.concat([plan, net.plan(CUBE, 10, seed=1)]),
        "no column inclusion": plan.drop(columns="inclusion"),
        "in this cube": plan.assign(y_index=24),
        "No label lies in the strata 1": HALVES,
        "lie in no stratum": HALVES - 1,
    }
    for message, design in cases.items():
        with pytest.raises(idn.InputError, match=message):
            net.audit(CUBE, some, design=design)
    asked = {
        "either the number": {},
        "at least 2": {"n": 1},
        "576 pixels": {"n": 577},
        "no material 'x'": {"within": {"x": 0.1}},
        "as a share": {"within": {"material 1": 5}},
    }
    for message, options in asked.items():
        with pytest.raises(idn.InputError, match=message):
            net.plan(CUBE, **options)
