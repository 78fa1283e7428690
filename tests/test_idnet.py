"""The facade: repeatable, isolated, and clear about bad input."""

import warnings

import numpy as np
import pyro
import pytest
import torch
import xarray as xr
from quick import BRIEF, SHORT, brief_fit, error, scene

import pyro_idnet as idn
from pyro_idnet.data import sampling
from pyro_idnet.results import blockwise


@pytest.fixture(scope="module")
def cube():
    return scene("canopy").cube


@pytest.fixture(scope="module", params=["default", "paper"])
def net(cube, request):
    return brief_fit(cube, preset=request.param)


def test_a_seed_repeats_and_another_fit_changes_nothing(net, cube):
    before = net.unmix(cube)
    other = brief_fit(cube, preset=net.preset, seed=1).unmix(cube)
    assert not np.array_equal(other.abundance, before.abundance)
    xr.testing.assert_identical(net.unmix(cube), before)
    xr.testing.assert_identical(brief_fit(cube, preset=net.preset).unmix(cube), before)


def test_the_callers_state_is_left_alone(cube):
    def state():
        random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        subnormal = (torch.tensor(1e-30) * 1e-10).item()
        modes = torch.get_num_threads(), pyro.distributions.is_validation_enabled(), subnormal
        return random, modes, list(warnings.filters), dict(pyro.get_param_store())

    brief_fit(cube).posterior(cube[:1, :2], 2)  # libraries add their filters as they load
    with pyro.get_param_store().scope():
        pyro.param("theirs", torch.zeros(()))
        before = state()
        net = brief_fit(cube)
        net.unmix(cube), net.posterior(cube[:1, :2], 2), net.area(cube), net.simulate(2)
        assert state() == before


@pytest.mark.parametrize("spatial", [False, True])
def test_a_lazy_result_is_lazy_and_equal_whatever_the_chunks(net, cube, spatial):
    cube = cube.where(np.arange(24)[:, None] != 7)
    whole = net.unmix(cube, full=True, spatial=spatial)
    lazy = net.unmix(cube.chunk(y=5, x=9, band=11), full=True, spatial=spatial)
    assert lazy.abundance.chunks is not None
    xr.testing.assert_allclose(lazy.drop_vars("check_p"), whole.drop_vars("check_p"), atol=2e-4)


def test_a_large_cube_in_memory_is_shared_among_threads_and_comes_back_whole(
    net, cube, monkeypatch
):
    whole, threads = net.unmix(cube), torch.get_num_threads()
    monkeypatch.setattr(blockwise, "BLOCK_VALUES", 5 * cube[0].size)
    torch.set_num_threads(3)
    try:
        shared = net.unmix(cube)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)
    xr.testing.assert_allclose(shared.drop_vars("check_p"), whole.drop_vars("check_p"), atol=2e-4)


def test_a_fit_finds_the_signal_subspace_once(cube, monkeypatch):
    calls, find = [], sampling.signal_subspace
    monkeypatch.setattr(sampling, "signal_subspace", lambda y: calls.append(y) or find(y))
    brief_fit(cube, None)
    assert len(calls) == 1


def test_results_are_consistent_and_missing_only_where_the_pixel_is(net, cube):
    values = cube.values.copy()
    values[0, 0], values[0, 1], values[0, 2] = np.nan, np.inf, 0
    values[0, 3, 3], values[0, 4, 4] = np.nan, np.inf
    values[1, :3] *= [[1e4], [-1], [1e-6]]
    result = net.unmix(values, full=True)
    missing = np.zeros((24, 24), bool)
    missing[0, :3] = True
    for name, array in result.items():
        if "y" in array.dims:
            assert (np.isfinite(array.values).reshape(24, 24, -1).all(-1) == ~missing).all(), name
    rest = result.isel(y=slice(2, None))
    assert np.allclose(rest.abundance.sum("endmember"), 1, atol=1e-5)
    assert (rest.abundance_lower <= rest.abundance).all() and (
        rest.abundance <= rest.abundance_upper
    ).all()
    assert np.allclose(
        np.sqrt(((rest.reconstruction - values[2:]) ** 2).mean("band")), rest.rmse, atol=1e-5
    )


