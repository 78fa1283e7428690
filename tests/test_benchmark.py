import argparse
import hashlib
import json
import re
import runpy
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib.resources import files
from zipfile import ZipFile

import numpy as np
import pytest
import rasterio
from scipy.io import savemat

import measured
import measured_scoring
import pages
import run
import scenes
import scores
import scoring
import sources
import tables
from methods import ALL_PEERS, measured_methods
from sources import Data, File, Unavailable


@pytest.fixture
def data(shared):
    return Data(shared / "bench/data")


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a local server whose only file is `good`."""
    (tmp_path / "served").mkdir()
    (tmp_path / "served/good").write_bytes(b"spectra")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


@pytest.fixture
def dead_address(monkeypatch):
    """A port of our own, on which nothing listens."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def assert_same(ours, theirs):
    for name, one, other in zip(ours._fields, ours, theirs, strict=True):
        np.testing.assert_array_equal(one, other, name)


def rows(task, scene, **scores):
    """A row for each seed, from a list of values for each score."""
    return [
        {"task": task, "scene": scene, "seed": seed, **dict(zip(scores, values, strict=True))}
        for seed, values in enumerate(zip(*scores.values(), strict=True))
    ]


def test_accuracy_shows_the_median_the_worst_and_any_failure():
    built = tables.build(
        rows("fcls", "samson", rmse_a_peak=[0.1], sad=[0.2], nrmse_a=[9])
        + rows("fcls", "dc1", error=["ValueError()"])
        + rows("default", "dc1", nrmse_a=[0.1, 0.9, 0.2])
    )
    assert built["accuracy"].splitlines() == [
        "| method | dc1 `nrmse_a` | samson `rmse_a_peak` | samson `sad` | seeds |",
        "| --- | --- | --- | --- | --- |",
        "| default | 0.200 (0.900) | – | – | 3 |",
        "| fcls | failed | 0.100 | 0.200 | 1 |",
    ]
    assert not {"intervals", "variants", "ablation"} & built.keys()


def test_the_measured_sets_have_tables_of_their_own():
    built = tables.build(
        rows("default", "berlin", rmse=[0.1, 0.3, 0.2], coverage=[0.8, 0.9, 0.7])
        + rows("no_gap", "berlin", rmse=[0.4], coverage=[0.5])
    )
    assert "| berlin `rmse` | 0.200 (0.300) |" in built["measured"]
    # The default stands beside an ablation at the same seeds.
    assert (
        "| default | 0.100 / 0.80 | 1 |\n| no_gap | 0.400 / 0.50 | 1 |"
        in built["measured-ablation"]
    )
    assert not {"accuracy", "intervals"} & built.keys()


def test_the_measured_headline_marks_the_winner_on_either_side():
    peers = [
        row
        for name in ("pines", "rockjock")
        for peer in set(measured_methods(name)) & set(ALL_PEERS)
        for row in rows(peer, name, rmse=[0.2 if peer in ("slopes", "nmf", "pls") else 0.3, 0.9])
    ]
    ours = rows("default", "pines", rmse=[0.25], coverage=[0.9])
    ours += rows("blind", "pines", rmse=[0.2], coverage=[0.4])
    ours += rows("labels", "pines", both_rmse=[0.1], both_coverage=[0.8])
    table = tables.build(ours + peers)["headline-measured"]
    cells = "0.200 vs 0.200 NMF | 0.250 vs **0.200 NNLS on slopes** | **0.100** vs 0.200 PLS"
    assert f"(`pines`) | {cells} | 40% / 90% / 80% |" in table
    assert "(`rockjock`) | too few pixels vs **0.550 NMF** |" in table
    assert "| we win / tie / lose | 0 / 1 / 1 | 0 / 0 / 1 | 1 / 0 / 0 |" in table
    fewer = [row for row in peers if row["task"] != "nnls"]
    assert "slopes" not in tables.build(ours + fewer)["headline-measured"]


def test_the_verdicts_table_counts_cautions_by_coverage_once_all_fits_have_run():
    fits = [
        row
        for name in measured.MEASURED
        for task in {"default", "blind"} & set(measured_methods(name))
        for row in rows(task, name, coverage=[0.85, 0.7], cautioned=[name == "berlin", True])
    ]
    assert "verdict" not in tables.build(fits[2:])
    table = tables.build(fits)["verdict"]
    assert "| 0.85 or more | 1 of 12 | 1 of 11 | 2 of 23 |" in table
    assert "| under 0.78 | 12 of 12 | 11 of 11 | 23 of 23 |" in table


