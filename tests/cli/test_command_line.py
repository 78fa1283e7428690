import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from made_up import NORTH_UP

import pyro_idnet as idn
from pyro_idnet import simulate
from pyro_idnet.cli import main, unmix
from pyro_idnet.cli.job import open_job
from pyro_idnet.output.folder import staged

QUICK = [f"--set={name}=2" for name in ("epochs", "epoch_steps", "warmup_steps", "final_steps")]
FILES = {"result.nc", "abundance.tif", "abundance_sd.tif", "spectra.csv", "report.html"}


def idnet(*words):
    return main([str(word) for word in words])


def abundance(folder):
    return xr.load_dataset(folder / "result.nc").abundance.transpose("y", "x", ...).values


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """An ENVI cube with wavelengths, a map grid and one pixel of no data."""
    cube = simulate.scene(shape=(18, 16), n_endmembers=3, bands=30).cube.astype("f4")
    cube[0, 0] = np.nan
    path = tmp_path_factory.mktemp("scene") / "scene.img"
    grid = {"height": 18, "width": 16, "count": 30, "crs": 32633, "transform": NORTH_UP}
    with rasterio.open(path, "w", "ENVI", dtype="float32", **grid) as raster:
        raster.write(cube.values.transpose(2, 0, 1))
    with open(path.with_suffix(".hdr"), "a") as header:
        print(f"wavelength = {{{', '.join(map(str, cube.wavelength.values))}}}", file=header)
    return path.with_suffix(".hdr")


@pytest.fixture(scope="module")
def fitted(scene):
    out = scene.parent / "out"
    assert idnet("unmix", scene, "-o", out, "-p", 3, "--seed", 4, "--format=envi,mat", *QUICK) == 0
    return out


@pytest.fixture
def apply(fitted, scene):
    model = fitted / "model.safetensors"
    return lambda out, *flags: idnet("unmix", scene, "--model", model, "-o", out, *flags)


def test_unmix_writes_every_file_and_records_its_settings(fitted, scene):
    extra = {"model.safetensors", "abundance.hdr", "result.mat"}
    assert {path.name for path in fitted.iterdir()} >= FILES | extra
    assert not any(path.is_dir() for path in fitted.iterdir())
    result = xr.load_dataset(fitted / "result.nc")
    assert (result.seed, result.source, json.loads(result.settings)["epochs"]) == (4, str(scene), 2)
    totals = abundance(fitted).sum(-1).ravel()
    assert np.isnan(totals[0])
    np.testing.assert_allclose(totals[1:], 1, atol=1e-4)
    with rasterio.open(f'NETCDF:"{fitted / "result.nc"}":abundance') as raster:
        assert (raster.count, raster.transform, raster.crs.to_epsg()) == (3, NORTH_UP, 32633)


def test_the_file_holds_what_the_python_interface_gives(fitted, scene):
    result = idn.IDNet.load(fitted / "model.safetensors").unmix(idn.read_cube(scene), full=True)
    stored = xr.load_dataset(fitted / "result.nc")
    assert set(stored) == set(result)
    for name, array in result.items():
        step = 5e-3 if name == "check_p" else 1e-4  # a rank, which rounding can move by one
        xr.testing.assert_allclose(stored[name].transpose(*array.dims), array, atol=step)


def test_assumptions_come_first_and_the_verdict_last(apply, tmp_path, capsys):
    assert apply(tmp_path, "--window", "2:,:9") == 0
    lines = capsys.readouterr().out.splitlines()
    assert "16 rows, 9 columns, 30 bands" in lines[0]
    assert any("(--window)" in line for line in lines)
    assert lines[-1].startswith("  material 3") and lines[-1].endswith("mapped")
    assert not any("ok: " in line for line in lines)
    assert apply(tmp_path, "--verbose") == 0
    assert "  ok: The scene of the saved model: " in capsys.readouterr().out


@pytest.mark.parametrize("flags", [["--workers=1"], ["--workers=3", "--full"], ["--spatial"]])
def test_streaming_gives_the_same_result(apply, tmp_path, monkeypatch, flags):
    assert apply(tmp_path / "whole", *flags) == 0
    monkeypatch.setattr("pyro_idnet.io.cube.CHUNK_BYTES", 10_000)
    monkeypatch.setattr("pyro_idnet.cli.inputs.SMALL", 0)
    monkeypatch.setattr(unmix, "BLOCK_BYTES", 30_000)
    assert apply(tmp_path, *flags) == 0
    np.testing.assert_allclose(abundance(tmp_path), abundance(tmp_path / "whole"), atol=1e-4)


