"""A cube in runs of rows."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from pyro_idnet.data import blocks

VALUES = np.arange(47 * 6, dtype="f4").reshape(47, 2, 3)


@pytest.mark.parametrize("halo", [0, 1, 6])
@pytest.mark.parametrize("height", [1, 4, 5, 13, 47])
def test_blocks_hold_their_rows_and_each_modest_chunk_is_computed_once(monkeypatch, height, halo):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 5 * 6)
    sizes = []
    lazy = da.from_array(VALUES, (height, 2, 3))
    lazy = lazy.map_blocks(lambda x: sizes.append(len(x)) or x, meta=VALUES[:0])
    for cube in xr.DataArray(VALUES), xr.DataArray(lazy):
        found = list(blocks.blocks(cube, halo))
        assert np.array_equal(np.concatenate([b.values[b.inner] for b in found]), VALUES)
        for first, block in zip(range(0, 47, 5), found, strict=True):
            assert block.top == max(first - halo, 0)
            assert np.array_equal(block.values, VALUES[block.top : first + 5 + halo])
    assert sum(sizes) == 47 or height == 47
