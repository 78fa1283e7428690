"""The pixels that a fit sees."""

import numpy as np
import xarray as xr

from pyro_idnet.data import blocks, sampling


def test_the_sample_does_not_depend_on_blocks_and_knows_its_neighbours(monkeypatch):
    values = np.random.default_rng(0).uniform(0.1, 1, (20, 9, 5)).astype("f4")
    values[4, 4] = np.nan
    cube = xr.DataArray(values, dims=("y", "x", "band"))
    whole = sampling.draw_sample([cube], 60, seed=1).sample
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 100)
    for ours, theirs in zip(
        sampling.draw_sample([cube.chunk(y=7)], 60, 1).sample, whole, strict=True
    ):
        assert np.array_equal(ours, theirs)
    for pixel, around in zip(whole.pixels, whole.around, strict=True):
        ((row, column),) = np.argwhere((values == pixel).all(-1))
        window = values[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].reshape(-1, 5)
        assert np.allclose(np.nanmean(window[(window != pixel).any(1)], 0), around, atol=1e-6)
