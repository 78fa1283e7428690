"""What a GIS makes of the files, and the record of how they were made."""

import hashlib
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr
from made_up import NORTH_UP, make_cube, make_result, make_swath

from pyro_idnet.output import write_results
from pyro_idnet.output.places import shown_places

NAMES = ["</Description>", "a & b", "Bäume"]


def written(folder, shape=(12, 9), rows=5, **options):
    cube, spectra = make_cube(shape, transform=NORTH_UP)
    result = make_result(cube.chunk(y=rows), spectra, NAMES)
    write_results(folder, result, cube.chunk(y=rows), **options)
    return result.compute()


@pytest.mark.parametrize("rows", [7, 40])
def test_blocks_of_any_height_fill_the_tiles_of_every_file(tmp_path, monkeypatch, rows):
    monkeypatch.setattr("pyro_idnet.output.strips.TILE", 16)
    result = written(tmp_path, (37, 35), rows)
    stored = xr.load_dataset(tmp_path / "result.nc").transpose("y", "x", ...)
    for name in "abundance", "abundance_lower", "abundance_upper":
        np.testing.assert_array_equal(stored[name], result[name].astype("f4"))
        with rasterio.open(tmp_path / f"{name}.tif") as raster:
            assert set(raster.block_shapes) == {(16, 16)}
            np.testing.assert_array_equal(raster.read().transpose(1, 2, 0), stored[name])
    with rasterio.open(tmp_path / "quality.tif") as raster:
        assert raster.descriptions == ("unexplained", "rmse", "nonlinearity")
        np.testing.assert_array_equal(raster.read(2), stored.rmse)


def test_a_large_results_fractions_are_rounded_to_under_a_ten_thousandth(tmp_path, monkeypatch):
    monkeypatch.setattr("pyro_idnet.output.netcdf.MAX_EXACT_VALUES", 0)
    result = written(tmp_path, (60, 60))
    stored = xr.load_dataset(tmp_path / "result.nc").transpose("y", "x", ...)
    assert 1e-5 < abs(stored.abundance - result.abundance).max() < 1e-4
    np.testing.assert_allclose(stored.abundance_sd, result.abundance_sd, rtol=3e-4)
    assert stored.abundance_sd[0, -1].isnull().all()


def test_a_cloud_optimised_map_has_overviews_names_and_the_same_values(tmp_path):
    result = written(tmp_path, (4, 600), formats=["cog"])
    with rasterio.open(tmp_path / "abundance.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.overviews(1)
        assert list(raster.descriptions) == NAMES and raster.transform == NORTH_UP
        np.testing.assert_array_equal(raster.read(3), result.abundance[..., 2].astype("f4"))
    assert not list(tmp_path.glob("*.plain"))


def test_gdal_names_the_bands_of_result_nc_and_what_a_gis_adds_stops_no_run(tmp_path):
    written(tmp_path)
    with rasterio.open(f'NETCDF:"{tmp_path / "result.nc"}":abundance_sd') as raster:
        assert list(raster.descriptions) == NAMES
        raster.stats()  # which GDAL keeps in the sidecar
    ramp = ElementTree.parse(tmp_path / "abundance.qml").findall(".//item")
    assert [ramp[0].get("label"), ramp[-1].get("label")] == ["0%", "100%"]
    (tmp_path / "abundance.qml").write_text("the user's own style")
    written(tmp_path)
    assert (tmp_path / "abundance.qml").read_text() == "the user's own style"


def test_the_record_has_each_inputs_checksum_and_the_changed_settings(tmp_path):
    files = [tmp_path / name for name in ("a.hdr", "a.img", "b.csv", "b.png", "product/band.tif")]
    for number, file in enumerate(files):
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(bytes(1000 * number))
    written(tmp_path / "out", inputs=[files[0], files[2], files[4].parent])
    result = xr.load_dataset(tmp_path / "out/result.nc")
    sums = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    folder = hashlib.sha256(f"{sums[4]}  band.tif\n".encode()).hexdigest()
    lines = [f"{digest}  {file}" for digest, file in zip(sums[:3], files, strict=False)]
    assert result.inputs.splitlines() == [*lines, f"{folder}  {files[4].parent}/"]
    assert result.changed_settings == "epochs=4" and np.datetime64(result.date_created[:-1])
    assert (
        "with epochs=4" in result.methods and "not checked against ground truth" in result.methods
    )


def test_a_record_of_very_many_files_is_kept_whole(tmp_path):
    files = [tmp_path / f"{'spectrum' * 10}{number}.txt" for number in range(600)]
    for file in files:
        file.touch()
    written(tmp_path / "out", inputs=files)
    assert len(xr.load_dataset(tmp_path / "out/result.nc").inputs.splitlines()) == 600


def test_a_swaths_plots_and_regions_are_shown_where_the_map_shows_their_pixels(tmp_path):
    cube, _, table = make_swath(tmp_path / "emit.nc")
    row, column = table[5, 6] - 1
    places = {
        "label_y_index": ("label", [row, np.nan]),
        "label_x_index": ("label", [column, np.nan]),
    }
    zones = xr.DataArray(np.indices((12, 9))[0], attrs={"names": {3: "a"}})
    found = shown_places(xr.Dataset(places, attrs={"columns": 14, "step": 1}), cube, zones)
    assert (table[tuple(found.plots[0].astype(int))] == table[5, 6]).all()
    assert np.isnan(found.plots[1]).all()
    np.testing.assert_array_equal(found.regions == 0, (table[..., 0] == 4).ravel())