@pytest.mark.parametrize("kind", ["bilinear", "canopy"])
@pytest.mark.statistical
def test_units_and_rounding_hardly_change_the_abundances(kind):
    cube = scene(kind, side=32, bands=40).cube.values
    cubes = cube, (cube * 1e4).round().astype(np.int16)
    first, second = (idn.IDNet(3, **SHORT).fit(c).unmix(c).abundance for c in cubes)
    assert np.sqrt(((first - second) ** 2).mean()) < 2e-3


@pytest.mark.statistical
def test_the_spatial_prior_helps_on_patches_and_spares_random_maps():
    patchy = scene("variable", side=40)
    shuffled = np.random.default_rng(0).permutation(1600)
    arrays = patchy.cube.values, patchy.abundance.values
    random = [x.reshape(1600, -1)[shuffled].reshape(x.shape) for x in arrays]
    for (cube, truth), most in (arrays, 0.9), (random, 1.02):
        net = idn.IDNet(3, **SHORT | {"epochs": 0}).fit(cube)
        alone, together = (
            error(truth, net.unmix(cube, spatial=s).abundance) for s in (False, True)
        )
        assert together < most * alone


def test_several_cubes_share_a_fit_on_the_bands_that_all_have(cube):
    net = brief_fit([cube[:12].drop_isel(band=3), cube[12:].drop_isel(band=9).chunk(y=4)])
    assert net.unmix(cube).sizes["band"] == 28


def test_other_bands_are_refused(net, cube):
    for other in (
        cube[..., :20],
        cube.assign_coords(wavelength=cube.wavelength / 2),
        cube.values[..., 1:],
    ):
        with pytest.raises(idn.InputError, match="fitted on other bands"):
            net.unmix(other)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    "odd",
    [
        lambda c: c[:2, :4],  # fewer pixels than a bundle, or than bands
        lambda c: c * 1e-6,
        lambda c: c - 0.05,
        lambda c: np.where(np.arange(30) == 4, np.nan, c),
        lambda c: np.where(np.arange(30) < 5, 0.0, c),
        lambda c: c[..., ::10],
        lambda c: np.tile(c[:1, :3], (9, 9, 1)),
        lambda c: torch.tensor(c).reshape(-1, 30),
    ],
)
def test_odd_cubes_give_finite_results(odd, preset, cube):
    values = odd(cube.values)
    result = brief_fit(values, preset=preset).unmix(values)
    assert np.isfinite(
        result[["abundance", "abundance_upper", "rmse", "spectra"]].to_dataarray()
    ).all()


@pytest.mark.parametrize(
    ("bad", "n_endmembers", "message"),
    [
        (lambda c: c * np.nan, 3, "0 pixels with data"),
        (lambda c: c * np.inf, 3, "0 pixels with data"),
        (lambda c: c * 0 + 0.3, 3, "constant"),
        (lambda c: -c, 3, "negative"),
        (lambda c: c[:1, :2], 3, "2 pixels with data"),
        (lambda c: c, 31, "only 30 bands"),
        (lambda c: c, 1, "at least 2"),
        (lambda c: c[None], 3, "rows, columns, bands"),
        (lambda c: "scene.hdr", 3, "read_cube"),
    ],
)
def test_unusable_cubes_get_a_message(bad, n_endmembers, message, cube):
    with pytest.raises(idn.InputError, match=message):
        idn.IDNet(n_endmembers, **BRIEF).fit(bad(cube.values))


@pytest.mark.parametrize(
    "options",
    [
        {"lamda": 1},
        {"epochs": -1},
        {"epochs": 1.5},
        {"lam": np.nan},
        {"draws": 0},
        {"preset": "x"},
        {"device": "tpu"},
        {"prior": "flat"},
        {"seed": -1},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(idn.InputError, match=next(iter(options))):
        idn.IDNet(3, **options)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_double_precision_and_no_grad_around_the_calls_change_nothing(preset, cube):
    expected = brief_fit(cube, preset=preset).unmix(cube, spatial=True)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            found = brief_fit(cube, preset=preset).unmix(cube, spatial=True)
    finally:
        torch.set_default_dtype(torch.float32)
    xr.testing.assert_allclose(found, expected)
