"""Fits of images that their library or linear mixing plainly misses."""

import numpy as np
import pytest
import torch
from made_up import faulty_map
from quick import BRIEF, SHORT, library_of, scores

import pyro_idnet as idn


@pytest.fixture(scope="module")
def faulty():
    a, y, library = faulty_map()
    return a, y, idn.IDNet(**SHORT).fit(y, library=library)


@pytest.mark.statistical
def test_spikes_a_shift_and_a_baseline_leave_the_fractions_right(faulty):
    a, y, net = faulty
    result = net.unmix(y)
    assert (result.spikes[:, 0] > 0).values.tolist() == [True] * 20 + [False] * 380
    rmse, coverage = scores(a, result)
    assert rmse < 0.03 and coverage > 0.8
    assert scores(a[:20], result.isel(y=slice(20)))[0] < 0.04
    assert not result.unexplained[:20].any()
    assert "The library was moved by +1.5" in result.notes.replace("+1.49", "+1.5")


def test_each_is_a_site_that_the_posterior_draws(faulty):
    _, y, net = faulty
    drawn = net.posterior(y[:2], 50, sites=["library_shift", "library_baseline"]).posterior
    assert drawn.library_shift.values == pytest.approx(1.5, abs=0.1)
    assert drawn.library_shift.std() > 0 and drawn.library_baseline.std() > 0
    spiked, plain = (
        net.unmix(x, refine=True).abundance
        for x in (y[:2], net.parts.split(torch.tensor(y[:2]))[0].numpy())
    )
    assert np.abs(spiked - plain).max() < 0.02


def test_the_saved_model_mends_the_same(faulty, tmp_path):
    _, y, net = faulty
    net.save(tmp_path / "model.safetensors")
    assert idn.IDNet.load(tmp_path / "model.safetensors").unmix(y).equals(net.unmix(y))


def test_a_noise_model_of_ones_own_or_the_setting_leaves_spikes_alone():
    _, y, library = faulty_map()
    for options in {"spikes": False}, {"noise": idn.parts.StudentTNoise()}:
        net = idn.IDNet(**BRIEF | {"epochs": 0}, **options).fit(y, library=library)
        assert "spikes" not in net.unmix(y[:3])


def layers(a, spectra):
    ratio = np.einsum("np,npl->nl", a, (1 - spectra) ** 2 / (2 * spectra))
    return 1 + ratio - np.sqrt(ratio**2 + 2 * ratio)


@pytest.mark.parametrize("is_layered", [True, False])
def test_kubelka_munk_competes_where_a_librarys_classes_vary(is_layered):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 24)
    means = 0.05 + 0.7 * np.exp(-(((x - np.array([[0.1], [0.5], [0.9]])) / 0.25) ** 2))
    members = means[:, None] * rng.uniform(0.9, 1.1, (3, 4, 1))
    a, spectra = rng.dirichlet(np.ones(3), 200), members[range(3), rng.integers(4, size=(200, 3))]
    y = layers(a, spectra) if is_layered else np.einsum("np,npl->nl", a, spectra)
    library = library_of(**dict(zip("abc", members, strict=True)))
    net = idn.IDNet(**BRIEF | {"epochs": 0}).fit(y + rng.normal(0, 0.002, y.shape), library=library)
    assert isinstance(net.parts.mixing, idn.parts.KubelkaMunkMixing) == is_layered
    mixed = idn.parts.KubelkaMunkMixing()(torch.tensor(a[:, None]), torch.tensor(spectra))
    assert mixed[:, 0].numpy() == pytest.approx(layers(a, spectra))


@pytest.mark.statistical
def test_a_dark_material_does_not_learn_to_stand_in_for_shade():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 24)
    spectra = np.stack([0.1 + 0.4 * x, 0.5 - 0.3 * x**2, 0.02 * np.exp(-3 * x)])
    land = np.pad(rng.dirichlet([0.5, 0.5], 300), [(0, 0), (0, 1)])
    y = np.vstack([land * rng.uniform(0.5, 1.2, (300, 1)), [[0, 0, 1]] * 20]) @ spectra
    y = y + rng.normal(0, 0.01, y.shape)
    net = idn.IDNet(**SHORT).fit(y, library=spectra)
    water = net.unmix(y).abundance[:, 0, 2]
    assert isinstance(net.parts.prior, idn.parts.CooccurrencePrior)
    assert water[:300].mean() < 0.1 and water[300:].mean() > 0.8


@pytest.mark.statistical
def test_the_image_corrects_a_library_whose_spectrum_has_a_gain():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    true = 0.3 + 0.15 * np.sin(np.array([[23.0], [37.0], [51.0]]) * x)
    library = true * np.stack([1 + 0.15 * np.cos(5 * x), 1 + 0 * x, 1 + 0 * x])
    y = rng.dirichlet([3, 3, 3], 400) @ true + rng.normal(0, 0.002, (400, 40))
    net = idn.IDNet(**SHORT | {"final_steps": 4}).fit(y, library=library)
    result = net.unmix(y[:2])
    before, after = (idn.metrics.sad(true, found) for found in (library, result.spectra.values))
    assert after < before / 2
    drawn = net.posterior(y[:1], 400, sites=["spectra", "library_correction"]).posterior
    reach = (result.spectra_upper - result.spectra).values
    assert reach.min() > 0
    assert 1.645 * drawn.spectra.std("draw").values[0] == pytest.approx(reach, rel=0.25)


def test_many_varying_classes_are_fitted_to_many_pixels():
    """From 16 on, the tempered pixels are all that Laplace's method is given."""
    rng = np.random.default_rng(0)
    members = rng.uniform(0.1, 0.6, (16, 1, 24)) + rng.normal(0, 0.01, (16, 2, 24))
    y = rng.dirichlet(np.ones(16), 600) @ members[:, 0] + rng.normal(0, 0.01, (600, 24))
    library = library_of(**{f"class {k}": spectra for k, spectra in enumerate(members)})
    options = BRIEF | {"epochs": 0, "nonlinear": False, "endmembers": idn.parts.LinearEndmembers()}
    assert idn.IDNet(**options).fit(y, library=library).parts.effective_pixels == 16 * 32
