import files
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pyro_idnet.io import read_cube, swath, to_map_grid

CUBE = files.scene(20, 37)
MAP = np.pad(np.rot90(CUBE), [(1, 1), (1, 1), (0, 0)], constant_values=np.nan)


def result_of(cube):
    return xr.Dataset(
        {"full": cube, "flat": cube[..., 0].drop_vars(["band", "wavelength", "fwhm"])}
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_results_land_on_the_map_grid(lazy, tmp_path, monkeypatch):
    monkeypatch.setattr(swath, "TILE_BYTES", 1)
    cube = read_cube(files.emit(tmp_path / "a.nc", CUBE), lazy=lazy)
    assert cube.rio.crs is None
    result = result_of(cube).assign(mean=cube.mean(("y", "x"))).assign_attrs(seed=3)
    mapped = to_map_grid(result, cube)
    assert (mapped["full"].chunks is not None) == lazy
    assert_allclose(mapped["full"], MAP, atol=1e-6)
    assert_allclose(mapped["flat"], MAP[..., 0], atol=1e-6)
    assert mapped["mean"].variable.equals(result["mean"].variable)
    assert (mapped.seed, mapped.rio.crs.to_epsg()) == (3, 4326)
    assert_allclose(mapped.rio.transform()[:6], [0.001, 0, 10, 0, -0.001, 50], atol=1e-9)


def test_a_window_lands_on_its_own_part_of_the_map(tmp_path):
    path = files.emit(tmp_path / "a.nc", CUBE)
    whole, part = (
        to_map_grid(result_of(cube), cube)["flat"]
        for cube in (read_cube(path), read_cube(path, window=((3, 9), (5, 30))))
    )
    assert part.shape == (25, 6)
    assert_allclose(part, whole.sel(y=part.y, x=part.x, method="nearest"))


def test_emits_bad_bands_and_fill(tmp_path):
    cube, good = CUBE.copy(), np.arange(41) % 9 > 0
    cube[..., ~good], cube[0] = -0.01, -9999
    found = read_cube(files.emit(tmp_path / "a.nc", cube, good * 1))
    assert np.array_equal(found.band, np.flatnonzero(good))
    assert found.count() == 19 * 37 * good.sum()


def test_any_other_result_is_left_alone(tmp_path):
    cube = read_cube(files.envi(tmp_path / "a.img", CUBE))
    result = xr.Dataset({"full": cube})
    assert to_map_grid(result, cube) is result
