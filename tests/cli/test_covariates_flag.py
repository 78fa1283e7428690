"""`--covariate`, from rasters, columns and numbers."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from files import envi
from products import table
from quick import BRIEF, scene

import pyro_idnet as idn
from pyro_idnet.cli import covariates, inputs, main
from pyro_idnet.cli.parser import parse

GRID = Affine(30, 0, 365_000, 0, -30, 5_809_000)
CUBE = scene(side=8, bands=12).cube.values
HEIGHT = np.random.default_rng(0).uniform(0, 900, (8, 8)).astype("f4")
PART = """
import pyro, pyro.distributions as dist, pyro_idnet as idn

class Batches(idn.parts.Mixing):
    def forward(self, a, M, batch):
        with idn.group_wide(batch, 2):
            offset = pyro.sample("offset", dist.Normal(a.new_zeros(1), 0.1).to_event(1))
        return a @ M + offset + pyro.sample("glint", dist.Normal(0 * offset, 1e-3).to_event(1))
"""


def tif(name, values, grid=GRID, **options):
    values = np.atleast_3d(values).transpose(2, 0, 1)
    size = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(
        name, "w", dtype=values.dtype, crs="EPSG:32633", transform=grid, **size, **options
    ) as file:
        file.write(values)


def given(*words):
    args = parse(["unmix", *words, "-o", "out"])
    return covariates.attached(args, inputs.read_cubes(args))


def samples(name="samples.csv", offset=0.0):
    rows = [
        [f"s{n}", "old" if n % 2 else "new", 20 + n / 2, *(y + offset * (n % 2))]
        for n, y in enumerate(CUBE.reshape(64, -1))
    ]
    table(name, [["sample", "Batch", "temperature", *range(400, 1600, 100)], *rows])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tif("cube.tif", CUBE)
    return tmp_path


def test_a_raster_keeps_its_stored_values_under_a_window_and_on_another_grid():
    tif("same.tif", np.where(HEIGHT > 800, -1, HEIGHT), nodata=-1)
    (cube,) = given("cube.tif", "--covariate=height=same.tif", "--window=2:6,1:8")
    np.testing.assert_allclose(cube.height, np.where(HEIGHT > 800, np.nan, HEIGHT)[2:6, 1:], 1e-6)

    fine = np.kron(HEIGHT, [[0.5, 1], [1, 1.5]]).astype("f4")
    tif("fine.tif", fine, GRID * Affine.scale(0.5))
    tif("classes.tif", np.array([[1, 9], [4, 2]], "u1"), GRID * Affine.scale(4))
    (cube,) = given("cube.tif", "--covariate=height=fine.tif", "--covariate=kind=classes.tif")
    np.testing.assert_allclose(cube.height, HEIGHT, 1e-5)
    assert (cube.kind == np.kron([[1, 9], [4, 2]], np.ones((4, 4)))).all()


def test_arrays_bands_places_and_numbers(folder):
    np.save("height.npy", HEIGHT)
    envi(folder / "plain.img", CUBE, wavelength=range(400, 1600, 100))
    envi(folder / "sd.img", CUBE / 10)
    flags = "height=height.npy", "sd=sd.hdr", "row", "across=column"
    (cube,) = given(
        "plain.hdr", "--window=3:5,2:7", "--drop=450-550", *(f"--covariate={x}" for x in flags)
    )
    assert (cube.height == HEIGHT[3:5, 2:7]).all()
    np.testing.assert_allclose(cube.sd, cube / 10, 1e-6)
    assert (cube.row[0, 0], cube.across[0, 0], cube.across[0, -1]) == (3, 2, 6)
    cubes = given("cube.tif", "plain.hdr", "--covariate=date=0", "--covariate=date=1")
    assert [np.unique(cube.date).tolist() for cube in cubes] == [[0], [1]]


def test_columns_come_from_the_samples_own_table_or_by_name_from_another(folder, capsys):
    samples(folder / "samples.csv")
    table(folder / "more.csv", [["ph", "id"], *([n / 10, f"s{n}"] for n in range(63, 0, -1))])
    flags = "batch", "heat=temperature", "ph=more.csv"
    (cube,) = given("samples.csv", *(f"--covariate={x}" for x in flags))
    assert cube.batch[:3, 0].values.tolist() == [0, 1, 0] and cube.heat[3, 0] == 21.5
    np.testing.assert_allclose(cube.ph[:, 0], [np.nan, *np.arange(1, 64) / 10], 1e-6)
    printed = capsys.readouterr().out
    assert (
        "0 is 'new', 1 is 'old'" in printed and "Pixels that lack it get no answer: 1." in printed
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("cube.tif --covariate=h=lost.tif", "There is no file lost.tif"),
        ("cube.tif --covariate=h=small.npy", "is 3 . 3 and the image is 8 . 8"),
        ("cube.tif --covariate=h=far.tif", "has no value on the image"),
        ("cube.tif --covariate=h=two.tif", "has 2 bands"),
        ("cube.tif --covariate=h=1 --covariate=h=2", "is given 2 times"),
        ("samples.csv --covariate=depth", "other columns are: sample, Batch, temperature"),
        ("samples.csv --covariate=ph=others.csv", "can't be matched to the samples"),
    ],
)
def test_a_wrong_source_is_named(words, message, folder):
    samples(folder / "samples.csv")
    np.save("small.npy", np.ones((3, 3)))
    tif("far.tif", HEIGHT, GRID * Affine.translation(99, 99))
    tif("two.tif", CUBE[..., :2])
    table(folder / "others.csv", [["id", "ph"], ["x", 1], ["y", 2]])
    with pytest.raises(idn.InputError, match=message):
        given(*words.split())


def test_a_part_gets_its_covariate_in_the_fit_and_after_regrouping(folder, monkeypatch, capsys):
    monkeypatch.setattr("pyro_idnet.results.latents.SUMMARY_DRAWS", 4)
    samples(folder / "samples.csv", offset=0.05)
    (folder / "batches.py").write_text(PART)
    flags = [f"--set={name}={value}" for name, value in BRIEF.items()]
    flags += ["--covariate=batch", "--covariate=temperature", "--site=glint"]
    assert (
        main(["unmix", "samples.csv", "-o", "a", "-p3", "--part=batches.py:Batches", *flags]) == 0
    )
    assert "No part names temperature" in capsys.readouterr().out
    offset = idn.IDNet.load("a/model.safetensors").parts.sites["offset"]().detach()
    assert offset[1] - offset[0] > 0.02
    assert main(["regroup", "a", "-o", "b", "--name=both=1,2"]) == 0
    assert xr.load_dataset("b/result.nc").glint_sd.notnull().all()
