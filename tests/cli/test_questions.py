"""Areas in regions, probabilities and change, on the command line."""

import csv
import io
import shutil

import files
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from made_up import NORTH_UP, make_swath
from products import table
from quick import BRIEF
from shapely import box
from vectors import layer

import pyro_idnet as idn
from pyro_idnet.cli import main
from pyro_idnet.cli.parser import parse

QUICK = [f"--set={name}={value}" for name, value in BRIEF.items()]
SHAPE, SPECTRA = (20, 16), files.spectra()
MATERIALS = ["=soil", "grass", "Bäume"]
ENDS = "", "_sd", "_lower", "_upper"
FIELDS = {"<b>x</b>": box(0, 0, 5, 4), "=1+1": box(0, 8, 4, 11), "far": box(90, 0, 99, 5)}
BEFORE = np.random.default_rng(0).dirichlet(np.ones(3), SHAPE)
AFTER = np.concatenate([0.6 * BEFORE[:5] + [0.4, 0, 0], BEFORE[5:]])


def idnet(*words):
    return main([str(word) for word in words])


def names(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def mixed(fractions, seed=0):
    return np.random.default_rng(seed).normal(fractions @ SPECTRA, 0.002).astype("f4")


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def figures(rows, column):
    return np.array([float(row[column]) for row in rows if row["material"]]).reshape(-1, 3)


def stored(path):
    return xr.load_dataset(path).transpose("y", "x", ...)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Two dates that each lack a pixel, their fields, and the change between them in `out`."""
    folder = tmp_path_factory.mktemp("site")
    for seed, (date, fractions) in enumerate({"before": BEFORE, "after": AFTER}.items()):
        values = mixed(fractions, seed)
        values[0, seed] = np.nan
        files.geotiff(folder / f"{date}.tif", values)
    layer(folder / "fields.gpkg", list(FIELDS.values()), {"name": list(FIELDS)}, 4326)
    rows = [["band", *MATERIALS], *([i, *row] for i, row in enumerate(SPECTRA.T))]
    flags = "--library", table(folder / "library.csv", rows), "--regions", folder / "fields.gpkg"
    assert idnet("change", *dates(folder), "-o", folder / "out", *flags, *QUICK) == 0
    return folder


def dates(site):
    return site / "before.tif", site / "after.tif"


@pytest.fixture(scope="module")
def net(site):
    return idn.IDNet.load(site / "out/model.safetensors")


@pytest.fixture
def run(site, tmp_path, monkeypatch):
    """With the saved model, into `out` in the test's own folder."""
    monkeypatch.setattr(idn.IDNet, "fit", pytest.fail)
    model = site / "out/model.safetensors"
    return lambda *words: idnet(*words, "--model", model, "-o", tmp_path / "out")


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """The one line of a command that must fail before it trains or writes."""
    monkeypatch.setattr(idn.IDNet, "fit", pytest.fail)

    def refused(*words):
        assert idnet(*words, "-o", tmp_path / "out") == 1
        assert not list(tmp_path.glob("out/.idnet*"))
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refused


@pytest.mark.parametrize("spatial", [False, True])
def test_regions_csv_holds_the_python_interfaces_areas_in_hectares(
    site, net, run, tmp_path, spatial
):
    flags = "--regions", site / "fields.gpkg", *["--spatial"] * spatial
    assert run("unmix", site / "before.tif", *flags) == 0
    rows, cube = rows_of(tmp_path / "out/regions.csv"), idn.read_cube(site / "before.tif")
    found = net.area(cube, idn.read_regions(site / "fields.gpkg", cube), spatial=spatial)
    for name in (f"area{end}" for end in ENDS):
        np.testing.assert_allclose(figures(rows, name), 0.09 * found[name].loc[1:], rtol=2e-3)
    np.testing.assert_allclose(figures(rows, "area")[1], 0.09 * BEFORE[8:11, :4].sum((0, 1)), 0.05)
    assert [row["region"] for row in rows[::3]] == ["<b>x</b>", "'=1+1", "far"]
    assert [row["material"] for row in rows[:3]] == ["'=soil", "grass", "Bäume"]
    assert [rows[0][key] for key in ("unit", "region_area", "pixels")] == ["ha", "1.71", "19"]
    assert "1 of its 20 pixels" in rows[0]["remarks"] and not rows[3]["remarks"]
    assert rows[6]["area"] == "" and "none of the image" in rows[6]["remarks"]


def test_spatial_reaches_every_table_and_map(site, run, monkeypatch):
    """The scene's pixels are independent, so its figures would hardly show it."""
    calls = []
    for name in "area", "_two_dates":  # the second serves a change's map and its table

        def spy(*args, method=getattr(idn.IDNet, name), **options):  # noqa: B008
            calls.append(options["spatial"])
            return method(*args, **options)

        monkeypatch.setattr(idn.IDNet, name, spy)
    flags = "--regions", site / "fields.gpkg", "--spatial"
    assert run("unmix", site / "before.tif", *flags) == run("change", *dates(site), *flags) == 0
    assert calls == [True] * 2


def test_a_name_that_the_console_cannot_show_stops_nothing(site, run, tmp_path, monkeypatch):
    path = layer(tmp_path / "a.gpkg", [box(-1, 0, 4, 4)], {"name": ["Рила"]})
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("change", *dates(site), "--regions", path) == 0
    assert rows_of(tmp_path / "out/regions.csv")[0]["region"] == "Рила"


@pytest.mark.parametrize(
    ("grid", "unit", "whole"),
    [
        ({"transform": Affine(0.5, 0, 500_000, 0, -0.5, 4_000_000)}, "m2", 80),
        ({"crs": None}, "pixels", 320),
    ],
)
def test_the_unit_follows_the_grid(run, tmp_path, grid, unit, whole):
    cube = files.geotiff(tmp_path / "a.tif", mixed(BEFORE), **grid)
    zones = files.geotiff(tmp_path / "zones.tif", np.full((*SHAPE, 1), 7, "u1"), **grid)
    assert run("unmix", cube, "--regions", zones) == 0
    rows = rows_of(tmp_path / "out/regions.csv")
    assert {(row["region"], row["unit"]) for row in rows} == {("7", unit)}
    assert figures(rows, "area").sum() == pytest.approx(whole, 1e-4)


def test_a_campaign_gets_a_table_for_each_cube_that_has_regions(site, run, tmp_path, capsys):
    away = files.geotiff(tmp_path / "away.tif", mixed(BEFORE), transform=NORTH_UP)
    assert run("unmix", away, site / "after.tif", "--regions", site / "fields.gpkg") == 0
    assert [path.parent.name for path in tmp_path.glob("out/*/regions.csv")] == ["after"]
    assert "away.tif, so it gets no regions.csv" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["unmix", "change"])
