"""Labels in the forms that people have them, and the slips that are refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pyro_idnet import InputError
from pyro_idnet.data import labels as module
from pyro_idnet.data.inputs import as_cube
from pyro_idnet.data.labels import Labels, labelled_pixels
from pyro_idnet.endmembers.naming import implied, on_materials
from pyro_idnet.fitting.labelling import folds

NAN = np.nan


def pair(seed=0, shape=(7, 5)):
    """A cube whose first band holds the first fraction, and labels for a third of it."""
    rng = np.random.default_rng(seed)
    fractions = rng.dirichlet(np.ones(3), shape).astype("f4")
    coords = {"y": 500 - 30.0 * np.arange(shape[0]), "x": 100 + 30.0 * np.arange(shape[1])}
    cube = as_cube(xr.DataArray(fractions[..., [0, 1, 2, 2]], coords, ("y", "x", "band")))
    known = np.where(rng.random((*shape, 1)) < 0.35, fractions, NAN)
    coords["endmember"] = ["soil", "grass", "water"]
    return cube, xr.DataArray(known, coords, ("y", "x", "endmember"))


FORMS = {
    "plain": lambda labels: labels.values,
    "lists": lambda labels: labels.values.tolist(),
    "masked": lambda labels: np.ma.masked_equal(labels.fillna(-9).values, -9),
    "transposed": lambda labels: labels.transpose("endmember", "x", "y"),
    "flipped": lambda labels: labels.isel(y=slice(None, None, -1)),
    "larger": lambda labels: labels.reindex(x=np.arange(40.0, 400, 30)),
    "lazy": lambda labels: labels.chunk(y=2),
    "dataset": lambda labels: labels.to_dataset("endmember"),
    "without coordinates": lambda labels: labels.drop_vars(["y", "x"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_label_meets_its_own_pixel(form, monkeypatch):
    monkeypatch.setattr(module, "BLOCK_VALUES", 45)
    for seed in range(3):
        cube, labels = pair(seed)
        found = labelled_pixels([cube], FORMS[form](labels), seed, [])
        assert len(found.pixels) == labels.count() / 3
        np.testing.assert_array_equal(found.pixels[:, :3], found.fractions)


def test_a_crop_of_the_cube_takes_its_own_labels():
    cube, labels = pair()
    found = labelled_pixels([cube[2:, 1:]], labels, 0, [])
    assert len(found.pixels) == labels[2:, 1:].count() / 3
    np.testing.assert_array_equal(found.pixels[:, :3], found.fractions)


def test_a_table_labels_a_list_of_pixels():
    table = pd.DataFrame({"soil": [0.2, NAN, 1], "grass": [0.8, NAN, 0]})
    found = labelled_pixels([as_cube(np.arange(12.0).reshape(3, 4))], table, 0, [])
    assert found.names == ["soil", "grass"]
    assert dict(zip(found.pixels[:, 0], found.fractions[:, 0], strict=True)) == {
        0: np.float32(0.2),
        8: 1,
    }


def test_several_cubes_pool_their_labels_by_name():
    (one, first), (two, second) = pair(1), pair(2, (4, 9))
    second = second.sel(endmember=["water", "soil"]).assign_coords(endmember=["WATER", "Soil"])
    found = labelled_pixels([one, one, two], [first, None, second], 0, [])
    assert found.names == ["soil", "grass", "water"]
    np.testing.assert_array_equal(found.pixels[:, [0, 2]], found.fractions[:, [0, 2]])
    np.testing.assert_array_equal(np.isnan(found.fractions[:, 1]), found.places[:, 0] == 2)


def test_labels_without_data_or_past_the_limit_are_left_out_with_a_note(monkeypatch):
    cube, labels = pair()
    notes, first = [], tuple(np.argwhere(labels.notnull().values[..., 0])[0])
    cube.values[first] = NAN
    assert len(labelled_pixels([cube], labels, 0, notes).pixels) == labels.count() / 3 - 1
    monkeypatch.setattr(module, "MAX_LABELS", 4)
    assert len(labelled_pixels([pair()[0]], labels, 0, notes).pixels) == 4
    assert "without data" in notes[0] and "4 were taken at random" in notes[1]


SLIPS = {
    "Divide percentages by 100": lambda labels: 100 * labels,
    "not between 0 and 1": lambda labels: labels.fillna(-9999),
    r"sum to far more than 1, at \(row, column\) \(0, ": lambda labels: labels * 0 + 0.6,
    "sum to far less than 1": lambda labels: labels.fillna(0),
    "all NaN": lambda labels: labels * NAN,
    "5 rows and 7 columns": lambda labels: labels.values.transpose(1, 0, 2),
    "on another grid": lambda labels: labels.assign_coords(x=labels.x + 11),
    "twice": lambda labels: labels.assign_coords(endmember=["soil", "Soil", "water"]),
    "name 'sand'": lambda labels: labels.assign_coords(endmember=["sand", "grass", "water"]),
    "2 materials without names": lambda labels: labels.values[..., :2],
    "read_labels": lambda labels: "plots.csv",
    "numbers of shape": lambda labels: {"soil": 1},
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    cube, labels = pair()
    with pytest.raises(InputError, match=message):
        found = labelled_pixels([cube], SLIPS[message](labels), 0, [])
        on_materials(found, ["Soil", "grass", "water"])


def test_fractions_that_follow_from_the_rest_are_filled_in():
    given = np.array([[0.2, 0.3, NAN], [1, NAN, NAN], [0.4, NAN, NAN]])
    np.testing.assert_allclose(implied(given), [[0.2, 0.3, 0.5], [1, 0, 0], [0.4, NAN, NAN]])


def test_folds_hold_each_label_out_once_and_keep_tiles_and_copies_together():
    rng = np.random.default_rng(0)
    for size in rng.integers(2, 200, 30):
        marks = rng.integers(size, size=size)
        tiles = marks // 3
        places = np.stack([0 * tiles, 10 * tiles, 0 * tiles], 1)
        labels = Labels(places, places, places, None, np.arange(size))
        masks = np.array(list(folds(labels, marks, 5)))
        if len(set(marks)) == 1:
            assert not masks.size
            continue
        assert (masks.sum(0) == 1).all() and len(masks) == min(5, len(set(marks)))
        for group in [marks, tiles] if len(set(tiles)) >= 10 else [marks]:
            assert len(set(zip(group, masks.argmax(0), strict=True))) == len(set(group))
