"""The number of endmembers."""

import pytest
from quick import brief_fit, scene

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
def test_variability_is_not_counted_as_materials(kind, n_endmembers):
    estimate = count_endmembers(scene(kind, n_endmembers, side=48, bands=60).cube.values)
    assert estimate.n_endmembers == n_endmembers


def test_finer_bands_show_no_more_materials():
    assert count_endmembers(scene("bilinear", side=40, bands=1200).cube.values).n_endmembers == 3
