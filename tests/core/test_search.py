"""The start, the count and the sample."""

import numpy as np
import pytest
import torch
import xarray as xr
from quick import brief_fit, scene

import pyro_idnet as idn
from pyro_idnet import sampling
from pyro_idnet.endmembers import count_endmembers
from pyro_idnet.endmembers.subspace import band_noise, outliers
from pyro_idnet.endmembers.vca import vca


def worst_angle(truth, found):
    unit = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in map(np.asarray, (truth, found))]
    return np.arccos((unit[0] @ unit[1].T).max(1).clip(max=1)).max()


def found_spectra(cube, count):
    return brief_fit(cube, count, epochs=0).parts.spectra({}).detach()


def test_vca_finds_the_pure_pixels_of_a_clean_scene():
    rng = np.random.default_rng(0)
    spectra = rng.uniform(0.1, 1, (4, 20))
    pixels = np.vstack([rng.dirichlet(np.ones(4), 200), np.eye(4)]) @ spectra
    assert worst_angle(spectra, vca(pixels, 4, rng)) < 1e-6


@pytest.mark.parametrize(
    ("kind", "limit"), [("linear", 0.03), ("no_pure", 0.05), ("bilinear", 0.03), ("canopy", 0.12)]
)
def test_the_search_finds_the_materials(kind, limit):
    truth = scene(kind, side=40, bands=60)
    assert worst_angle(truth.spectra, found_spectra(truth.cube, 3)) < limit


@pytest.mark.parametrize(("kind", "mixing"), [("linear", "Linear"), ("bilinear", "Bilinear")])
def test_the_nonlinear_term_is_on_only_where_the_image_asks(kind, mixing):
    net = brief_fit(scene(kind, side=40, bands=60).cube)
    assert type(net.parts.mixing).__name__ == f"{mixing}Mixing"
    assert not net.parts.illumination.on


def test_illumination_is_measured():
    cube = scene(side=40, bands=60, snr_db=40).cube
    light = np.exp(0.15 * np.random.default_rng(0).standard_normal((40, 40, 1)))
    assert brief_fit(cube * light).parts.illumination.sd().item() == pytest.approx(0.15, rel=0.2)


def test_spikes_are_left_out_and_flagged():
    truth, rng = scene(side=40, bands=60), np.random.default_rng(0)
    cube = truth.cube.values.copy()
    cube[5, :12] = rng.uniform(0, 2, (12, 60))
    cube[6, :4] = 1.5
    assert outliers(cube.reshape(-1, 60).astype(float)).sum() == 16
    result = brief_fit(cube).unmix(cube)
    assert worst_angle(truth.spectra, result.spectra) < 0.03
    assert result.unexplained[5, :12].all() and result.unexplained[6, :4].all()


def test_a_rare_dark_material_is_sampled_and_found():
    """Twelve pixels in 40,000, of which a uniform sample would hold one."""
    rng, spectra = np.random.default_rng(0), scene(count=4, bands=60).spectra.values.copy()
    assert spectra[3].mean() < spectra[:3].mean() / 3
    cube = rng.dirichlet(np.full(3, 0.5), (200, 200)) @ spectra[:3]
    cube[100:103, 50:54] = spectra[3]
    cube += 0.002 * rng.standard_normal(cube.shape)
    assert worst_angle(spectra, found_spectra(cube, 4)) < 0.06


@pytest.mark.parametrize(("kind", "count"), [("linear", 5), ("no_pure", 4), ("bilinear", 3)])
def test_the_count_is_right_where_spectra_are_fixed(kind, count):
    estimate = count_endmembers(scene(kind, count, side=40, bands=60).cube.values)
    assert estimate.count == count and "above the noise" in estimate.evidence


def test_the_count_is_used_and_printed():
    net = brief_fit(scene(side=30).cube, None)
    assert net.n_endmembers == 3 and net.notes[0].startswith("Estimated 3 endmembers")


def test_the_noise_of_each_band_is_recovered():
    rng = np.random.default_rng(0)
    sd = np.linspace(0.005, 0.03, 80)
    clean = rng.dirichlet(np.ones(3), 4000) @ rng.uniform(0, 1, (3, 80))
    assert np.allclose(band_noise(clean + sd * rng.standard_normal(clean.shape)), sd, rtol=0.2)


