"""Stacks of dates, as the tools that make them write them."""

import files
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from products import table

import pyro_idnet as idn
from pyro_idnet.io.dates import in_name, layers_by_date

BANDS = ["B02", "B03", "B04", "B08", "B11"]
TIMES = pd.to_datetime(["2021-07-23 10:15", "2021-05-09 10:15", "2021-06-18 10:15"])
COUNTS = np.random.default_rng(0).integers(200, 5000, (3, 5, 12, 16)).astype("u2")
WANTED = COUNTS[[1, 2, 0]].transpose(0, 2, 3, 1) / 1e4
GRID = {"y": 4e6 - 15 - 30 * np.arange(12), "x": 5e5 + 15 + 30 * np.arange(16)}
STACKSTAC = xr.DataArray(
    COUNTS,
    {"time": TIMES, "band": BANDS, "id": ("time", list("abc")), **GRID},
    ("time", "band", "y", "x"),
).rio.write_crs(32633)
ODC = STACKSTAC.drop_vars("id").to_dataset("band")


def assert_whole(stack):
    assert stack.dims == ("time", "y", "x", "band")
    np.testing.assert_array_equal(stack.time.dt.floor("D"), TIMES.sort_values().floor("D"))
    np.testing.assert_allclose(stack, WANTED, rtol=1e-6)


def titled(path, values, titles):
    with rasterio.open(files.geotiff(path, values), "r+") as raster:
        raster.descriptions = titles
    return path


PACKED = {name: {"zlib": True, "chunksizes": (2, 4, 16)} for name in BANDS}
WRITERS = {
    "odc.nc": lambda path: ODC.to_netcdf(path, engine="h5netcdf", encoding=PACKED),
    "classic.nc": lambda path: ODC.astype("i2").to_netcdf(path, engine="scipy"),
    "openeo.nc": lambda path: ODC.rename(time="t").to_netcdf(path, engine="h5netcdf"),
    "last.nc": lambda path: ODC.transpose(..., "time").to_netcdf(path, engine="h5netcdf"),
    "stackstac.nc": lambda path: STACKSTAC.to_netcdf(path, engine="h5netcdf"),
    "odc.zarr": lambda path: ODC.chunk(time=1, y=5).to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_time_axis_is_read_whole_or_one_date_at_a_time(tmp_path, name, monkeypatch):
    WRITERS[name](path := tmp_path / name)
    monkeypatch.setattr("pyro_idnet.io.stack.CHUNK_BYTES", 6000)
    stack = idn.read_stack(path, lazy=True)
    assert_whole(stack)
    assert stack.rio.crs == "EPSG:32633" and stack.band_name[0] == "B02" and stack.chunks[1][1:]
    np.testing.assert_allclose(idn.read_cube(path, date="2021-06"), WANTED[1], rtol=1e-6)
    with pytest.raises(idn.InputError, match=r"3 dates, from 2021-05-09 .* --date .* series"):
        idn.read_cube(path)


def test_each_date_has_its_own_clouds(tmp_path):
    classes = np.full((3, 12, 16), 4, "u1")
    classes[1, :3] = 9
    ODC.assign(SCL=(("time", "y", "x"), classes)).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert idn.read_stack(tmp_path / "a.nc").isnull().sum(["y", "x", "band"]).values.tolist() == [
        240,
        0,
        0,
    ]
    assert idn.io.describe(tmp_path / "a.nc")["dates"][0] == "2021-07-23"
    with pytest.raises(idn.InputError, match=r"3 of the dates .* Give one of 2021-07-23, "):
        idn.read_cube(tmp_path / "a.nc", date="2021")


@pytest.mark.parametrize(
    "form",
    [
        "{0:%Y%m%dT%H%M%S_%Y%m%dT%H%M%S}_T33UUU_{1}",
        "LC08_192023_{0:%Y%m%d}_SR_{1}",
        "{1}_{0:%Y-%m-%d}",
    ],
)
def test_earth_engines_bands_are_sorted_into_dates(tmp_path, form):
    titles = [form.format(time, band) for time in TIMES for band in BANDS]
    path = titled(tmp_path / "a.tif", COUNTS.reshape(15, 12, 16).transpose(1, 2, 0), titles)
    assert_whole(idn.read_stack(path, scale=10_000, keep_bad_bands=True))


def test_numbered_images_and_envi_layers_are_stacks_too(tmp_path):
    values = COUNTS.reshape(15, 12, 16).transpose(1, 2, 0)
    path = titled(tmp_path / "a.tif", values, [f"{i}_{band}" for i in range(3) for band in BANDS])
    with pytest.raises(idn.InputError, match=r"can't be told .* Give all 3"):
        idn.read_stack(path)
    assert_whole(idn.read_stack(path, dates=TIMES))
    titles = [f"{time:%Y%m%d}_{band}" for time in TIMES for band in BANDS]
    files.envi(tmp_path / "b.img", values, band_names=titles)
    assert_whole(idn.read_stack(tmp_path / "b.hdr"))


@pytest.mark.parametrize(
    "titles",
    [
        ["VNIR_1", "VNIR_2", "SWIR_1", "SWIR_2"],
        ["20210509_B2", "20210509_B3", "20210509_B4", "20210509_B8"],
        ["20210509_NDVI", "20210609_NDVI", "20210709_NDVI", "20210809_NDVI"],
        ["1998.5 nm", "2003.5 nm", "2008.5 nm", "2013.5 nm"],
        [""] * 4,
    ],
)
def test_the_titles_of_one_image_are_no_stack(titles):
    assert not layers_by_date(titles)


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("LC08_L2SP_192023_20210509_20210518_02_T1", "2021-05-09"),
        (
            "S2B_MSIL2A_20210509T101559_N0300_R065_T33UUU_20210509T132000.SAFE",
            "2021-05-09T10:15:59",
        ),
        ("HLS.S30.T33UUU.2021129T101559.v2.0", "2021-05-09T10:15:59"),
        ("MOD09GA.A2021129.h18v03.061.2021131033000.hdf", "2021-05-09"),
        ("LC81920232021129LGN00", "2021-05-09"),
        ("PRS_L2D_STD_20200612103245_20200612103249_0001.he5", "2020-06-12T10:32:45"),
        ("ang20170323t202244_rfl.hdr", "2017-03-23T20:22:44"),
        ("field_2021_06.tif", "2021-06-01"),
        ("median_2019.tif", "2019-01-01"),
        ("09-05-2021.tif", "NaT"),
        ("may_2021.tif", "NaT"),
        ("scan_2000nm.hdr", "NaT"),
        ("20211341.tif", "NaT"),
    ],
)
def test_dates_in_names(name, date):
    assert str(in_name(name)) == str(np.datetime64(date, "ns"))


