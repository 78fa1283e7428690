from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from pyro_idnet import simulate
from pyro_idnet.errors import InputError


@pytest.mark.parametrize("kind", simulate.KINDS)
@pytest.mark.parametrize("shape, count", [((9, 14), 4), ((1, 1), 2), ((1, 30), 16)])
def test_a_scene_is_labelled_and_on_the_simplex(kind, shape, count):
    scene = simulate.scene(kind, shape=shape, n_endmembers=count, bands=30)
    assert scene.cube.dims == ("y", "x", "band")
    assert scene.cube.dtype == np.float32
    assert scene.pixel_spectra.shape == (*shape, count, 30)
    assert scene.cube.wavelength[[0, -1]].values.tolist() == [400, 2500]
    assert np.isfinite(scene.cube).all()
    assert (scene.abundance >= 0).all()
    np.testing.assert_allclose(scene.abundance.sum("endmember"), 1, atol=1e-6)


@pytest.mark.parametrize(
    "kind, gain", [("linear", 0), ("no_pure", 0), ("variable", 0), ("bilinear", 1), ("canopy", 0.7)]
)
def test_the_cube_is_the_stated_mixture_plus_the_stated_noise(kind, gain):
    scene = simulate.scene(kind, snr_db=35)
    parts = (scene.abundance * scene.pixel_spectra).transpose("endmember", ...).values
    clean = sum(parts) + gain * sum(u * v for u, v in combinations(parts, 2))
    snr_db = 10 * np.log10(np.mean(clean**2) / np.mean((scene.cube.values - clean) ** 2))
    assert snr_db == pytest.approx(35, abs=0.1)


def test_the_seed_alone_decides_the_scene():
    first, again, other = (simulate.scene("canopy", shape=(8, 8), seed=s) for s in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert not np.allclose(first.abundance, other.abundance)


def test_spectra_are_distinct_reflectances():
    spectra = simulate.scene(shape=(2, 2), n_endmembers=16).spectra
    assert ((spectra > 0) & (spectra < 1)).all()
    assert np.linalg.cond(spectra.values) < 1000
    leaf = spectra.sel(endmember="vegetation").swap_dims(band="wavelength")
    red, infrared = leaf.sel(wavelength=[670, 850], method="nearest").values
    assert (infrared - red) / (infrared + red) > 0.7


def test_purity_and_spatial_autocorrelation_follow_the_kind():
    def neighbour_correlation(kind):
        maps = simulate.scene(kind, bands=5).abundance.values
        return np.corrcoef(maps[1:].ravel(), maps[:-1].ravel())[0, 1]

    assert neighbour_correlation("bilinear") > 0.8
    assert abs(neighbour_correlation("linear")) < 0.1
    assert simulate.scene("no_pure", bands=5).abundance.max() <= 0.7
    assert simulate.scene("bilinear", bands=5).abundance.max(("y", "x")).min() > 0.95


@pytest.mark.parametrize("kind, rank", [("linear", 0), ("variable", 3), ("canopy", 4)])
def test_variability_has_few_dimensions(kind, rank):
    soil = simulate.scene(kind, shape=(12, 12)).pixel_spectra.sel(endmember="soil")
    logs = np.log(soil.values.reshape(144, -1).astype(float))
    assert np.linalg.matrix_rank(logs - logs.mean(0), tol=1e-3) == rank


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"kind": "cubic"}, "choose from"),
        ({"n_endmembers": 1}, "2 to 16"),
        ({"n_endmembers": 17}, "2 to 16"),
        ({"shape": (0, 4)}, "positive"),
    ],
)
def test_an_impossible_scene_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate.scene(**arguments)
