"""How a library fails to match an image, and what the image's pure pixels correct."""

import numpy as np
import pytest

from pyro_idnet.data.sampling import Sample
from pyro_idnet.endmembers.bilinear import is_bent
from pyro_idnet.endmembers.correction import corrected
from pyro_idnet.endmembers.library import Library
from pyro_idnet.endmembers.mismatch import band_shift, baselines, noisy_bands, shifted
from pyro_idnet.endmembers.systematic_error import corner_sd, strongest_misfit

PLACES, NOISE = np.arange(80.0), 0.001
pytestmark = pytest.mark.parametrize("seed", range(3))


def peaks(shift=0.0, width=2.0, floor=0.01):
    centres = np.array([[12, 44], [25, 60], [34, 70]])[..., None] + shift
    return floor + 0.3 * np.exp(-(((PLACES - centres) / width) ** 2) / 2).sum(1)


SMOOTH = peaks(width=9, floor=0.1)


def mixtures(seed, spectra, alpha=1.0):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.full(3, alpha), 500) @ spectra + rng.normal(0, NOISE, (500, 80))


def classes(spectra):
    return dict(zip("abc", spectra[:, None], strict=True))


def test_bands_where_the_library_is_noise_are_found_and_real_peaks_are_not(seed):
    library, wild = SMOOTH.copy(), (PLACES >= 50) & (PLACES < 56)
    library[:, wild] += np.random.default_rng(seed).normal(0, 1, (3, 6))
    found = noisy_bands(classes(library), mixtures(seed, SMOOTH))
    assert found[wild].all() and not found[:48].any() and not found[58:].any()
    common = peaks(width=0.6) + np.exp(-((PLACES - 5) ** 2))
    for pixels in mixtures(seed, np.roll(common, 1, 1)), mixtures(seed, common) + 20:
        assert not noisy_bands(classes(common), pixels).any()


def test_a_shift_is_found_to_a_fraction_of_a_band(seed):
    shift = np.random.default_rng(seed).uniform(0.3, 3.5) * (-1) ** seed
    assert band_shift(classes(peaks()), mixtures(seed, peaks(shift)) + 1, PLACES) == pytest.approx(
        shift, abs=0.03
    )
    assert shifted(peaks(), shift) == pytest.approx(peaks(shift), abs=0.002)
    assert band_shift(classes(peaks()), mixtures(seed, peaks()), PLACES) == 0


def test_a_baseline_is_found_under_peaks_alone(seed):
    under = np.random.default_rng(seed).lognormal(-1, 0.7, (500, 1)) * np.exp(-PLACES / 60)
    found = baselines(classes(peaks()), mixtures(seed, peaks()) + under, PLACES)
    assert np.abs(found - under).max() < 5 * NOISE
    assert not baselines(classes(peaks()), mixtures(seed, peaks()), PLACES).any()
    broad = peaks(width=25)
    assert not baselines(classes(broad), mixtures(seed, broad) + under, PLACES).any()


def correct(pixels, foreign=(True, True, True)):
    sample = Sample(pixels, pixels, PLACES[:0], pixels[:, :0])
    return corrected(Library.known(classes(SMOOTH))._replace(foreign=np.array(foreign)), sample, [])


def test_pure_pixels_correct_a_library_from_elsewhere(seed):
    in_scene = SMOOTH * (0.85 + 0.05 * np.sin(PLACES / 4))
    library = correct(mixtures(seed, in_scene, 0.1), (True, True, False))
    for bundle, true, given in zip(library.bundles.values(), in_scene, SMOOTH[:2], strict=False):
        assert np.linalg.norm(bundle.mean(0) - true) < np.linalg.norm(given - true) / 4
    assert len(library.bundles["c"]) == 1


def test_mixtures_do_not_pass_for_a_correction(seed):
    assert correct(mixtures(seed, SMOOTH, 0.1)) is None
    assert correct(mixtures(seed, SMOOTH * (1 + 0.03 * np.sin(PLACES / 2)), 20)) is None


def test_a_mild_curve_is_told_from_none(seed):
    rng, noise = np.random.default_rng(seed), np.full(80, NOISE)
    x = rng.dirichlet(np.ones(3), 500) @ SMOOTH
    for b in 0, 0.3, -0.3:
        pixels = x + b * x**2 + rng.normal(0, NOISE, x.shape)
        assert is_bent(pixels, SMOOTH + b * SMOOTH**2, noise) == bool(b)


def test_the_corners_doubt_is_what_the_misfit_would_do_to_an_abundance(seed):
    spectra, rng = np.diag([2.0, 1, 0.5, 0])[:3], np.random.default_rng(seed)
    pixels = rng.dirichlet(np.ones(3), 100) @ spectra
    pixels[:, 3] = 0.03 * rng.choice([-1, 1], 100)
    assert corner_sd(strongest_misfit(pixels, spectra), spectra) == pytest.approx(0.03 / 0.5)
