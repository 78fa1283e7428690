"""`idnet regroup`, `--mosaic`, and the record that a run leaves."""

import csv
import re
from contextlib import chdir

import files
import h5netcdf
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from quick import BRIEF
from scipy.ndimage import gaussian_filter
from shapely import box
from vectors import layer

from pyro_idnet.cli import main

FIELDS = np.random.default_rng(0).normal(size=(20, 24, 3))
ABUNDANCE = np.exp(8 * gaussian_filter(FIELDS, (2, 2, 0)))
CUBE = ABUNDANCE / ABUNDANCE.sum(-1, keepdims=True) @ files.spectra()
CUBE = np.random.default_rng(0).normal(CUBE, 0.02).astype("f4")
FIRST = "unmix scene.tif -o out -p 3 --spatial --window :18,: --regions fields.gpkg"
FIRST += "".join(f" --set={name}={value}" for name, value in BRIEF.items())


def idnet(*words):
    return main([str(word) for word in words])


def stored(folder):
    return xr.load_dataset(folder / "result.nc")


def tile(path, top, left, values=None, size=(12, 14), **profile):
    values = CUBE[top : top + size[0], left : left + size[1]] if values is None else values
    grid = {"transform": files.TRANSFORM @ Affine.translation(left, top)}
    return files.geotiff(path, values, **grid | profile)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    files.geotiff(folder / "scene.tif", CUBE)
    layer(folder / "fields.gpkg", [box(8, 4, 18, 16)], {"name": ["middle"]})
    with chdir(folder):
        assert main(FIRST.split()) == 0
    return folder


def test_regrouping_repeats_the_run_from_any_folder_and_keeps_its_record(site, tmp_path, capsys):
    new, again = tmp_path / "new", tmp_path / "again"
    assert idnet("regroup", site / "out", "-o", new, "--name", "bare=1,3", "--name", "lake=2") == 0
    assert "Merged material 1 and material 3 into bare." in capsys.readouterr().out
    assert idnet("regroup", new, "-o", again, "--name", "soil=bare") == 0
    first, last = stored(site / "out"), stored(again)
    assert last.endmember.values.tolist() == ["soil", "lake"]
    np.testing.assert_allclose(
        last.abundance[0], first.abundance[[0, 2]].sum("endmember"), atol=1e-5
    )
    assert last.command == first.command == f"idnet {FIRST}" and "model" not in last.attrs
    assert len(last.regrouped_by.splitlines()) == 2 and first.inputs in last.inputs
    assert re.search("3 endmembers and .* mixing.* merged .* spatial prior", last.methods)
    with open(again / "regions.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["material"] for row in rows] == ["soil", "lake"]
    for row in rows:
        assert float(row["percent_upper"]) == pytest.approx(float(row["area_upper"]) / 0.108, 1e-3)


def test_a_record_never_chooses_code_to_run_and_a_moved_cube_is_asked_for(site, tmp_path, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / "model.safetensors").write_bytes((site / "out/model.safetensors").read_bytes())
    (tmp_path / "own.py").write_text("raise SystemExit('imported')")
    with h5netcdf.File(out / "result.nc", "w") as file:
        file.attrs["command"] = f"idnet unmix gone.tif -o x --part {tmp_path}/own.py:Own"
    command = "regroup", out, "-o", tmp_path / "new", "--name", "a=1"
    assert idnet(*command) == 1 and "Give it with --cube" in capsys.readouterr().err
    assert idnet(*command, "--cube", site / "scene.tif") == 0
    with h5netcdf.File(out / "result.nc", "w") as file:  # as an early release wrote it
        file.attrs["source"] = str(site / "scene.tif")
    assert idnet(*command) == 0 and stored(tmp_path / "new").sizes["y"] == 20


@pytest.mark.parametrize(
    ("folder", "new", "name", "message"),
    [
        ("out", "new", "a=9", "There is no material '9'"),
        ("out", "out", "a=1", "Give -o a new folder"),
        (".", "new", "a=1", "holds no result with a model"),
    ],
)
def test_a_wrong_regrouping_gets_one_message(site, capsys, folder, new, name, message):
    assert idnet("regroup", site / folder, "-o", site / new, "--name", name) == 1
    assert message in capsys.readouterr().err and not (site / "new/result.nc").exists()


def test_a_mosaic_of_tiles_is_the_whole_scene_with_no_seam(site, tmp_path, monkeypatch):
    monkeypatch.setattr("pyro_idnet.data.mosaic.BLOCK_VALUES", 7 * CUBE[0].size)
    holed = CUBE[8:18, 10:].copy()
    holed[:2, :3] = np.nan  # where other tiles have data
    tiles = [tile(tmp_path / "d.tif", 8, 10, holed), tile(tmp_path / "a.tif", 0, 0)]
    tiles += [tile(tmp_path / "b.tif", 0, 14), tile(tmp_path / "c.tif", 12, 0, size=(6, 10))]
    flags = "--model", site / "out/model.safetensors", "--regions", site / "fields.gpkg"
    assert idnet("unmix", *tiles, "--mosaic", "--spatial", "-o", tmp_path / "out", *flags) == 0
    whole, joined = stored(site / "out"), stored(tmp_path / "out")
    xr.testing.assert_allclose(joined.abundance, whole.abundance, atol=2e-3)
    assert all(str(path) in joined.inputs for path in tiles)
    with rasterio.open(tmp_path / "out/abundance.tif") as raster:
        assert raster.transform == files.TRANSFORM


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ({"crs": "EPSG:32634"}, "different projections"),
        ({"transform": files.TRANSFORM @ Affine.translation(14.5, 0)}, "don't line up"),
        ({"transform": files.TRANSFORM @ Affine.scale(2)}, "don't line up"),
        ({"transform": files.TRANSFORM @ Affine.translation(9000, 9000)}, "so far apart"),
        ({"crs": None}, "not placed on a map"),
    ],
)
def test_cubes_that_make_no_mosaic_are_refused(tmp_path, capsys, place, message):
    tiles = tile(tmp_path / "a.tif", 0, 0), tile(tmp_path / "b.tif", 0, 14, **place)
    assert idnet("unmix", *tiles, "--mosaic", "-o", tmp_path / "out") == 1
    assert message in capsys.readouterr().err
