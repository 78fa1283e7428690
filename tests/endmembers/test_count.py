"""The number of endmembers."""

import pytest
from quick import brief_fit, scene

from pyro_idnet.endmembers import count_endmembers


@pytest.mark.parametrize(("kind", "count"), [("linear", 5), ("no_pure", 4), ("bilinear", 3)])
def test_the_count_is_right_where_spectra_are_fixed(kind, count):
    estimate = count_endmembers(scene(kind, count, side=40, bands=60).cube.values)
    assert estimate.count == count and "above the noise" in estimate.evidence


def test_the_count_is_used_and_printed():
    net = brief_fit(scene(side=30).cube, None)
    assert net.n_endmembers == 3 and net.notes[0].startswith("Estimated 3 endmembers")


@pytest.mark.parametrize(("kind", "count"), [("canopy", 3), ("variable", 4)])
def test_variability_is_not_counted_as_materials(kind, count):
    estimate = count_endmembers(scene(kind, count, side=48, bands=60).cube.values)
    assert abs(estimate.count - count) <= 1
