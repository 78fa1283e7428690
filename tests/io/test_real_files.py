import json
import runpy

import numpy as np
import pytest
from scipy.io import loadmat

from pyro_idnet.io import describe, match_library, read_cube, read_library


def test_the_real_files_give_their_known_values(shared):
    folder = shared / "files"
    faults = runpy.run_path(str(folder / "check.py"))["faults"]
    for expected in json.loads((folder / "expected.json").read_text()):
        assert faults(folder, expected) == [], expected["path"]
        assert json.dumps(describe(folder / expected["path"]))


@pytest.mark.parametrize("name", ["Samson", "Jasper"])
def test_benchmark_scenes_lie_as_their_reference_maps_do(name, shared):
    path = shared / "bench/data" / f"{name}.mat"
    cube, maps = read_cube(path).values, loadmat(path)["S_GT"]
    pixels = cube.reshape(-1, cube.shape[-1])
    fit = np.linalg.lstsq(maps.reshape(len(pixels), -1), pixels)[0]
    assert np.linalg.norm(maps @ fit - cube) < 0.35 * np.linalg.norm(cube)


@pytest.mark.parametrize(
    ("cube", "library"),
    [
        ("hysu/DLR_HySU_HS_large_targets.hdr", "hysu/DLR_HySU_HS_library.lib"),
        ("hysu/DLR_HySU_HS_large_targets.tif", "hysu/DLR_HySU_HS_library_ASCII.txt"),
    ],
)
def test_a_scene_and_its_library_come_out_on_one_scale(cube, library, shared):
    cube = read_cube(shared / "bench/data" / cube)
    for spectrum in match_library(read_library(shared / "bench/data" / library), cube):
        distances = np.linalg.norm(cube.values - spectrum.values, axis=-1)
        assert distances.min() < 0.1 * np.linalg.norm(spectrum)
