"""Named and merged materials are summaries of the same draws."""

import numpy as np
import pytest
import torch
import xarray as xr
from quick import BRIEF, SHORT, library_of, scene

import pyro_idnet as idn
from pyro_idnet.fitting.groups import Groups
from pyro_idnet.posterior.base import closed

TRUTH, NAMES = scene(n_endmembers=4), ["dirt", "tree", "road", "water"]
SPECTRA = TRUTH.spectra.values.copy()
SPECTRA[2] = 0.75 * SPECTRA[0] + 0.25 * SPECTRA[2]  # road passes for dirt
CUBE = TRUTH.abundance.values @ SPECTRA + np.random.default_rng(0).normal(0, 0.01, TRUTH.cube.shape)
LIBRARY, BARE = library_of(**dict(zip(NAMES, SPECTRA, strict=True))), {"bare": ["dirt", "road"]}
KNOWN = np.random.default_rng(0).permutation(24 * 24).reshape(24, 24, 1) < 40
LABELS = TRUTH.abundance.assign_coords(endmember=NAMES).where(np.tile(KNOWN, 4))


@pytest.fixture(scope="module")
def plain():
    return idn.IDNet(**SHORT).fit(CUBE, library=LIBRARY)


@pytest.fixture(scope="module")
def labelled():
    return idn.IDNet(label_folds=2, **BRIEF).fit(CUBE, library=LIBRARY, labels=LABELS)


@pytest.mark.parametrize(
    ("fit", "how"), [("plain", {}), ("plain", {"refine": True}), ("labelled", {"spatial": True})]
)
@pytest.mark.statistical
def test_a_merged_materials_map_and_area_follow_the_sum_of_the_draws(request, fit, how):
    net, window = request.getfixturevalue(fit), CUBE[:8, :8]
    trace = net.posterior(window, 300, sites=["abundance"], predictive=False, **how)
    draws = trace.posterior["abundance"].values[0][..., [0, 2]].sum(-1)
    merged = net.regroup(BARE)
    maps = merged.unmix(window, **how).sel(endmember="bare")
    mean, sd = maps.abundance.values.ravel(), maps.abundance_sd.values.ravel()
    assert np.median(abs(draws.mean(0) - mean) / sd) < 0.5
    assert np.median(draws.std(0) / sd) == pytest.approx(1, abs=0.25)
    area = merged.area(window, **how).sel(endmember="bare", region=1)
    assert float(area.area_sd) == pytest.approx(draws.sum(1).std(), rel=0.4)


def test_materials_that_pass_for_each_other_are_known_better_together(plain):
    apart, merged = plain.unmix(CUBE), plain.regroup(BARE).unmix(CUBE)
    independent = (apart.abundance_sd[..., [0, 2]] ** 2).sum("endmember") ** 0.5
    assert merged.abundance_sd[..., 0].mean() < 0.7 * independent.mean()
    assert (merged.spectra[0] - SPECTRA[0]).values @ (merged.spectra[0] - SPECTRA[2]).values < 0


@pytest.mark.parametrize("fit", ["plain", "labelled"])
def test_the_other_materials_stay_as_they_were_and_so_does_the_first_net(request, fit):
    net = request.getfixturevalue(fit)
    merged = net.regroup(BARE | {"forest": "tree"})
    before, after = net.unmix(CUBE, full=True), merged.unmix(CUBE, full=True)
    assert before.endmember.values.tolist() == NAMES and net.n_endmembers == 4
    assert after.endmember.values.tolist() == ["bare", "forest", "water"]
    assert merged.notes[-2:] == ["Merged dirt and road into bare.", "Renamed tree to forest."]
    for name in set(before) - {"confusion"}:
        old, new = (
            x[name].sel(endmember="water") if "endmember" in x[name].dims else x[name]
            for x in (before, after)
        )
        xr.testing.assert_allclose(old, new, atol=1e-6)
    np.testing.assert_allclose(
        after.abundance[..., 0], before.abundance[..., [0, 2]].sum("endmember"), atol=1e-6
    )
    gains = [x.change(CUBE[:4], CUBE[4:8]).change for x in (net, merged)]
    np.testing.assert_allclose(gains[1][..., 0], gains[0].values[..., [0, 2]].sum(-1), atol=1e-6)


@pytest.mark.parametrize("fit", ["plain", "labelled"])
def test_two_groups_are_equally_uncertain(request, fit):
    net = request.getfixturevalue(fit).regroup({"land": NAMES[:3]})
    for sd in net.unmix(CUBE[:4]).abundance_sd.values, net.area(CUBE[:4]).area_sd.values:
        np.testing.assert_allclose(sd[..., 0], sd[..., 1], rtol=1e-4)


def test_a_regrouped_net_saves_regroups_again_and_answers_every_question(labelled, tmp_path):
    merged = labelled.regroup(BARE).regroup({"soil": "bare"})
    merged.save(tmp_path / "model.safetensors")
    net, names = idn.IDNet.load(tmp_path / "model.safetensors"), ["soil", "tree", "water"]
    result = net.unmix(xr.DataArray(CUBE[:4]).chunk()).compute()
    xr.testing.assert_equal(result, merged.unmix(CUBE[:4]))
    assert net.n_endmembers == 3 and net.simulate(5).abundance.shape == (5, 3)
    draws = net.posterior(CUBE[:1, :2], 5, sites=["abundance", "spectra"]).posterior
    assert draws["abundance"].endmember.values.tolist() == names
    assert draws["spectra"].fitted_endmember.values.tolist() == NAMES
    # The folds kept no covariance, so nothing says whether a merged material's intervals hold.
    assert result.label_rmse.notnull().all()
    assert result.label_coverage.isnull().values.tolist() == [True, False, False]
    truth = xr.DataArray(TRUTH.abundance.values @ merged._fit.groups.matrix.T)
    assert net.validate(CUBE, truth).coverage.notnull().all()


def test_a_number_means_the_name_that_holds_it_even_after_a_merge():
    groups = Groups.of_each([f"material {k}" for k in range(1, 5)]).regrouped({"a": [1, "2"]})
    assert groups.regrouped({"b": 3}).names == ["a", "b", "material 4"]
    assert Groups.of_each(NAMES).regrouped({"b": 3}).names == ["dirt", "tree", "b", "water"]
    assert Groups.of_each(["a", "b"]).regrouped({"a": "b", "b": "a"}).names == ["b", "a"]


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({"a": "sand"}, "no material 'sand'. Choose from dirt"),
        ({"a": 0}, "no material '0'"),
        ({"a": "dirt", "b": ["dirt"]}, "both a and b"),
        ({"tree": "dirt"}, "called tree already"),
        ({"a": NAMES}, "at least two"),
        ({"a": []}, "given no material"),
        ({" ": "dirt"}, "can't name"),
        (["dirt"], "Give each new name"),
    ],
)
def test_a_wrong_grouping_is_refused(wanted, message):
    with pytest.raises(idn.InputError, match=message):
        Groups.of_each(NAMES).regrouped(wanted)


def test_closing_finds_the_only_covariance_that_three_fractions_can_have():
    mean = torch.tensor([0.2, 0.3, 0.5])
    exact = (mean.diag() - mean[:, None] * mean) / 11  # a Dirichlet's
    found = closed(torch.eye(3)[None], exact.diagonal()[None])
    assert torch.allclose(found[0], exact, atol=1e-4)