def test_bad_regions_are_refused_before_the_fit(site, refusal, tmp_path, command):
    def refused(*flags):
        return refusal(command, *dates(site), *flags)

    far = layer(tmp_path / "far.gpkg", [FIELDS["far"]], {"name": ["a"]})
    twice = layer(tmp_path / "twice.gpkg", [box(0, 0, 4, 4)] * 2, {"name": ["a", "b"]})
    assert "outside the image" in refused("--regions", far)
    assert "overlap" in refused("--regions", twice)
    assert "does not exist" in refused("--regions", tmp_path / "absent.gpkg")
    assert "no column 'crop'" in refused("--regions", twice, "--region-column", "crop")
    assert "Give that too" in refused("--region-column", "crop")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("unmix", "regions.csv"),
        ("unmix", "p_above.tif"),
        ("change", "regions.csv"),
        ("change", "change_sd.tif"),
    ],
)
def test_a_file_of_the_users_is_found_before_the_fit(site, refusal, tmp_path, command, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    words = dates(site) if command == "change" else (site / "before.tif", "--above=0")
    assert f"{name}, which is not" in refusal(command, *words, "--regions", site / "fields.gpkg")
    assert (tmp_path / "out" / name).read_text() == "mine"


@pytest.fixture
def in_blocks(monkeypatch):
    monkeypatch.setattr("pyro_idnet.io.cube.CHUNK_BYTES", 20_000)
    monkeypatch.setattr("pyro_idnet.cli.inputs.SMALL", 0)


def test_above_adds_probabilities_and_a_run_without_it_clears_them(site, run, tmp_path, in_blocks):
    out = tmp_path / "out"
    assert run("unmix", site / "before.tif", "--above", 0.3, "--format=envi") == 0
    result = stored(out / "result.nc")
    assert result.p_above.above == 0.3 and {"p_above.hdr", "p_largest.img"} <= names(out)
    for name, wanted in idn.probabilities(result, above=0.3).items():
        np.testing.assert_allclose(result[name], wanted, atol=1e-5)
        with rasterio.open(out / f"{name}.tif") as raster:
            np.testing.assert_array_equal(raster.read().transpose(1, 2, 0), result[name])
            assert raster.transform == files.TRANSFORM
    assert np.mean((result.p_above.values > 0.5) == (BEFORE > 0.3)) > 0.95
    assert run("unmix", site / "before.tif") == 0
    assert not list(out.glob("p_*")) and "p_above" not in stored(out / "result.nc")


@pytest.mark.parametrize("limit", ["30", "-0.1", "nan", "30%"])
def test_above_takes_a_fraction(limit, capsys):
    with pytest.raises(SystemExit, match="2"):
        idnet("unmix", "cube.hdr", "-o", "out", f"--above={limit}")
    assert "give a fraction from 0 to 1" in capsys.readouterr().err


def test_change_writes_maps_on_the_grid_and_finds_what_changed(site):
    out, rasters = site / "out", {f"change{end}.tif" for end in ENDS}
    beside = {"change.nc.aux.xml", *(name.replace(".tif", ".qml") for name in rasters)}
    assert (
        names(out) - beside
        == {"report.html", "change.nc", "regions.csv", "spectra.csv", "model.safetensors"} | rasters
    )
    assert beside <= names(out)
    change = stored(out / "change.nc")
    assert (change.format_version, change.before, change.after) == (1, *map(str, dates(site)))
    assert change.library.startswith(str(site / "library.csv")) and "Change" in change.title
    assert np.argwhere(change.change.isnull().values.any(-1)).tolist() == [[0, 0], [0, 1]]
    assert np.nanmean(np.abs(change.change.values - (AFTER - BEFORE))) < 0.01
    for name in (f"change{end}" for end in ENDS):
        for path in out / f"{name}.tif", f'NETCDF:"{out / "change.nc"}":{name}':
            with rasterio.open(path) as raster:
                np.testing.assert_array_equal(raster.read().transpose(1, 2, 0), change[name])
                assert (raster.transform, raster.crs.to_epsg()) == (files.TRANSFORM, 32633)
    rows = rows_of(out / "regions.csv")
    truth = 0.09 * ((AFTER - BEFORE)[:4, :5].sum((0, 1)) - (AFTER - BEFORE)[0, :2].sum(0))
    np.testing.assert_allclose(figures(rows, "change"), [truth, [0] * 3], atol=0.02)
    assert "on one date or both: 2 of its 20" in rows[0]["remarks"]


@pytest.mark.parametrize("spatial", [False, True])
def test_change_in_blocks_is_the_python_interfaces(
    site, net, run, tmp_path, in_blocks, capsys, spatial
):
    flags = "--regions", site / "fields.gpkg", *["--spatial"] * spatial
    assert run("change", *dates(site), *flags) == 0
    cubes = [idn.read_cube(path) for path in dates(site)]
    assert len(idn.read_cube(site / "after.tif", lazy=True).chunks[0]) > 1
    change, wanted = stored(tmp_path / "out/change.nc"), net.change(*cubes, spatial=spatial)
    regions = idn.read_regions(site / "fields.gpkg", cubes[0])
    totals = net.change(*cubes, regions, spatial=spatial).sel(region=[1, 2])
    rows = rows_of(tmp_path / "out/regions.csv")
    for name in wanted:
        np.testing.assert_allclose(change[name], wanted[name], atol=1e-3)
        np.testing.assert_allclose(figures(rows, name), 0.09 * totals[name], atol=1e-4)
    printed, soil = capsys.readouterr().out, change.isel(endmember=0)
    gains, losses = (int(x.sum()) / 318 for x in (soil.change_lower > 0, soil.change_upper < 0))
    line = ["=soil", f"{soil.change.mean():+.3f}", f"{gains:.1%}", f"{losses:.1%}"]
    assert line in map(str.split, printed.splitlines()) and "the 318 pixels" in printed


@pytest.mark.parametrize(
    ("columns", "grid", "message"),
    [
        (15, {}, "20 × 16 pixels and the other 20 × 15"),
        (16, {"crs": "EPSG:32634"}, "EPSG:32633 and the other in EPSG:32634"),
        (16, {"transform": Affine(30, 0, 500_015, 0, -30, 4_000_000)}, "0.50 pixels along x"),
    ],
)
def test_other_grids_are_refused_before_the_fit(site, refusal, tmp_path, columns, grid, message):
    other = files.geotiff(tmp_path / "other.tif", mixed(AFTER)[:, :columns], **grid)
    assert message in refusal("change", site / "before.tif", other)


def test_a_date_on_no_map_takes_the_others(site, run, tmp_path):
    np.save(tmp_path / "before.npy", mixed(BEFORE))
    flags = "--regions", site / "fields.gpkg"
    assert run("change", tmp_path / "before.npy", site / "after.tif", *flags) == 0
    with rasterio.open(tmp_path / "out/change.tif") as raster:
        assert (raster.transform, raster.crs.to_epsg()) == (files.TRANSFORM, 32633)


def test_dates_that_share_no_pixel_leave_earlier_results_whole(site, run, tmp_path, capsys):
    out = shutil.copytree(site / "out", tmp_path / "out")
    north = np.arange(20)[:, None, None] < 10
    for name, half in {"north": north, "south": ~north}.items():
        np.save(tmp_path / f"{name}.npy", np.where(half, mixed(BEFORE), np.nan))
    assert run("change", *tmp_path.glob("*.npy")) == 1
    assert "No pixel has data on both dates" in capsys.readouterr().err
    contents = [{p.name: p.read_bytes() for p in x.iterdir()} for x in (out, site / "out")]
    assert contents[0] == contents[1]


def test_tables_of_samples_give_a_table_of_changes(run, tmp_path):
    for date, fractions in {"a": BEFORE[:, 0], "b": AFTER[:, 0]}.items():
        rows = ([f"=s{i}", *row] for i, row in enumerate(mixed(fractions)))
        table(tmp_path / f"{date}.csv", [["sample", *files.NM], *rows])
    assert run("change", tmp_path / "a.csv", tmp_path / "b.csv", "--keep-bad-bands") == 0
    rows = rows_of(tmp_path / "out/change.csv")
    assert rows[0]["sample"] == "'=s0" and not list(tmp_path.glob("out/*.tif"))
    found = [float(row["grass"]) for row in rows]
    np.testing.assert_allclose(found, (AFTER - BEFORE)[:, 0, 1], atol=0.03)


def test_a_swaths_regions_and_probabilities_are_on_its_map(tmp_path):
    make_swath(tmp_path / "emit.nc")
    path = layer(tmp_path / "a.gpkg", [box(0, 0, 14, 15)], {"id": [1]}, transform=NORTH_UP)
    flags = "-p3", "--above=0.5", "--regions", path, "-o", tmp_path, *QUICK
    assert idnet("unmix", tmp_path / "emit.nc", *flags) == 0
    assert stored(tmp_path / "result.nc").p_largest.shape == (15, 14, 3)
    whole = figures(rows_of(tmp_path / "regions.csv"), "area").sum()
    assert whole == pytest.approx(13 * 14 * 0.09, 0.02)


@pytest.mark.parametrize(("flags", "date"), [([], 0), (["--label-date=after"], 1)])
def test_labels_go_with_the_date_that_is_named(site, net, tmp_path, monkeypatch, flags, date):
    def fit(new, cubes, verbose, library, labels, label_kind):
        assert [each is not None for each in labels] == [date == 0, date == 1]
        assert labels[date][3, 4].values.tolist() == [0.25, 0.75]
        return net

    monkeypatch.setattr("pyro_idnet.cli.fitting.fitted", fit)
    plots = table(tmp_path / "plots.csv", [["row", "col", "soil", "grass"], [3, 4, 25, 75]])
    assert idnet("change", *dates(site), "--labels", plots, "-o", tmp_path, *flags) == 0


def test_the_dates_may_follow_the_library_and_must_be_two(capsys):
    args = parse(["change", "-o", "out", "--library", "a.sed", "b.sed", "c.tif", "d.tif"])
    assert list(map(str, args.cubes + args.library)) == ["c.tif", "d.tif", "a.sed", "b.sed"]
    for cubes in ["a"], ["a", "b", "c"]:
        with pytest.raises(SystemExit, match="2"):
            idnet("change", *cubes, "-o", "out")
        assert "needs two cubes" in capsys.readouterr().err


@pytest.mark.parametrize("edited", [False, True])
def test_an_old_campaigns_unlisted_model_is_ours_if_its_folders_hold_the_same(
    site, run, tmp_path, capsys, edited
):
    out = tmp_path / "out"
    (out / "before").mkdir(parents=True)
    for folder in out, out / "before":  # as the first releases left them
        (folder / "model.safetensors").write_bytes(b"an old fit")
    (out / "before/.idnet-files").write_text("model.safetensors")
    if edited:
        (out / "model.safetensors").write_bytes(b"my own fit")
    assert run("unmix", *dates(site)) == edited
    assert ("is not a result of idnet" in capsys.readouterr().err) == edited
    wanted = b"my own fit" if edited else (out / "after/model.safetensors").read_bytes()
    assert (out / "model.safetensors").read_bytes() == wanted
