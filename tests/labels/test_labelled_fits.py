"""Fits with labels: fractions by weight, from a model that mixes by area."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro import poutine
from quick import BRIEF, SHORT, library_of, pixels_of, scene

import pyro_idnet as idn

NAMES = ["soil", "grass", "water"]
TRUTH = scene(side=32)
CUBE, LIBRARY = TRUTH.cube, library_of(**dict(zip(NAMES, TRUTH.spectra.values, strict=True)))
WEIGHT = TRUTH.abundance.assign_coords(endmember=NAMES) * np.array([1, 3, 0.5])
WEIGHT /= WEIGHT.sum("endmember")
RANK = xr.DataArray(np.random.default_rng(0).permutation(32 * 32).reshape(32, 32), dims=("y", "x"))
QUICK = BRIEF | {"label_folds": 0, "sample_size": 256}


def labels(size):
    return WEIGHT.where(size > RANK)


def rmse(result, truth=WEIGHT):
    return float(((result.abundance - truth) ** 2).mean() ** 0.5)


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(**SHORT).fit(CUBE, library=LIBRARY, labels=labels(60))


@pytest.fixture(scope="module")
def result(net):
    return net.unmix(CUBE)


@pytest.mark.statistical
def test_intervals_hold_as_well_as_so_few_labels_can_show(result):
    inside = (result.abundance_lower <= WEIGHT) & (result.abundance_upper >= WEIGHT)
    # Widths that n labels have set are off as a share among n is: this allows four of its sds.
    assert inside.mean() > 0.9 - 4 * (0.9 * 0.1 / 60) ** 0.5
    assert (result.abundance_sd**2).mean() ** 0.5 < 2 * rmse(result)


@pytest.mark.statistical
def test_labels_mend_the_map(result):
    by_area = TRUTH.abundance.assign_coords(endmember=NAMES)
    assert rmse(result) < 0.3 * float(((by_area - WEIGHT) ** 2).mean() ** 0.5)
    assert np.allclose(result.abundance.sum("endmember"), 1, atol=1e-5)
    assert "60 labelled pixels" in " ".join(idn.verdict(result))
    assert "ground truth" not in idn.verdict(result)[0]


def test_validation_scores_new_labels_as_the_map_has_them(net, result):
    scores = net.validate(CUBE, WEIGHT.where(RANK >= 60))
    error = (result.abundance - WEIGHT).where(RANK >= 60)
    assert np.allclose(scores.rmse, (error**2).mean(["y", "x"]) ** 0.5, atol=1e-5)
    assert np.allclose(scores.bias, error.mean(["y", "x"]), atol=1e-5)
    assert (scores.n_labels == 32 * 32 - 60).all() and not scores.cross_validated.any()
    assert (scores.coverage > net.validate(CUBE, WEIGHT, level=0.3).coverage + 0.2).all()


def test_validation_scores_seen_labels_by_their_folds(net, result):
    scores = net.validate(CUBE, labels(60))
    assert scores.cross_validated.all()
    assert np.allclose(scores.rmse, result.label_rmse, atol=1e-6)
    assert net.validate(CUBE[:16], labels(60)[:16]).cross_validated.all()


@pytest.mark.parametrize("options", [{}, {"label_feedback": True}], ids=["cut", "feedback"])
def test_no_held_out_estimate_depends_on_its_own_label(options, few_label_steps):
    estimates, given = [], labels(12)
    for change in [0, 1, 2], [1, 2, 0]:
        given = given.where(RANK != 0, given.isel(endmember=change).drop_vars("endmember"))
        fit = idn.IDNet(**BRIEF, sample_size=128, label_folds=2, **options)
        fit.fit(CUBE, library=LIBRARY, labels=given)
        estimates.append(fit.validate(CUBE, given))
    changed = (estimates[0].abundance != estimates[1].abundance).any("endmember")
    moved = abs(estimates[0].estimate - estimates[1].estimate).max("endmember")
    assert changed.sum() == 1 and moved.max() > 1e-3
    # The other fold's fit runs first or second, and takes as many random numbers either way.
    assert moved[changed] < 1e-6
    assert ("label_supervised" in fit.unmix(CUBE[:1]).term) == bool(options)


def test_areas_lose_the_maps_bias(net):
    halves = (np.arange(32)[:, None] // 16).repeat(32, 1)
    found = net.area(CUBE, halves, level=0.99)
    true = WEIGHT.values.reshape(2, -1, 3).sum(1)
    assert ((found.area_lower <= true) & (true <= found.area_upper)).all()
    assert abs(found.area - true).max() < 0.015 * 512
    assert "at random" in found.assumptions


def test_draws_maps_and_areas_agree(net, result):
    mixed = (result.abundance.min("endmember") > 0.15).values
    draws = net.posterior(CUBE.values[mixed][:40], 600, predictive=False).posterior
    drawn = draws.abundance.values[0]
    assert np.allclose(drawn.sum(-1), 1, atol=1e-5) and "mixing_abundance" in draws
    assert np.allclose(drawn.mean(0), result.abundance.values[mixed][:40], atol=0.01)
    assert np.allclose(drawn.std(0), result.abundance_sd.values[mixed][:40], rtol=0.25)
    area_sd = net.area(CUBE.values[mixed][:40]).area_sd[0]
    assert np.allclose(drawn.sum(1).std(0), area_sd, rtol=0.25)


def test_the_discrepancy_is_sites_of_the_model_that_the_guide_has_too(net):
    y = pixels_of(CUBE, 4)
    q = poutine.trace(net.guide).get_trace(y)
    p = poutine.trace(poutine.replay(net.model, q)).get_trace(y)
    assert {"survey_weights", "survey_scatter"} < set(p.stochastic_nodes) <= set(q.stochastic_nodes)
    assert p.nodes["surveyed"]["value"].shape == (4, 1, 3)
    assert np.isfinite(pyro.infer.Trace_ELBO().loss(net.model, net.guide, y))
    simulated = net.simulate(200)
    estimate = net.unmix(simulated.y.values).abundance.values[:, 0]
    assert np.abs(estimate - simulated.abundance.values).mean() < 0.04


def test_a_saved_model_keeps_the_labels_lesson_and_their_scores(net, result, tmp_path):
    net.save(tmp_path / "model")
    again = idn.IDNet.load(tmp_path / "model")
    xr.testing.assert_identical(again.unmix(CUBE), result)
    xr.testing.assert_identical(again.validate(CUBE, WEIGHT), net.validate(CUBE, WEIGHT))
    lazy = again.unmix(CUBE.chunk(y=10)).compute()
    assert np.allclose(lazy.abundance, result.abundance, atol=1e-5)


def test_without_a_library_the_labels_name_and_order_the_materials():
    order = ["water", "soil", "grass"]
    found = idn.IDNet(**SHORT, label_folds=2).fit(CUBE, labels=labels(60).sel(endmember=order))
    found = found.unmix(CUBE)
    assert found.endmember.values.tolist() == order and rmse(found) < 0.04
    assert np.allclose(found.spectra, TRUTH.spectra.values[[2, 0, 1]], atol=0.05)
    assert found.label_rmse.max() < 0.1


@pytest.mark.parametrize("library", [LIBRARY, None], ids=["library", "alone"])
@pytest.mark.statistical
def test_labels_of_one_material_mend_it_and_the_others_share_the_rest(library):
    given = labels(60).sel(endmember=["grass"]).assign_coords(endmember=["Grass"])
    found = idn.IDNet(**SHORT, label_folds=0).fit(CUBE, library=library, labels=given).unmix(CUBE)
    name = "Grass" if library is None else "grass"
    assert abs(found.abundance.sel(endmember=name) - WEIGHT.sel(endmember="grass")).mean() < 0.03
    assert found.sizes["endmember"] == 3
    assert np.allclose(found.abundance.sum("endmember"), 1, atol=1e-5)


def test_labels_name_what_a_partial_library_lacks_and_choose_from_a_large_one():
    found = idn.IDNet(3, **QUICK).fit(CUBE, library=LIBRARY[[1]], labels=labels(30)).unmix(CUBE)
    assert np.allclose(found.spectra.sel(endmember=NAMES), TRUTH.spectra, atol=0.06)
    decoys = np.random.default_rng(0).uniform(0.1, 0.9, (45, 30))
    large = library_of(**{f"decoy {n}": x for n, x in enumerate(decoys)})
    large = xr.concat([large, LIBRARY], "spectrum")
    chosen = idn.IDNet(**QUICK).fit(CUBE, library=large, labels=labels(5)).unmix(CUBE[:1])
    assert chosen.endmember.values.tolist() == NAMES


def test_pure_labels_and_a_single_one_are_enough():
    pure = (WEIGHT.max("endmember") == WEIGHT).where(WEIGHT.max("endmember") > 0.9)
    for given, options in (pure, QUICK), (labels(1), BRIEF), (pure, QUICK | {"preset": "paper"}):
        net = idn.IDNet(**options).fit(CUBE, library=LIBRARY, labels=given)
        found = net.unmix(CUBE)
        assert found.abundance_sd.min() > 0 and found.abundance.notnull().all()
        assert "Nothing was checked" in idn.verdict(found)[0]
        with pytest.raises(idn.InputError, match="was not cross-validated"):
            net.validate(CUBE, given)


def test_a_labelled_pixel_counts_by_its_label_in_its_regions_area(net):
    own = (RANK < 60).values
    for each, true in (
        (net, WEIGHT),
        (net.regroup({"land": NAMES[:2]}), WEIGHT.sel(endmember=["water"])),
    ):
        found = each.area(CUBE, own).isel(region=0).sel(endmember=true.endmember)
        assert np.allclose(found.area, true.values[own].sum(0), atol=1e-3)
        assert np.allclose(found.area_sd, 60**0.5 * net.settings.label_sd, rtol=0.01)
    assert (net.area(CUBE * 1.001, own).area_sd > 1.5 * found.area_sd.max()).all()


def test_an_audit_on_the_fits_own_labels_is_cross_fitted(net, result):
    found, scores = net.audit(CUBE, labels(60)), net.validate(CUBE, labels(60))
    expected = result.abundance.sum(["y", "x"]) - 32 * 32 * scores.bias
    assert np.allclose(found.area[0], expected, atol=0.01) and "cross-fitted" in found.notes
    assert (found.rmse > abs(result.abundance - labels(60)).mean(["y", "x"])).all()


@pytest.mark.statistical
def test_labels_with_a_large_error_move_the_map_less():
    plain = idn.IDNet(**QUICK).fit(CUBE, library=LIBRARY).unmix(CUBE).abundance
    fits = (idn.IDNet(**QUICK, label_sd=sd) for sd in (0.01, 1.0))
    exact, vague = (n.fit(CUBE, library=LIBRARY, labels=labels(20)).unmix(CUBE) for n in fits)
    assert rmse(vague, plain) < 0.3 * rmse(exact, plain)


class OnlyBias(idn.parts.Discrepancy):
    def forward(self):
        fixed = {"rho": torch.tensor(1.0), "kappa": torch.tensor(1.0)}
        return fixed | {"sigma": pyro.sample("sigma", dist.LogNormal(-3.0, 1.0))}

    def kernel(self, theta, x, other):
        ones = torch.ones_like(x.sd).mT[..., None] * torch.ones_like(other.sd).mT[..., None, :]
        return 0.1**2 * ones


def test_a_discrepancy_of_ones_own_decides_the_correction_and_is_saved(tmp_path):
    plain = idn.IDNet(**QUICK).fit(CUBE, library=LIBRARY).unmix(CUBE).abundance
    net = idn.IDNet(**QUICK, label_discrepancy=OnlyBias())
    net.fit(CUBE, library=LIBRARY, labels=labels(40)).save(tmp_path / "model")
    found = idn.IDNet.load(tmp_path / "model").unmix(CUBE).abundance
    shift = (found - plain).values[(found.min("endmember") > 0).values]
    assert shift.std(0).max() < 0.005 and shift[0, 1] > 0.05


@pytest.mark.parametrize(
    ("n_endmembers", "library", "message"),
    [(2, None, "labels have 3"), (2, LIBRARY, "labels have 3"), (None, LIBRARY[:2], "'water'")],
)
def test_labels_that_the_materials_cant_hold_are_refused(n_endmembers, library, message):
    with pytest.raises(idn.InputError, match=message):
        idn.IDNet(n_endmembers).fit(CUBE, library=library, labels=labels(9))
