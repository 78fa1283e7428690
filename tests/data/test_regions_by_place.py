import numpy as np
import pytest
import xarray as xr
from affine import Affine
from made_up import NORTH_UP, ROTATED, make_cube

from pyro_idnet import InputError
from pyro_idnet.data.regions import numbered, on_cube

CUBE = make_cube(transform=NORTH_UP)[0]
REGIONS = CUBE.isel(band=0, drop=True).copy(data=np.arange(108, dtype="u1").reshape(12, 9))


def test_regions_follow_the_cube_however_either_is_sorted_or_cut():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, columns = (rng.permutation(size)[: rng.integers(1, size + 1)] for size in (12, 9))
        regions = REGIONS[rng.permutation(12)][:, rng.permutation(9)].transpose()
        assert (on_cube(regions, CUBE[rows][:, columns]) == 9 * rows[:, None] + columns).all()


def test_what_the_regions_leave_uncovered_is_in_none():
    assert (on_cube(REGIONS[2:], CUBE)[:2] == -1).all()
    assert on_cube(REGIONS[2:, :4] >= 0, CUBE).sum() == 40
    numbers, places = numbered(on_cube(REGIONS[11:, 7:], CUBE), CUBE)
    assert numbers.tolist() == [106, 107] and (places >= 0).sum() == 2


def test_a_pixel_takes_the_coarser_cell_at_its_centre():
    coarse = REGIONS[1::3, 1::3]
    assert (on_cube(coarse, CUBE) == np.kron(coarse, np.ones((3, 3)))).all()


def test_regions_without_a_place_go_by_order():
    counted = xr.DataArray(REGIONS.values, {"y": range(12), "x": range(9)})
    for regions in REGIONS.values, xr.DataArray(REGIONS.values), counted:
        assert (on_cube(regions, CUBE) == REGIONS.values).all()


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ({"transform": Affine.translation(50_000, 0) @ NORTH_UP}, "lie off the cube"),
        ({"transform": NORTH_UP, "crs": 32634}, "EPSG:32634"),
        ({"transform": ROTATED}, "transforms"),
    ],
)
def test_regions_of_another_place_are_refused(place, message):
    with pytest.raises(InputError, match=message):
        on_cube(REGIONS, make_cube(**place)[0])
