"""The number of endmembers."""

import numpy as np
import pytest
from quick import brief_fit, scene

from pyro_idnet import verdict
from pyro_idnet.endmembers import count_endmembers

ONE_TOO_MANY = pytest.mark.xfail(
    reason="illumination is counted as a material: 4 for 3", raises=AssertionError, strict=True
)


@pytest.mark.parametrize(("kind", "n_endmembers"), [("linear", 5), ("no_pure", 4), ("bilinear", 3)])
def test_the_count_is_right_where_spectra_are_fixed(kind, n_endmembers):
    estimate = count_endmembers(scene(kind, n_endmembers, side=40, bands=60).cube.values)
    assert estimate.n_endmembers == n_endmembers and "above the noise" in estimate.evidence


def test_the_count_is_used_and_printed():
    net = brief_fit(scene(side=30).cube, None)
    assert net.n_endmembers == 3 and net.notes[0].startswith("Estimated 3 endmembers")


@pytest.mark.parametrize(
    ("kind", "n_endmembers"), [pytest.param("canopy", 3, marks=ONE_TOO_MANY), ("variable", 4)]
)
@pytest.mark.statistical
def test_variability_is_not_counted_as_materials(kind, n_endmembers):
    estimate = count_endmembers(scene(kind, n_endmembers, side=48, bands=60).cube.values)
    assert estimate.n_endmembers == n_endmembers


def test_finer_bands_show_no_more_materials():
    assert count_endmembers(scene("bilinear", side=40, bands=1200).cube.values).n_endmembers == 3


@pytest.mark.parametrize(("decay", "is_in_doubt"), [(0.55, True), (0.02, False)])
def test_a_count_with_no_gap_after_it_is_in_doubt(decay, is_in_doubt):
    """Three materials, and ten ways to vary whose variance falls slowly or starts far lower."""
    rng, plain = np.random.default_rng(0), scene(side=30, bands=40).cube.values.reshape(-1, 40)
    weakest = np.linalg.eigvalsh(np.cov(plain.T))[-2]
    variances = weakest * (decay ** np.arange(1, 11) if is_in_doubt else np.full(10, decay / 20))
    ways = np.linalg.qr(rng.normal(size=(40, 10))).Q.T * np.sqrt(variances)[:, None]
    y = plain + rng.normal(size=(len(plain), 10)) @ ways
    result = brief_fit(y, None, epochs=0).unmix(y[:5])
    assert any("materials is in doubt" in line for line in verdict(result)) == is_in_doubt
