import runpy

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

from pyro_idnet import metrics, simulate
from pyro_idnet.errors import InputError

SQUARE = xr.DataArray(np.ones((3, 3)), dims=("y", "x"))


def test_values_worked_out_on_paper():
    assert metrics.nrmse([3, 4], [3, 3]) == pytest.approx(1 / 5)
    truth, estimate = [[1, 0], [1, 0]], [[0, 2], [3, 3]]
    assert metrics.sam(truth, estimate) == pytest.approx(np.pi / 2 + np.pi / 4)
    assert metrics.sad(truth, estimate) == pytest.approx(3 * np.pi / 8)
    assert metrics.coverage([0.1, 0.3, 0.4, 0.6], 0.2, 0.4) == 0.5
    assert metrics.interval_score([0.1, 0.3], 0.2, 0.4) == pytest.approx(0.2 + 20 * 0.1 / 2)


def test_a_bound_near_an_edge_can_count_as_reaching_it():
    interval = [0.004, 0.9], [0.1, 0.996]
    assert metrics.coverage([0, 1], *interval) == 0
    assert metrics.coverage([0, 1], *interval, edge=0.005) == 1


def test_the_true_quantiles_have_the_best_interval_score():
    truth = np.random.default_rng(0).normal(size=20_000)
    honest = norm.ppf(0.9)
    scores = [metrics.interval_score(truth, -w, w, level=0.8) for w in (honest, 1.1, 1.5)]
    assert np.argmin(scores) == 0
    assert metrics.coverage(truth, -honest, honest) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_align_undoes_a_shuffle_and_drops_surplus_endmembers(seed):
    rng = np.random.default_rng(seed)
    truth = simulate.scene(shape=(8, 8), n_endmembers=6, bands=4, seed=seed).abundance
    estimate = truth.isel(endmember=rng.permutation(6)) + rng.normal(0, 0.02, truth.shape)
    estimate[0] = np.nan
    order = metrics.align(truth[..., :5], estimate)
    assert estimate.endmember[order].values.tolist() == truth.endmember[:5].values.tolist()


@pytest.mark.parametrize("metric", [metrics.nrmse, metrics.sam, metrics.sad])
def test_nan_pixels_and_labels_are_ignored(metric):
    truth, estimate = (simulate.scene("variable", shape=(4, 4), seed=s) for s in (0, 1))
    truth, estimate = truth.pixel_spectra, estimate.pixel_spectra
    expected = metric(truth.values[1:], estimate.values[1:])
    estimate[0] = np.nan
    assert metric(truth, estimate.assign_coords(endmember=list("abcd"))) == pytest.approx(expected)


def test_nan_intervals_are_neither_hits_nor_misses():
    assert metrics.coverage([0.5, 0.5, 0.5], [0, 0.6, np.nan], [1, 1, np.nan]) == 0.5


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: metrics.nrmse(np.ones(3), np.ones(4)), "can't be compared"),
        (lambda: metrics.nrmse(np.ones((3, 1)), np.ones(3)), "can't be compared"),
        (lambda: metrics.sad(np.ones((2, 3)), np.ones((5, 2, 3))), "can't be compared"),
        (lambda: metrics.coverage(np.ones((2, 3)), np.zeros(3), 1), "can't be compared"),
        (lambda: metrics.nrmse(SQUARE, SQUARE.T), "transpose one"),
        (lambda: metrics.nrmse([1], [np.nan]), "nothing to score"),
        (lambda: metrics.align(np.ones((5, 3)), np.ones((5, 2))), "each true endmember"),
        (lambda: metrics.interval_score(0.5, 0, 1, level=90), "between 0 and 1"),
    ],
)
def test_what_cannot_be_scored_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_agreement_with_the_benchmark_scorer(shared):
    score = runpy.run_path(str(shared / "bench" / "score.py"))["score"]
    truth, other = (simulate.scene("canopy", shape=(10, 10), seed=s) for s in (0, 1))
    truth = {name: values.values for name, values in truth.items()}
    result = {name: 0.9 * truth[name] + 0.1 * other[name].values for name in truth}
    interval = result["abundance"] - 0.03, result["abundance"] + 0.03
    lower, upper = (bound.clip(0, 1) for bound in interval)
    theirs = score(truth, result | {"abundance_lower": lower, "abundance_upper": upper}, None)
    ours = {
        "nrmse_a": metrics.nrmse(truth["abundance"], result["abundance"]),
        "sad": metrics.sad(truth["spectra"], result["spectra"]),
        "sam_m": metrics.sam(truth["pixel_spectra"], result["pixel_spectra"]),
        "coverage": metrics.coverage(truth["abundance"], lower, upper, edge=0.005),
        "interval_score": metrics.interval_score(truth["abundance"], lower, upper, edge=0.005),
    }
    assert ours == pytest.approx({name: theirs[name] for name in ours}, abs=1e-4)
