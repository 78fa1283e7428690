"""The start: the search for the materials, and what it leaves out."""

import numpy as np
import pytest
import torch
from quick import brief_fit, scene

from pyro_idnet.data.subspace import band_noise
from pyro_idnet.endmembers.bundles import find_bundles
from pyro_idnet.endmembers.search import extreme_pixels
from pyro_idnet.endmembers.subspace import outliers
from pyro_idnet.endmembers.vca import vca


def worst_angle(truth, found):
    unit = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in map(np.asarray, (truth, found))]
    return np.arccos((unit[0] @ unit[1].T).max(1).clip(max=1)).max()


def found_spectra(cube, n_endmembers):
    return brief_fit(cube, n_endmembers, epochs=0).parts.spectra({}).detach()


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
    rng, spectra = np.random.default_rng(0), scene(n_endmembers=4, bands=60).spectra.values.copy()
    assert spectra[3].mean() < spectra[:3].mean() / 3
    cube = rng.dirichlet(np.full(3, 0.5), (200, 200)) @ spectra[:3]
    cube[100:103, 50:54] = spectra[3]
    cube += 0.002 * rng.standard_normal(cube.shape)
    assert worst_angle(spectra, found_spectra(cube, 4)) < 0.06


def test_the_noise_of_each_band_is_recovered():
    rng = np.random.default_rng(0)
    sd = np.linspace(0.005, 0.03, 80)
    clean = rng.dirichlet(np.ones(3), 4000) @ rng.uniform(0, 1, (3, 80))
    assert np.allclose(band_noise(clean + sd * rng.standard_normal(clean.shape)), sd, rtol=0.2)


@pytest.mark.parametrize("kind", ["linear", "variable"])
@pytest.mark.statistical
def test_a_small_patch_is_a_material_only_if_an_endmember_is_free(kind):
    truth, patch = scene(kind, side=48, bands=60), scene(n_endmembers=6, bands=60).spectra.values[5]
    cube = truth.cube.values.copy()
    cube[10:13, 10:14] = patch + 0.01 * np.random.default_rng(0).standard_normal((3, 4, 60))
    assert worst_angle(truth.spectra, found_spectra(cube, 3)) < 0.12
    assert worst_angle([*truth.spectra.values, patch], found_spectra(cube, 4)) < 0.12


@pytest.mark.usefixtures("all_newton_steps")
def test_a_plain_scene_with_fewer_pixels_than_bands_is_seen_to_be_plain():
    net = brief_fit(scene(side=10, bands=150).cube)
    assert "spectra are fixed" in net.notes[-1]


def test_starts_that_fit_alike_give_the_way_from_one_to_the_other():
    """Two of three clusters are asked for, so any pair is a start. The widest is kept."""
    corners = torch.tensor([[1.0, 0.3, 0.3], [0.3, 1.0, 0.3], [0.3, 0.3, 1.0]])
    y = corners.repeat_interleave(100, 0)
    guesses = corners[torch.tensor([[0, 1], [0, 2], [1, 2]])]
    members, rivals = find_bundles(y, y, guesses)
    kept, moves = members.float() @ y / members.sum(1, keepdim=True), rivals @ y
    lengths = moves.norm(dim=-1)
    assert (lengths > 0.1).any()
    left_out = corners[torch.cdist(corners, kept).amin(1).argmax()]
    for start, material in (lengths > 0.1).nonzero():
        way = left_out - kept[material]
        assert torch.cosine_similarity(moves[start, material], way, 0) > 0.8


def test_extreme_pixels_tell_materials_that_differ_only_in_brightness():
    rng = np.random.default_rng(0)
    spectra = np.array([[0.1, 0.2, 0.3, 0.4], [0.2, 0.4, 0.6, 0.8], [0.5, 0.1, 0.6, 0.1]])
    a = np.vstack([np.eye(3).repeat(3, 0), rng.dirichlet([2, 2, 2], 200)])
    rows = extreme_pixels(a @ spectra, 3, 4, rng)
    assert sorted(map(sorted, rows)) == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
