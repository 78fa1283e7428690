"""Wild values in a few bands of a pixel."""

import numpy as np
import pytest
import torch

from pyro_idnet.data.sampling import Sample
from pyro_idnet.data.spikes import spikes, without_spikes

BANDS, NOISE = 64, 0.002
PLACES = np.arange(BANDS)


def peak(centre, width=4.0):
    return 0.3 * np.exp(-(((PLACES - centre) / width) ** 2) / 2)


SPECTRA = 0.1 + np.stack([peak(12), peak(30), peak(50)])


def pixels_of(rng, size=600):
    return rng.dirichlet(np.ones(3), size) @ SPECTRA + rng.normal(0, NOISE, (size, BANDS))


def mended(pixels, known=SPECTRA[:0]):
    pixels = pixels.astype("f4")
    sample, ordinary = without_spikes(Sample(pixels, pixels, PLACES[:0], pixels[:, :0]), known)
    return sample.pixels, ordinary


@pytest.mark.parametrize("seed", range(4))
def test_spikes_of_either_sign_are_taken_out_and_nothing_else_is_touched(seed):
    rng = np.random.default_rng(seed)
    clean, added = pixels_of(rng), np.zeros((600, BANDS))
    first = rng.integers(BANDS - 1, size=40)
    added[range(40), first] = rng.uniform(0.1, 3, 40) * rng.choice([-1, 1], 40)
    added[range(20), first[:20] + 1] = 0.5 * added[range(20), first[:20]]
    found, _ = mended(clean + added)
    assert np.array_equal(found != (clean + added).astype("f4"), added != 0)
    assert np.abs(found - clean).max() < 8 * NOISE


def test_a_wild_band_gets_its_conditional_mean_under_the_images_gaussian():
    rng = np.random.default_rng(0)
    pixels = pixels_of(rng)
    pixels[0, [20, 21]] += 1
    found, ordinary = mended(pixels)
    noise, axes = ordinary[0].astype(float), ordinary[1:].astype(float)
    precision = (np.eye(BANDS) - axes.T @ axes) / np.outer(noise, noise)
    wild = np.isin(PLACES, [20, 21])
    expected = -np.linalg.solve(
        precision[wild][:, wild], precision[wild][:, ~wild] @ pixels[0, ~wild]
    )
    assert found[0, wild] == pytest.approx(expected, abs=NOISE / 10)


def test_an_image_without_spikes_turns_the_module_off():
    assert not mended(pixels_of(np.random.default_rng(0)))[1].size


@pytest.mark.parametrize(("size", "is_known"), [(8, False), (1, True)])
def test_a_narrow_peak_is_kept_if_it_recurs_or_the_library_has_it(size, is_known):
    pixels, rare = pixels_of(np.random.default_rng(0)), 0.1 + peak(41, 0.5)
    pixels[:size] += (rare - pixels[:size]) * np.linspace(0.4, 0.9, size)[:, None]
    pixels[-1, 5] += 1
    found, _ = mended(pixels, np.vstack([SPECTRA, rare]) if is_known else SPECTRA[:0])
    assert np.argwhere(found != pixels.astype("f4")).tolist() == [[599, 5]]


def test_a_pixel_of_another_material_keeps_all_its_bands():
    pixels = pixels_of(np.random.default_rng(0))
    pixels[0, 5] += 1
    others = np.stack([0.6 + 0.2 * np.sin(PLACES / 3), pixels[1] + peak(41, 2.5)])
    assert not spikes(torch.tensor(others).float(), torch.tensor(mended(pixels)[1])).any()


def test_few_bands_have_no_spikes():
    pixels = pixels_of(np.random.default_rng(0))[:, ::6]
    pixels[0, 5] += 1
    assert not mended(pixels)[1].size