def test_files_are_dated_by_metadata_then_names_and_keep_a_band_that_one_lacks(tmp_path):
    cubes = COUNTS.transpose(0, 2, 3, 1).astype("f4")
    cubes[0, ..., 2] = np.nan
    (tmp_path / "2021-06-18").mkdir()
    files.envi(tmp_path / "copy_20240101.img", cubes[0], acquisition_time="2021-07-23T10:15:00Z")
    paths = [tmp_path / "copy_20240101.hdr", files.geotiff(tmp_path / "a_20210509.tif", cubes[1])]
    paths.append(files.geotiff(tmp_path / "2021-06-18/a.tif", cubes[2]))
    stack = idn.read_stack(paths)
    assert stack[2, ..., 2].isnull().all() and stack.rio.crs == "EPSG:32633"
    assert_whole(stack.fillna(WANTED))
    with pytest.raises(idn.InputError, match="Two images are both of 2021-05-09"):
        idn.read_stack([paths[1], files.geotiff(tmp_path / "b_20210509.tif", cubes[1])])
    with pytest.raises(idn.InputError, match="different grids"):
        idn.read_stack([paths[1], files.geotiff(tmp_path / "b_20210510.tif", cubes[1, :6])])


def test_plots_go_to_their_nearest_images_and_are_never_averaged(tmp_path):
    WRITERS["odc.nc"](tmp_path / "a.nc")
    stack, titles = idn.read_stack(tmp_path / "a.nc"), ["row", "col", "date", "class"]
    visits = [
        [3, 4, "2021-05-01", "soil"],
        [3, 4, "2021-03-20", "grass"],
        [3, 4, "2021-08-01", "grass"],
    ]
    plots = table(tmp_path / "plots.csv", [titles, *visits, [5, 5, "2021-05-02", "grass"]])
    labels = idn.read_labels(plots, stack).sel(endmember="soil")
    assert labels.time.dt.month.values.tolist() == [5, 7]
    assert labels[:, 3, 4].values.tolist() == [1, 0] and labels[1].count() == 1
    one = idn.read_labels(plots, idn.read_cube(tmp_path / "a.nc", date="2021-05-09"))
    assert one.sel(endmember="soil")[3, 4] == 1 and "nearest" in one.assumptions
    for cell, message in ("", "every label a date"), ("05/07/2021", "days can't be told"):
        with pytest.raises(idn.InputError, match=message):
            rows = [[3, 4, cell, "soil"], [5, 5, cell, "grass"]]
            idn.read_labels(table(tmp_path / "b.csv", [titles, *rows]), stack)
