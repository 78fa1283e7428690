import csv
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from made_up import NORTH_UP, ROTATED, make_cube, make_result, make_swath
from scipy.io import loadmat

from pyro_idnet.errors import InputError
from pyro_idnet.io import read_library
from pyro_idnet.output import write_results
from pyro_idnet.output.workers import local_workers

AWKWARD = ["=1+1", "<script>alert(1)</script>", "Kaolinite, {wxl}\nbands = 9", "-é", "@x"]


def written(folder, cube, spectra, names=None, full=False, **options):
    result = make_result(cube, spectra, names, full)
    write_results(folder, result, cube, **options)
    return result.compute()


def open_raster(path):
    with warnings.catch_warnings(action="ignore"):
        return rasterio.open(path)


@pytest.mark.parametrize("rows", [None, 1, 5])
@pytest.mark.parametrize("transform", [None, NORTH_UP])
def test_netcdf_holds_the_result_whatever_the_chunks(tmp_path, rows, transform):
    cube, spectra = make_cube(transform=transform)
    result = written(tmp_path, cube.chunk(y=rows) if rows else cube, spectra, full=True)
    stored = xr.load_dataset(tmp_path / "result.nc")
    assert set(stored) == set(result)
    for name, array in result.items():
        xr.testing.assert_allclose(stored[name].transpose(*array.dims), array, atol=1e-6)
    assert result.attrs.items() <= stored.attrs.items()


@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED])
@pytest.mark.parametrize("shape", [(12, 9), (1, 9), (9, 1)])
def test_gdal_places_every_map(tmp_path, transform, shape):
    cube, spectra = make_cube(shape, transform=transform)
    result = written(tmp_path, cube.chunk(y=5), spectra, formats=["envi"])
    for name in ("abundance", "abundance_sd"):
        netcdf = f'NETCDF:"{tmp_path / "result.nc"}":{name}'
        for path in (tmp_path / f"{name}.tif", tmp_path / f"{name}.img", netcdf):
            with rasterio.open(path) as raster:
                assert raster.crs.to_epsg() == 32633
                assert raster.transform.almost_equals(transform, 1e-6), path
                assert np.isnan(raster.nodata)
                np.testing.assert_allclose(
                    raster.read().transpose(1, 2, 0), result[name], atol=1e-6
                )


def test_a_grid_without_a_crs_is_kept(tmp_path):
    written(tmp_path, *make_cube(transform=NORTH_UP, crs=None))
    for path in (tmp_path / "abundance.tif", f'NETCDF:"{tmp_path / "result.nc"}":abundance'):
        with rasterio.open(path) as raster:
            assert not raster.crs and raster.transform == NORTH_UP


def test_rasters_record_names_and_origin(tmp_path):
    written(tmp_path, *make_cube(materials=5), AWKWARD, formats=["envi"])
    with open_raster(tmp_path / "abundance.tif") as tiff:
        assert list(tiff.descriptions) == AWKWARD
        assert (tiff.tags()["seed"], tiff.tags()["source"]) == ("7", "/data/scene.hdr")
    with open_raster(tmp_path / "abundance.img") as envi:
        assert envi.count == 5
        assert envi.descriptions[2] == "Kaolinite; (wxl) bands - 9"
    header = (tmp_path / "abundance.hdr").read_text(encoding="utf-8")
    assert "seed: 7" in header and "partial" not in header


def test_gdal_reads_a_long_list_of_band_names(tmp_path):
    names = [f"{number} " + "long " * 80 + "name" for number in range(40)]
    written(tmp_path, *make_cube(materials=40, bands=50), names, formats=["envi"])
    with open_raster(tmp_path / "abundance.img") as envi:
        assert list(envi.descriptions) == names


def test_names_stay_text_in_the_csv_and_read_back(tmp_path):
    cube, spectra = make_cube(materials=5)
    written(tmp_path, cube, spectra, AWKWARD)
    with open(tmp_path / "spectra.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["band", "wavelength_nm", "'=1+1", *AWKWARD[1:3], "'-é", "'@x"]
    np.testing.assert_array_equal(np.float32(rows).T, [cube.band, cube.wavelength, *spectra])
    library = read_library(tmp_path / "spectra.csv")
    assert list(library.spectrum.values[:2]) == AWKWARD[:2]
    np.testing.assert_array_equal(library, spectra)


def test_csv_has_no_wavelengths_when_the_cube_has_none(tmp_path):
    cube, spectra = make_cube()
    written(tmp_path, cube.drop_vars("wavelength"), spectra)
    assert (tmp_path / "spectra.csv").read_text().startswith("band,material 1,")


def test_mat_has_the_authors_variables_in_matlab_order(tmp_path):
    result = written(tmp_path, *make_cube(), full=True, formats=["mat"])
    mat = loadmat(tmp_path / "result.mat", squeeze_me=True)
    grid = int(mat["nRow"]), int(mat["nCol"])
    for theirs, ours in {
        "A_est": result.abundance.transpose("endmember", "y", "x"),
        "Mn_est": result.pixel_spectra.transpose("band", "endmember", "y", "x"),
        "Y_rec": result.reconstruction.transpose("band", "y", "x"),
        "a_nlin_deg": result.nonlinearity,
    }.items():
        maps = mat[theirs].reshape(*mat[theirs].shape[:-1], *grid, order="F")
        np.testing.assert_array_equal(maps, ours)
    assert list(mat["names"]) == list(result.endmember.values)
    assert mat["seed"] == 7


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="envi, mat"):
        written(tmp_path, *make_cube(), formats=["png"])


def test_each_chunk_is_read_once_and_few_are_read_ahead(tmp_path):

    cube, spectra = make_cube((40, 5))
    reads, ahead = [], []
    counted = cube.chunk(y=2).data.map_blocks(lambda b: reads.append(1) or b, meta=cube.values)
    with local_workers(2) as workers:
        written_rows = lambda _: ahead.append(len(reads) - len(ahead))  # noqa: E731
        lazy = cube.copy(data=counted)
        result = make_result(lazy, spectra, full=True)
        write_results(tmp_path, result, lazy, workers=workers, on_pixels=written_rows)
    assert len(reads) == 20
    assert max(ahead) <= 3


@pytest.mark.parametrize("lazy", [False, True])
def test_an_emit_swath_is_written_on_its_map_grid(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr("pyro_idnet.output.swath.BLOCK_BYTES", 20_000)
    cube, spectra, table = make_swath(tmp_path / "emit.nc")
    result = written(tmp_path, cube.chunk(y=5) if lazy else cube, spectra, full=True)

    stored = xr.load_dataset(tmp_path / "result.nc").transpose("y", "x", ...)
    for name in ("abundance", "pixel_spectra", "rmse"):
        expected = result[name].values[table[..., 0] - 1, table[..., 1] - 1]
        expected[:2] = np.nan
        np.testing.assert_array_equal(stored[name], expected)
    with rasterio.open(tmp_path / "abundance.tif") as raster:
        assert (raster.shape, raster.transform) == ((15, 14), NORTH_UP)
    assert not any(path.is_dir() for path in tmp_path.iterdir())