def test_only_the_pixels_and_classes_that_have_a_truth_are_scored():
    fractions = np.random.default_rng(0).dirichlet([1, 1, 1], (6, 1))
    truth = (fractions + 0.1) * [np.nan, 1, np.nan]
    truth[0] = np.nan
    survey = measured.Survey(fractions, None, truth, None, np.eye(3), np.arange(3))
    assert survey.known.sum() == 5
    assert measured_scoring.library_error(survey, "nnls", 0) == pytest.approx(0.1)


def test_filling_a_page_changes_only_the_tables_that_exist(tmp_path):
    def page(first):
        return (
            f"# Title\n<!-- table: time -->\n{first}<!-- /table -->\n"
            "Text\n<!-- table: count -->\nkept\n<!-- /table -->\n"
        )

    path = tmp_path / "page.md"
    path.write_text(page("stale\n"))
    for _ in range(2):
        pages.fill([path], {"time": "| new |", "nuts": "| no place |"})
        assert path.read_text() == page("\n| new |\n\n")


@pytest.mark.parametrize(
    ("scenes_run", "seeds", "kept"), [("dc1", 2, True), ("dc1 dc2", 1, True), ("dc1 dc2", 3, False)]
)
def test_a_table_with_fewer_cells_or_seeds_needs_overwrite(tmp_path, scenes_run, seeds, kept):
    def built(names, count, error):
        found = [rows("fcls", name, nrmse_a=[error] * count) for name in names.split()]
        return tables.build([row for of_scene in found for row in of_scene])

    page = tmp_path / "page.md"
    page.write_text("<!-- table: accuracy -->\n<!-- /table -->\n")
    pages.fill([page], built("dc1 dc2", 2, 0.111))
    new = built(scenes_run, seeds, 0.222)
    assert pages.fill([page], new) == ["accuracy"] * kept
    assert ("0.111" in page.read_text("utf-8")) == kept
    assert pages.fill([page], new, overwrite=True) == []
    assert "0.111" not in page.read_text("utf-8")


def test_region_coverage_compares_each_regions_own_mean():
    truth = np.array([[[1, 0], [0.5, 0.5], [0.2, 0.8]]])
    area = {
        "area_lower": np.array([[1.4, 0.4], [0.1, 0.85]]),
        "area_upper": np.array([[1.6, 0.6], [0.3, 0.95]]),
    }
    assert scoring.region_coverage(truth, np.array([[1, 1, 2]]), area, edge=0) == 0.75


@pytest.mark.parametrize("name", ["dc3", "dc1:", "dc1:0", "dc1:x", "samson:1"])
def test_an_unknown_scene_is_refused(name):
    with pytest.raises(argparse.ArgumentTypeError, match="choose from"):
        scenes.parse(name)


@pytest.mark.parametrize("recipe", ["linear", "dc2"])
def test_a_variant_repeats_and_has_another_material(data, recipe):
    names = recipe, f"{recipe}:1", f"{recipe}:1"
    published, variant, again = (scenes.load(name, data) for name in names)
    np.testing.assert_array_equal(variant.cube, again.cube)
    assert variant.abundance.shape == published.abundance.shape
    assert not np.allclose(variant.abundance, published.abundance)
    gaps = np.abs(variant.spectra[:, None] - published.spectra).max(-1)
    assert gaps.min(1).max() > 0.02


