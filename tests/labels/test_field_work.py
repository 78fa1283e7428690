"""From training polygons to a plan and its audit, on the command line."""

import csv
import json

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr
from quick import BRIEF, scene

import pyro_idnet as idn
from pyro_idnet.cli import main

NAMES = ["soil", "=grass", "water"]
TRUTH = scene()
TRUE, VALUES = TRUTH.abundance.values.copy(), TRUTH.cube.values.copy()
for k in range(3):
    TRUE[2:5, 8 * k + 2 : 8 * k + 5] = np.eye(3)[k]
VALUES += (TRUE - TRUTH.abundance.values) @ TRUTH.spectra.values
WEST, NORTH = 400_000, 5_800_000
SETTINGS = [x for name, value in BRIEF.items() for x in ("--set", f"{name}={value}")]


def write_image(path, first=0, last=24):
    transform = rasterio.Affine(30, 0, WEST + 30 * first, 0, -30, NORTH)
    shape = {"height": 24, "width": last - first, "count": 30, "dtype": "float32"}
    with rasterio.open(path, "w", crs="EPSG:32633", transform=transform, **shape) as file:
        file.write(VALUES[:, first:last].transpose(2, 0, 1).astype("f4"))
    return path


def write_boxes(path, column, boxes):
    """Each as rows and columns: top, left, bottom, right."""
    corners = [
        (WEST + 30 * b, NORTH - 30 * c, WEST + 30 * d, NORTH - 30 * a)
        for a, b, c, d in boxes.values()
    ]
    shapes, names = (
        shapely.to_wkb([shapely.box(*x) for x in corners]),
        np.array(list(boxes), object),
    )
    pyogrio.raw.write(path, shapes, [names], [column], geometry_type="Polygon", crs="EPSG:32633")
    return path


def run(*words):
    return main(list(map(str, words)))


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, few_newton_steps):
    folder = tmp_path_factory.mktemp("field")
    boxes = {name: (2, 8 * k + 2, 5, 8 * k + 5) for k, name in enumerate(NAMES)}
    training = write_boxes(folder / "training.gpkg", "class", boxes)
    zones = {"<b>north": (0, 0, 12, 24), "south": (12, 0, 24, 24)}
    zones = write_boxes(folder / "zones.gpkg", "name", zones)
    flags = "--library", training, "--regions", zones, *SETTINGS
    with pytest.MonkeyPatch.context() as patch:  # all of them, since the spectra are checked
        patch.setattr("pyro_idnet.inference.svi.Trainer.train", few_newton_steps)
        assert not run("unmix", write_image(folder / "scene.tif"), "-o", folder / "out", *flags)
    return folder


def test_polygons_give_a_library_from_one_image_or_from_its_tiles(folder):
    result = xr.load_dataset(folder / "out/result.nc")
    assert np.allclose(result.spectra.sel(endmember=NAMES), TRUTH.spectra, atol=0.02)
    tiles = [idn.read_cube(write_image(folder / f"{x}.tif", x, x + 12)) for x in (0, 12)]
    library = idn.read_library(folder / "training.gpkg", like=tiles)
    for k, name in enumerate(NAMES):
        true = VALUES[2:5, 8 * k + 2 : 8 * k + 5].reshape(9, -1)
        assert np.allclose(np.sort(library[library.material == name], 0), np.sort(true, 0))


def test_a_table_of_points_is_a_library_too_and_labels_may_lie_across_tiles(
    folder, tmp_path, few_label_steps
):
    def place(y, x):
        return f"{WEST + 30 * x + 15},{NORTH - 30 * y - 15}"

    points = (f"{place(3, 8 * k + 3)},{name}" for k, name in enumerate(NAMES))
    (tmp_path / "points.csv").write_text("\n".join(["x,y,class", *points]))
    plots = (f"{place(10, x)},{','.join(map(str, TRUE[10, x]))}" for x in range(0, 16, 2))
    (tmp_path / "plots.csv").write_text("\n".join([f"x,y,{','.join(NAMES)}", *plots]))
    tiles = [write_image(tmp_path / f"{x}.tif", x, x + 8) for x in (0, 8, 16)]
    flags = "--library", tmp_path / "points.csv", "--labels", tmp_path / "plots.csv", *SETTINGS
    assert not run("unmix", *tiles, "-o", tmp_path / "out", *flags, "--set", "label_folds=2")
    results = [xr.load_dataset(tmp_path / f"out/{x}/result.nc") for x in (0, 8, 16)]
    assert [int(x.label_x_index.count()) for x in results] == [4, 4, 0]
    assert sorted(results[0].label_name.values) == [f"line {n}" for n in range(2, 10)]