def test_the_sample_does_not_depend_on_blocks_and_knows_its_neighbours(monkeypatch):
    values = np.random.default_rng(0).uniform(0.1, 1, (20, 9, 5)).astype("f4")
    values[4, 4] = np.nan
    cube = xr.DataArray(values, dims=("y", "x", "band"))
    whole = sampling.draw_sample([cube], 60, seed=1)
    monkeypatch.setattr(sampling, "BLOCK_VALUES", 100)
    for ours, theirs in zip(sampling.draw_sample([cube.chunk(y=7)], 60, 1), whole, strict=True):
        assert np.array_equal(ours, theirs)
    for pixel, around in zip(whole.pixels, whole.around, strict=True):
        ((row, column),) = np.argwhere((values == pixel).all(-1))
        window = values[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].reshape(-1, 5)
        assert np.allclose(np.nanmean(window[(window != pixel).any(1)], 0), around, atol=1e-6)


def test_a_library_is_resampled_and_its_names_carry_through():
    truth, finer = scene(bands=30), scene(bands=200)
    names = ["oak", "<b>sand</b>", "=1+1"]
    coords = {"spectrum": names, "wavelength": finer.cube.wavelength.variable}
    library = xr.DataArray(finer.spectra.values * 100, coords, ("spectrum", "band"))[:, 20:]
    net = idn.IDNet(epochs=0, final_steps=40).fit(truth.cube, library=library)
    result = net.unmix(truth.cube)
    assert list(result.endmember.values) == names and result.sizes["band"] < 30
    assert idn.metrics.nrmse(truth.abundance, result.abundance) < 0.12
    assert "doesn't cover" in net.notes[0] and "multiplied by 0.01" in result.notes.replace(
        "0.0099", "0.01"
    )


def test_a_library_with_many_spectra_to_a_class_gives_variability():
    truth = scene("variable")
    members = truth.pixel_spectra.values[0, :20].reshape(60, 30)
    coords = {"material": ("spectrum", list("abc") * 20)}
    library = xr.DataArray(members, coords, ("spectrum", "band"))
    result = idn.IDNet(epochs=0, final_steps=4).fit(truth.cube, library=library).unmix(truth.cube)
    bundles = members.reshape(20, 3, 30)
    assert np.allclose(result.spectra, bundles.mean(0), atol=1e-5)
    assert np.allclose(result.spectra_sd, bundles.std(0), atol=2e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_labelled_tuples_fix_the_materials_and_their_order(preset):
    truth = scene()
    tuples = truth.cube[0], truth.abundance[0], torch.tensor(truth.spectra.values)
    net = idn.IDNet(preset=preset, epochs=1, epoch_steps=10, final_steps=40)
    result = net.fit(truth.cube, tuples=tuples).unmix(truth.cube)
    assert idn.metrics.nrmse(truth.abundance, result.abundance) < 0.15
    assert "supervised" in result.term


@pytest.mark.parametrize("kind", ["linear", "variable"])
def test_a_small_patch_is_a_material_only_if_an_endmember_is_free(kind):
    truth, patch = scene(kind, side=48, bands=60), scene(count=6, bands=60).spectra.values[5]
    cube = truth.cube.values.copy()
    cube[10:13, 10:14] = patch + 0.01 * np.random.default_rng(0).standard_normal((3, 4, 60))
    assert worst_angle(truth.spectra, found_spectra(cube, 3)) < 0.12
    assert worst_angle([*truth.spectra.values, patch], found_spectra(cube, 4)) < 0.12


def test_a_plain_scene_with_fewer_pixels_than_bands_is_seen_to_be_plain():
    net = brief_fit(scene(side=10, bands=150).cube)
    assert "spectra are fixed" in net.notes[-1]


@pytest.mark.parametrize(("kind", "count"), [("canopy", 3), ("variable", 4)])
def test_variability_is_not_counted_as_materials(kind, count):
    estimate = count_endmembers(scene(kind, count, side=48, bands=60).cube.values)
    assert abs(estimate.count - count) <= 1