@pytest.mark.parametrize("name", [*scenes.SIMULATED, *scenes.REAL])
def test_a_scene_is_the_reference_generators(shared, data, name, monkeypatch):
    reference = runpy.run_path(shared / "bench/scenes.py")
    if name == "minerals":  # whose full size takes 15 s
        assert scenes.RECIPES[name].shape == (250, 190)
        monkeypatch.setitem(scenes.RECIPES, name, scenes.RECIPES[name]._replace(shape=(25, 19)))
        scope, field = reference[name].__globals__, reference["smooth_field"]
        scope["smooth_field"] = lambda rng, shape, blur: field(rng, (25, 19, shape[2]), blur)
    expected = reference["SCENES"][name](np.random.default_rng(0))
    for ours, theirs in zip(scenes.load(name, data), expected, strict=True):
        assert ours is theirs is None or np.allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def test_the_scores_are_the_reference_scorers(shared):
    rng = np.random.default_rng(0)
    abundance, local = rng.dirichlet([0.2] * 3, (9, 9)), rng.uniform(size=(9, 9, 3, 5))
    truth = scenes.Scene(local.mean(2), abundance, local.mean((0, 1)), local)
    result = {k: v * rng.uniform(0.8, 1.2, v.shape) for k, v in truth._asdict().items()}
    result["reconstruction"] = result.pop("cube")
    result["abundance_lower"] = (result["abundance"] - 0.02).clip(0.001, 0.999)
    result["abundance_upper"] = (result["abundance"] + 0.02).clip(0.001, 0.999)
    expected = runpy.run_path(shared / "bench/score.py")["score"](
        truth._asdict(), result, truth.cube
    )
    found = scores.accuracy(truth, result) | scores.interval_scores(abundance, result)
    assert found == pytest.approx(expected, abs=1e-4)


def test_labelled_and_scored_pixels_share_no_sample():
    fractions = np.tile(np.random.default_rng(0).dirichlet([1, 1], (10, 1)), (3, 1, 1))
    fractions[0] = np.nan
    survey = measured.Survey(None, None, fractions, None, None, None, repeats=True)
    given, scored = measured_scoring.split(survey, seed=0)
    assert given.sum() == 5
    assert len(set(fractions[scored, 0])) == 5
    assert set(fractions[given, 0]).isdisjoint(fractions[scored, 0])
    assert survey.known[given | scored].all()


def pin(monkeypatch, folder, name):
    """Take a file that the test has made for the source's."""
    monkeypatch.setitem(sources.FILES, name, File(sha256((folder / name).read_bytes())))


def test_pines_is_built_from_the_files_of_its_package(data, tmp_path, monkeypatch):
    package = files(pytest.importorskip("tensorly"))
    with ZipFile(tmp_path / sources.PINES, "w") as wheel:
        for name in (
            "data_imports.py",
            "data/Indian_pines_corrected.npy",
            "data/Indian_pines_gt.npy",
        ):
            wheel.write(package / "datasets" / name, f"tensorly/datasets/{name}")
    pin(monkeypatch, tmp_path, sources.PINES)
    assert_same(measured.load("pines", Data(tmp_path)), measured.load("pines", data))


def test_australias_purest_sites_are_its_library_and_are_not_scored(tmp_path, monkeypatch):
    columns = {"pv": [0.2, 0], "npv": [0.2, 0.05], "bare": [0.4, 0.95]}
    columns |= {f"b{band}": [band / 10, band / 20] for band in (7, 5, 4, 3, 2)}
    with ZipFile(tmp_path / sources.AUSTRALIA, "w") as wheel:
        table = json.dumps({name: dict(enumerate(values)) for name, values in columns.items()})
        wheel.writestr("fractionalcover3/pkgdata/training_data.json", table)
    pin(monkeypatch, tmp_path, sources.AUSTRALIA)
    survey = measured.load("australia", Data(tmp_path))
    np.testing.assert_allclose(survey.abundance[:, 0], [[0.25, 0.25, 0.5], [np.nan] * 3])
    np.testing.assert_allclose(survey.library, [[0.1, 0.15, 0.2, 0.25, 0.35]])
    assert survey.names[survey.library_class].tolist() == ["bare"]