@pytest.mark.parametrize("kind", ["gpkg", "geojson", "csv", "gpx", "kml"])
def test_a_plans_points_lie_on_its_pixels_in_every_format(folder, tmp_path, kind):
    cube, net = (
        idn.read_cube(folder / "scene.tif"),
        idn.IDNet.load(folder / "out/model.safetensors"),
    )
    plan = net.plan(cube, 6)
    files = idn.output.write_plan(tmp_path / f"plots.{kind}", plan, cube)
    assert sorted(tmp_path.iterdir()) == sorted(files) and len(files) == 1 + (
        kind in ("gpx", "kml")
    )
    column = "name" if kind in ("gpx", "kml") else "plot"
    found = idn.read_labels(files[0], cube, column=column).sel(endmember=plan["plot"].tolist())
    assert (found.values[plan["y_index"], plan["x_index"]] == np.eye(6)).all()
    with pytest.raises(idn.InputError, match="may hold field work"):
        idn.output.write_plan(files[0], plan, cube)


def test_a_plan_of_an_image_without_a_map_has_rows_and_columns(folder, tmp_path):
    net = idn.IDNet.load(folder / "out/model.safetensors")
    (file,) = idn.output.write_plan(tmp_path / "plots.csv", plan := net.plan(VALUES, 5), VALUES)
    assert (
        pd.read_csv(file)[["row", "column"]].values == plan[["y_index", "x_index"]].values
    ).all()
    table = pd.read_csv(file)
    table.iloc[:, -3:] = TRUE[table.y_index, table.x_index]
    table.assign(inclusion=1e-4).to_csv(file, index=False)
    assert idn.read_labels(file, VALUES).sizes["endmember"] == 3
    with pytest.raises(idn.InputError, match="not placed on a map"):
        idn.output.write_plan(tmp_path / "plots.gpkg", plan, VALUES)


@pytest.mark.parametrize("kind", ["csv", "geojson"])
def test_a_plan_that_is_filled_in_is_audited_in_the_results_own_folder(
    folder, tmp_path, capsys, kind
):
    out, file = folder / "out", tmp_path / f"plots.{kind}"
    assert not run("plan", out, "-n", 30, "-o", file)
    if kind == "csv":
        table = pd.read_csv(file)
        table.iloc[2:, -3:] = TRUE[table.y_index, table.x_index][2:]
        table.to_csv(file, index=False)
    else:
        layer = json.loads(file.read_text())
        for own in (feature["properties"] for feature in layer["features"][2:]):
            own |= zip(NAMES, TRUE[own["y_index"], own["x_index"]].tolist(), strict=True)
        file.write_text(json.dumps(layer))
    model, before = (out / "model.safetensors").read_bytes(), xr.load_dataset(out / "result.nc")
    assert not run("audit", out, "--labels", file)
    printed, result = capsys.readouterr().out, xr.load_dataset(out / "result.nc")
    assert "missed by chance: 'P01'" in printed and "The audit of 28 plots" in printed
    assert result.abundance.equals(before.abundance) and result.command == before.command
    assert (out / "model.safetensors").read_bytes() == model
    assert "Nothing was checked" not in " ".join(idn.verdict(result))

    audited, modelled = rows(out / "audit.csv"), rows(out / "regions.csv")
    assert [x["model_area"] for x in audited] == [x["area"] for x in modelled]
    assert {x["material"] for x in audited} == {"soil", "'=grass", "water"}
    true = 900 * TRUE.reshape(2, -1, 3).sum(1)[:, [NAMES.index(x) for x in result.endmember.values]]
    scale = {"ha": 1e4, "m2": 1}[audited[0]["unit"]]
    for row, area in zip(audited, true.ravel() / scale, strict=True):
        assert abs(float(row["area"]) - area) < 5 * float(row["area_sd"])
    assert sum(int(row["plots"]) for row in audited) == 3 * 28
    assert len(rows(out / "error_matrix.csv")) == len(rows(out / "scores.csv")) == 3
    page = (out / "report.html").read_text("utf-8")
    assert "Audited areas" in page and "&lt;b&gt;north" in page and "<b>north" not in page


def test_a_margin_decides_the_number_of_plots_and_bad_ones_are_refused(folder, tmp_path, capsys):
    assert not run("plan", folder / "out", "--within", "Soil=2%", "-o", tmp_path / "plots.csv")
    line = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("  soil"))
    assert 1.5 < float(line.split()[-1][:-1]) <= 2
    assert run("plan", folder / "out", "-n", 5, "-o", tmp_path / "plots.txt")
    assert "End it in .csv" in capsys.readouterr().err
    assert run("audit", folder / "out", "--labels", tmp_path / "plots.csv")
    assert capsys.readouterr().err.startswith("idnet: ")
