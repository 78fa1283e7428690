"""The command on products, tables and folders, and among the user's own files."""

import csv
import shutil

import files
import numpy as np
import products
import pytest
import rasterio
import torch
from products import OLI_NM, table

import pyro_idnet as idn
from pyro_idnet.cli import main
from pyro_idnet.cli.parser import parse
from pyro_idnet.errors import InputError

QUICK = [f"--set={name}=2" for name in ("epochs", "epoch_steps", "warmup_steps", "final_steps")]
SPECTRA = files.spectra()


def idnet(*words):
    return main([str(word) for word in words])


def names(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A table of mixtures, unmixed with a file for each material."""
    folder = tmp_path_factory.mktemp("samples")
    rng = np.random.default_rng(0)
    truth = rng.dirichlet(np.ones(3), 40)
    mixed = rng.normal(truth @ SPECTRA, 0.001)
    titles = ["=HYPERLINK(1)", "Bödeli", *(f"s{i}" for i in range(38))]
    rows = [["sample", *files.NM], *([t, *row] for t, row in zip(titles, mixed, strict=True))]
    rows[3][5] = ""
    path = table(folder / "samples.csv", rows)
    a, b, c = (
        products.sed(folder / f"{name}.sed", {"Reflect. %": 100 * spectrum})
        for name, spectrum in zip(["@a", "b", "c"], SPECTRA, strict=True)
    )
    assert (
        idnet("unmix", path, "--library", a, b, "--library", c, "-o", folder / "out", *QUICK) == 0
    )
    return path, truth


@pytest.fixture
def model(samples):
    return samples[0].parent / "out" / "model.safetensors"


def test_a_table_of_samples_gives_a_table_of_fractions(samples):
    path, truth = samples
    with open(path.parent / "out" / "fractions.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:5] == ["sample", "'@a", "b", "c", "'@a_sd"]
    assert [row[0] for row in rows[:2]] == ["'=HYPERLINK(1)", "Bödeli"]
    # The third sample lacks a band.
    np.testing.assert_allclose(np.array([r[1:4] for r in rows[2:]], float), truth[2:], atol=0.05)


def test_from_a_landsat_folder_to_a_map(tmp_path):
    rng = np.random.default_rng(0)
    truth, spectra = rng.dirichlet(np.ones(3), (12, 14)), files.spectra(3, OLI_NM)
    counts = products.landsat_counts(rng.normal(truth @ spectra, 0.001))
    folder = products.landsat(tmp_path / "scene", counts)
    rows = [[name, *spectrum[1:]] for name, spectrum in zip("abc", spectra, strict=True)]
    library = table(tmp_path / "a.csv", [["class", *(f"SR_B{i}" for i in range(2, 8))], *rows])
    assert idnet("unmix", folder, "--library", library, "-o", tmp_path, *QUICK) == 0
    with rasterio.open(tmp_path / "abundance.tif") as raster:
        assert raster.transform == files.TRANSFORM
        assert np.abs(raster.read().transpose(1, 2, 0) - truth).mean() < 0.02


@pytest.mark.parametrize(
    ("words", "cubes", "library"),
    [
        ("--library a.csv b.hdr c.hdr", "b.hdr c.hdr", "a.csv"),
        ("--library a.mat b.mat", "b.mat", "a.mat"),
        ("--library a.sed b.sed c.tif", "c.tif", "a.sed b.sed"),
        ("c.tif --library a.sed b.asd", "c.tif", "a.sed b.asd"),
    ],
)
def test_cubes_may_follow_the_library(words, cubes, library):
    args = parse(["unmix", "-o", "out", *words.split()])
    assert [" ".join(map(str, paths)) for paths in (args.cubes, args.library)] == [cubes, library]


def test_a_library_called_spectra_csv_survives(samples, tmp_path, monkeypatch, capsys):
    library = table(tmp_path / "spectra.csv", np.column_stack([files.NM, SPECTRA.T]))
    before = library.read_bytes()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(idn.IDNet, "fit", pytest.fail)
    assert idnet("unmix", samples[0], "--library", "spectra.csv", "-o", ".") == 1
    assert "is an input" in capsys.readouterr().err
    assert library.read_bytes() == before and names(tmp_path) == {"spectra.csv"}


def test_a_saved_model_in_the_output_folder_is_left_as_it_is(samples, model, tmp_path):
    own = tmp_path / model.name
    shutil.copy(model, own)
    written = own.stat().st_mtime_ns
    assert idnet("unmix", samples[0], "--model", own, "-o", tmp_path) == 0
    assert own.stat().st_mtime_ns == written


def test_each_run_clears_the_last_whatever_its_cubes(samples, model, tmp_path):
    out = tmp_path / "out"

    def run(*cubes):
        paths = [shutil.copy(samples[0], tmp_path / f"{cube}.csv") for cube in cubes]
        assert idnet("unmix", *paths, "--model", model, "-o", out) == 0
        return names(out)

    single = run("a")
    assert run("a", "b") == {"a", "b", "model.safetensors"}
    (out / "a" / "notes.txt").write_text("mine")
    assert run("b", "c") == {"a", "b", "c", "model.safetensors"}
    assert run("a") == single | {"a"} and names(out / "a") == {"notes.txt"}


def test_running_out_of_memory_names_a_cure(samples, model, tmp_path, monkeypatch, capsys):
    def greedy(*args, **options):
        return torch.empty(2**58)

    monkeypatch.setattr("pyro_idnet.fitting.pipeline.fit", greedy)
    monkeypatch.setattr("pyro_idnet.results.maps.summarise", greedy)
    with pytest.raises(InputError, match="batch_size"):
        idn.IDNet(3).fit(files.scene())
    with pytest.raises(InputError, match="out of memory"):
        idn.IDNet.load(model).unmix(idn.read_cube(samples[0]))
    assert idnet("unmix", samples[0], "--model", model, "-o", tmp_path) == 1
    assert "out of memory" in capsys.readouterr().err


def test_a_raman_map_with_a_name_that_is_not_utf8(tmp_path):
    shifts = files.NM - 300
    counts = files.scene(8, 8) * 3000
    rows = [["", "", *shifts], *([y, x, *counts[y, x]] for y, x in np.ndindex(8, 8))]
    path = table(tmp_path / "B\udcf6den.txt", rows, "\t")
    (tmp_path / "pure").mkdir()
    for name, spectrum in zip(["L\udcf6ss", "b", "c"], SPECTRA * 3000, strict=True):
        columns = [["Raman shift", "counts"], *zip(shifts, spectrum, strict=True)]
        table(tmp_path / "pure" / f"{name}.csv", columns)
    out = tmp_path / "out"
    assert idnet("unmix", path, "--library", tmp_path / "pure", "-o", out, *QUICK) == 0
    spectra = idn.read_library(out / "spectra.csv")
    assert "Löss" in spectra.spectrum and spectra.max() > 1000
    np.testing.assert_allclose(spectra.raman_shift, shifts)
    assert "Raman shift (cm-1)" in (out / "report.html").read_text("utf-8")
    assert idnet("unmix", path, "-p", 3, "-o", tmp_path / "\udcf6", *QUICK) == 1


def test_gdal_reads_a_name_that_is_not_utf8(tmp_path):
    cube = files.scene()
    path = files.geotiff(tmp_path / "a.tif", cube).rename(tmp_path / "B\udcf6den.tif")
    read = idn.read_cube(path, lazy=True)
    np.testing.assert_allclose(read, cube, atol=1e-6)
    assert read.source.endswith("Böden.tif")