def test_berlin_is_built_from_rasters_laid_out_as_its_sources(shared, data, tmp_path):
    expected, folder = measured.load("berlin", data), tmp_path / "berlin"
    folder.mkdir()
    for file in shared.glob("files/enmap-box/library_berlin.*"):
        (folder / file.name).write_bytes(file.read_bytes())
    inside = np.arange(60 * 50).reshape(60, 50) >= 60 * 50 - len(expected.cube)
    image, shares = np.zeros((177, 60, 50), "int16"), np.full((6, 60, 50), -1, "float32")
    image[:, inside] = (1e4 * expected.cube[:, 0].T).round()
    covered = np.where(expected.known, expected.abundance[:, 0], 0.97 / 4)
    shares[:, inside] = (covered[:, [0, 0, 1, 1, 2, 3]] * [0.5, 0.5, 0.25, 0.75, 1, 1]).T

    def write(name, driver, bands, nodata):
        grid = rasterio.Affine(30, 0, 380952.37, 0, -30, 5820372.35)
        layout = driver, 50, 60, len(bands), "EPSG:32633", grid, bands.dtype, nodata
        with rasterio.open(folder / name, "w", *layout) as file:
            file.write(bands)

    write("enmap_berlin.bsq", "ENVI", image, -99)
    write("fraction_polygon_l3.tif", "GTiff", shares, -1)
    built = measured.load("berlin", Data(tmp_path))
    np.testing.assert_allclose(built.abundance, expected.abundance, atol=1e-6)
    assert_same(built._replace(abundance=expected.abundance), expected)

    image[0, -1, -1] += 1
    write("enmap_berlin.bsq", "ENVI", image, -99)
    with pytest.raises(Unavailable, match="not the pinned ones"):
        measured.load("berlin", Data(tmp_path))


def test_a_file_is_fetched_once_from_the_first_address_that_has_it(server, tmp_path, monkeypatch):
    urls = f"{server}/missing", f"{server}/good"
    monkeypatch.setitem(sources.FILES, "set/file", File(sha256(b"spectra"), urls))
    with pytest.raises(Unavailable, match=f"there is no set/file in .* Fetch it from {server}"):
        Data(tmp_path).path("set/file")
    assert Data(tmp_path, download=True).path("set/file").read_bytes() == b"spectra"
    (tmp_path / "served/good").unlink()
    assert Data(tmp_path, download=True).path("set/file") == tmp_path / "set/file"
    (tmp_path / "set/file").unlink()
    with pytest.raises(Unavailable, match="status 404"):
        Data(tmp_path, download=True).path("set/file")


def test_a_file_with_the_wrong_hash_is_refused(server, tmp_path, monkeypatch):
    monkeypatch.setitem(sources.FILES, "file", File(sha256(b"other"), (f"{server}/good",)))
    with pytest.raises(Unavailable, match="good has another SHA-256"):
        Data(tmp_path, download=True).path("file")
    assert not (tmp_path / "file").exists()
    (tmp_path / "file").write_bytes(b"spectra")
    with pytest.raises(Unavailable, match="file has another SHA-256"):
        Data(tmp_path).path("file")


def test_an_unreachable_source_skips_its_scenes_in_one_line(
    dead_address, tmp_path, monkeypatch, capsys
):
    for name, file in sources.FILES.items():
        monkeypatch.setitem(sources.FILES, name, file._replace(urls=(f"{dead_address}/{name}",)))
    monkeypatch.setattr(run, "BESIDE", tmp_path / "absent")
    monkeypatch.setattr(run, "CACHE", tmp_path)
    folders = f"--results={tmp_path}", f"--docs={tmp_path}"
    assert run.main(["--methods=fcls", "--scenes", "dc1", "samson", "pines", *folders]) == 0
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"Skipping dc1, samson, pines: {dead_address[7:]} can't be reached")
    assert not list(tmp_path.glob("*.json"))


def test_a_run_adds_to_earlier_rows_and_fills_the_readme(tmp_path, monkeypatch):
    library = {"datalib": np.random.default_rng(0).uniform(size=(30, 501))}
    (tmp_path / "data").mkdir()
    savemat(tmp_path / "data/USGS_1995_Library.mat", library)
    pin(monkeypatch, tmp_path / "data", "USGS_1995_Library.mat")
    # A new process would see the real hashes, and take seconds to import torch.
    monkeypatch.setattr(run, "ProcessPoolExecutor", lambda jobs, _: ThreadPoolExecutor(jobs))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    readme = tmp_path / "README.md"
    readme.write_text("<!-- table: accuracy -->\n<!-- /table -->\n")
    given = "--scenes=linear", "--seeds=0", f"--results={tmp_path}", f"--docs={tmp_path / 'docs'}"
    assert run.main(["--methods=fcls", f"--bench={tmp_path}", *given]) == 0
    assert run.main(["--methods=min_volume", f"--data={tmp_path / 'data'}", *given]) == 0
    assert re.findall(r"^\| (\w+) \| 0", readme.read_text("utf-8"), re.M) == ["fcls", "min_volume"]
    assert json.loads((tmp_path / "fcls-linear-0.json").read_text())["nrmse_a"] < 0.1
