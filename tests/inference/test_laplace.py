"""The sampling error of the fitted spectra."""

import pytest
import torch
from quick import SHORT, pixels_of, scene

import pyro_idnet as idn
from pyro_idnet.inference.laplace import sampling_error


@pytest.mark.usefixtures("seeded")
def test_neighbours_that_repeat_each_other_tell_no_more_than_one_of_them():
    """Nine copies of each pixel would cut the error to a third, if they were independent."""
    cube = scene(side=32, bands=40).cube
    parts, y = idn.IDNet(3, **SHORT).fit(cube).parts, pixels_of(cube, 256)
    tiles, copies = torch.arange(len(y)), y.repeat_interleave(9, 0)
    once = sampling_error(parts, y, tiles).norm()
    apart = sampling_error(parts, copies, torch.arange(len(copies))).norm()
    together = sampling_error(parts, copies, tiles.repeat_interleave(9)).norm()
    assert (apart / once).item() == pytest.approx(1 / 3, rel=0.3)
    assert (together / once).item() == pytest.approx(1, rel=0.3)