def test_a_cluster_gives_the_same_result(apply, fitted, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    monkeypatch.setattr("pyro_idnet.io.cube.CHUNK_BYTES", 10_000)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        assert apply(tmp_path, "--scheduler", cluster.scheduler_address) == 0
    np.testing.assert_allclose(abundance(tmp_path), abundance(fitted), atol=1e-4)


def test_a_library_names_the_materials_in_every_file(fitted, scene, tmp_path):
    _, *rows = (fitted / "spectra.csv").read_text().splitlines()
    library = tmp_path / "library.csv"
    library.write_text("\n".join(["band,wavelength_nm,<script>,=1+1,soil", *rows]))
    assert idnet("unmix", scene, "--library", library, "-o", tmp_path, *QUICK) == 0
    with rasterio.open(tmp_path / "abundance.tif") as raster:
        assert raster.descriptions == ("<script>", "=1+1", "soil")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and page.count("closest matches") == 3
    assert xr.load_dataset(tmp_path / "result.nc").library.startswith(str(library))
    assert ",'=1+1," in (tmp_path / "spectra.csv").read_text()


@pytest.mark.parametrize("change", ["nothing", "a setting", "the data"])
def test_a_campaign_goes_on_only_if_nothing_changed(scene, fitted, tmp_path, monkeypatch, change):
    for day in ("monday", "tuesday"):
        (tmp_path / day).mkdir()
        for suffix in (".hdr", ".img"):
            shutil.copy(scene.with_suffix(suffix), tmp_path / day)
    command = ["unmix", *sorted(tmp_path.glob("*/scene.hdr")), "-o", tmp_path / "out"]
    fits, writes, write_results = [], [], unmix.write_results

    def fit(net, cubes, verbose, **known):
        fits.append(len(cubes))
        return idn.IDNet.load(fitted / "model.safetensors")

    def write(folder, *args, **options):
        writes.append(folder.name)
        if len(writes) == 2:
            raise KeyboardInterrupt
        return write_results(folder, *args, **options)

    monkeypatch.setattr("pyro_idnet.cli.fitting.fitted", fit)
    monkeypatch.setattr(unmix, "write_results", write)
    assert idnet(*command) == 130
    if change == "the data":
        (tmp_path / "tuesday" / "scene.img").touch()
    assert idnet(*command, "--workers=1", *(["--seed=1"] if change == "a setting" else [])) == 0

    both = ["monday_scene_hdr", "tuesday_scene_hdr"]
    assert (fits, writes[2:]) == (([2], both[1:]) if change == "nothing" else ([2, 2], both))
    left = {path.name for path in (tmp_path / "out").iterdir()}
    assert left == {*both, "model.safetensors", ".idnet-files"}


def test_several_cubes_share_one_fit(scene, tmp_path):
    values = idn.read_cube(scene).values
    np.save(tmp_path / "north.npy", values[:12])
    np.save(tmp_path / "south.npy", values[8:])
    assert idnet("unmix", *tmp_path.glob("*.npy"), "-p", 3, "-o", tmp_path, *QUICK) == 0
    north, south = abundance(tmp_path / "north"), abundance(tmp_path / "south")
    np.testing.assert_allclose(north[8:], south[:4], atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "epoch=3"], "Did you mean epochs?"),
        (["--set", "epochs=many"], "takes a whole number"),
        (["--set", "epochs"], "needs a value"),
        (["--model", "absent.safetensors"], "does not exist"),
        (["--library", "absent.csv"], "does not exist"),
        (["--window", "0:99,0:5"], "doesn't lie in the image"),
        (["-o", __file__], "Can't write to the folder"),
    ],
)
def test_mistakes_get_one_line_before_any_training(
    scene, tmp_path, capsys, monkeypatch, flags, message
):
    monkeypatch.setattr(idn.IDNet, "fit", pytest.fail)
    assert idnet("unmix", scene, "-o", tmp_path, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_model_for_other_bands_is_refused(apply, tmp_path, capsys):
    assert apply(tmp_path, "--drop", "1300-1500,1800-1950") == 1
    assert "scene.hdr: The model was fitted on other bands" in capsys.readouterr().err


def test_two_runs_cannot_share_a_folder(apply, tmp_path, capsys):
    with open_job(tmp_path, [], None), staged(tmp_path) as stage:
        assert apply(tmp_path) == 1
        assert stage.exists()
    assert "Another run" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--window=5", "--drop=wet", "--format=png", "-p0", "--shape=9"])
def test_a_malformed_flag_shows_the_form(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        idnet("unmix", "cube.hdr", "-o", "out", flag)
    assert "give " in capsys.readouterr().err


def test_info_takes_overrides_and_does_not_load_torch(scene):
    script = (
        "import sys; from pyro_idnet.cli import main; main(); assert 'torch' not in sys.modules"
    )
    flags = ["info", scene, "--json", "--drop=390-500", "--drop=2400:2600", "--scale=2"]
    facts = json.loads(subprocess.check_output([sys.executable, "-c", script, *flags]))
    assert (facts["rows"], facts["bands"], facts["valid_pixels"]) == (18, 26, 18 * 16 - 1)
    assert any("(--scale)" in line for line in facts["assumptions"])


def test_a_fit_loads_no_slow_module_that_it_has_no_use_for():
    script = "import sys, pyro_idnet.cli.fitting, pyro_idnet.cli.unmix; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "torch" in loaded
    assert {"scipy.stats", "arviz", "matplotlib", "torch._dynamo"}.isdisjoint(loaded)


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_idnet.cli", "unmix", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--library" in run.stdout and "pyro_idnet" in run.stderr and "torch" not in run.stderr


def test_info_reads_a_library(fitted, capsys):
    assert idnet("info", fitted / "spectra.csv") == 0
    assert ["spectra", "3"] in map(str.split, capsys.readouterr().out.splitlines())


def test_demo_prints_its_errors_and_saves_a_picture(tmp_path, capsys):
    assert idnet("demo", "-o", tmp_path, *QUICK) == 0
    assert "Abundance error" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} >= FILES | {"demo.png"}
