"""netCDF and Zarr as xarray and its loaders write them."""

import json
import re

import files
import h5py
import numpy as np
import products
import pytest
import xarray as xr
from products import MSI_BANDS, MSI_NM, dark_scene

from pyro_idnet.errors import InputError
from pyro_idnet.io import read_cube, to_map_grid
from pyro_idnet.io.region import map_coords

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*specification")

CUBE = dark_scene(MSI_NM)
GRID = map_coords("EPSG:32633", files.TRANSFORM, *CUBE.shape[:2])
COLOURS = ["blue", "green", "red", "rededge1", "rededge2", "rededge3", "nir", "nir08"]
COLOURS += ["swir16", "swir22"]


def by_band(titles, values=CUBE):
    planes = {title: (("y", "x"), values[..., i]) for i, title in enumerate(titles)}
    return xr.Dataset(dict(sorted(planes.items())), GRID)


def saved(data, path, **options):
    if path.suffix == ".zarr":
        data.to_zarr(path, **options)
    else:
        data.to_netcdf(path, **{"engine": "h5netcdf"} | options)
    return path


@pytest.mark.parametrize(
    ("titles", "name", "options"),
    [
        (MSI_BANDS, "a.nc", {}),
        (COLOURS, "a.nc", {"engine": "scipy"}),
        (MSI_BANDS, "a.zarr", {"zarr_format": 2}),
        (COLOURS, "a.zarr", {"zarr_format": 3}),
    ],
)
def test_a_variable_for_each_band(tmp_path, titles, name, options):
    classes = np.full(CUBE.shape[:2], 4, "i2")
    classes[0, 1] = 9
    data = by_band(titles, files.counts(CUBE)).assign(SCL=(("y", "x"), classes))
    data = data.assign(AOT=data.SCL * 2).expand_dims(time=[7])
    cube = read_cube(saved(data, tmp_path / name, **options), lazy=True)
    np.testing.assert_allclose(cube[1:], CUBE[1:], atol=1e-6)
    assert cube.band_name.values.tolist() == titles and cube[0, 1].isnull().all()
    assert cube.rio.transform() == files.TRANSFORM and "AOT" in cube.assumptions
    assert cube.wavelength.values.tolist() == MSI_NM.tolist() and cube.lower_edge[2] == 650


@pytest.mark.parametrize("options", [{}, {"zarr_format": 2}, {"zarr_format": 3}])
def test_each_variable_has_its_own_packing(tmp_path, options):
    data = by_band(MSI_BANDS[:3]).copy(deep=True)
    data.B03[1, 1] = data.B04[2, 2] = np.nan
    data.B02.encoding = {"dtype": "i2", "scale_factor": 1e-5, "_FillValue": -1}
    data.B03.encoding = {"dtype": "u2", "scale_factor": 2e-5, "add_offset": -0.1, "_FillValue": 0}
    data.B04.encoding = {"dtype": "f4", "_FillValue": 7.0}
    cube = read_cube(saved(data, tmp_path / ("a.zarr" if options else "a.nc"), **options))
    assert np.argwhere(cube.isnull().values).tolist() == [[1, 1, 1], [2, 2, 2]]
    np.testing.assert_allclose(cube[3:], CUBE[3:, :, :3], atol=2e-5)


def test_unsigned_values_with_a_valid_range(tmp_path):
    counts = (CUBE * 1e5).round().astype("u2")
    counts[0, :3, 2] = 65_535, 65_000, 5
    assert (counts[1:] > 32_767).any()
    attrs = {"_Unsigned": "true", "scale_factor": 1e-5, "missing_value": np.int16(5)}
    attrs |= {"_FillValue": np.int16(-1), "valid_range": np.array([0, 64_000], "u2").view("i2")}
    data = xr.Dataset({"rho": (("y", "x", "band"), counts.view("i2"))})
    path = saved(data, tmp_path / "a.nc")
    with h5py.File(path, "r+") as file:
        file["rho"].attrs.update(attrs)
    cube = read_cube(path)
    assert np.argwhere(cube.isnull().values).tolist() == [[0, 0, 2], [0, 1, 2], [0, 2, 2]]
    np.testing.assert_allclose(cube[1:], CUBE[1:], atol=1e-5)


def test_a_valid_range_that_outlived_its_packing(tmp_path):
    data = xr.DataArray(CUBE, dims=("y", "x", "band"), attrs={"valid_range": [1, 65_535]})
    np.testing.assert_allclose(read_cube(saved(data, tmp_path / "a.nc")), CUBE, atol=1e-6)


def test_the_advice_on_families_works(tmp_path):
    surface, top = (
        by_band([f"{p}_{nm}" for nm in MSI_NM], CUBE + i) for p, i in [("rhos", 0), ("rhot", 0.1)]
    )
    np.testing.assert_allclose(
        read_cube(saved(surface.assign(top), tmp_path / "a.nc")), CUBE, atol=1e-6
    )
    water = by_band([f"Rrs_{nm}" for nm in MSI_NM], CUBE / 3)
    path = saved(surface.assign(water), tmp_path / "b.nc")
    with pytest.raises(InputError, match="ambiguous") as error:
        read_cube(path)
    cubes = {
        name: read_cube(path, variable=name) for name in re.findall(r"(\w+) \(8", str(error.value))
    }
    np.testing.assert_allclose(cubes["Rrs_"], CUBE / 3, atol=1e-6)
    assert cubes["rhos_"].wavelength.values.tolist() == MSI_NM.tolist()
    with pytest.raises(InputError, match="single band"):
        read_cube(path, variable="rhos_490")
    np.testing.assert_allclose(
        read_cube(path, variable="rhos_490,rhos_665"), CUBE[..., [0, 2]], atol=1e-6
    )


@pytest.mark.parametrize("variable", [None, "red"])
def test_dates_are_never_taken_for_bands(tmp_path, variable):
    data = by_band(COLOURS).expand_dims(time=[1, 2, 3])
    with pytest.raises(InputError, match=r"3 dates.*--date 0"):
        read_cube(saved(data, tmp_path / "a.nc"), variable=variable)
    with pytest.raises(InputError, match="3 dates"):
        read_cube(saved(data.to_dataarray("band"), tmp_path / "b.nc"))
    np.testing.assert_allclose(
        read_cube(saved(data.isel(time=0), tmp_path / "c.nc")), CUBE, atol=1e-6
    )


def test_landsat_by_colour_keeps_its_offset(tmp_path):
    data = by_band(["blue", "green", "red", "nir08"], products.landsat_counts(CUBE))
    data["qa_pixel"] = data.red * 0 + products.CLEAR
    np.testing.assert_allclose(read_cube(saved(data, tmp_path / "a.nc")), CUBE[..., :4], atol=1e-4)


@pytest.mark.parametrize("shift", [0, 15])
def test_stackstacs_corners_and_centres(tmp_path, shift):
    coords = {"x": GRID["x"].values - shift, "y": GRID["y"].values + shift, "band": MSI_BANDS}
    data = xr.DataArray(CUBE, coords | {"epsg": 32633}, ("y", "x", "band"), "stackstac-1")
    data = data.assign_attrs(transform=list(files.TRANSFORM)).isel(x=slice(2, None))
    cube = read_cube(saved(data.transpose("band", ...), tmp_path / "a.nc"))
    assert cube.rio.transform()[:6] == (30, 0, 500_060, 0, -30, 4_000_000)
    assert cube.rio.crs.to_epsg() == 32633 and cube.wavelength[-1] == 2190


def test_flags_that_explain_themselves(tmp_path):
    flags = np.full(CUBE.shape[:2], 2, "i4")
    flags[0, :2] = 2 + 512, 2 + 4
    attrs = {"flag_masks": [2, 4, 512, -(2**31)], "flag_meanings": "LAND NOT_CLOUD CLDICE SPARE"}
    data = {
        "rhos": (("line", "pixel", "band"), CUBE),
        "l2_flags": (("line", "pixel"), flags, attrs),
    }
    data["qual_sst_flag"] = ("line", "pixel"), flags
    cube = read_cube(saved(xr.Dataset(data), tmp_path / "a.nc"))
    assert np.argwhere(cube.isnull().values[..., 0]).tolist() == [[0, 0]]
    assert "not used: qual_sst_flag" in cube.assumptions


def test_a_swath_that_xarray_saved_again(tmp_path):
    original = files.emit(tmp_path / "a.nc", CUBE)
    with xr.open_datatree(original, engine="h5netcdf") as tree:
        data = tree.to_dataset().assign_coords(tree["location"].to_dataset().data_vars).load()
    data = data.assign_coords(downtrack=range(8), crosstrack=range(10))
    cubes = [read_cube(path) for path in (original, saved(data, tmp_path / "b.nc"))]
    assert cubes[1].rio.crs is None
    first, second = (to_map_grid(cube.to_dataset(name="a"), cube).a for cube in cubes)
    np.testing.assert_array_equal(first, second)
    cut = read_cube(saved(data.isel(downtrack=slice(2, None)), tmp_path / "c.nc"))
    assert cut.rio.crs is None and "no map grid" in cut.assumptions
    renamed = data.rename(downtrack="y", crosstrack="x")
    assert read_cube(saved(renamed, tmp_path / "d.nc")).rio.crs is None


@pytest.mark.parametrize(("units", "axis"), [("nm", "wavelength"), ("keV", "energy_kev")])
def test_hyperspys_axes(tmp_path, units, axis):
    cube = read_cube(products.hyperspy(tmp_path / "a.hspy", CUBE, units))
    np.testing.assert_allclose(cube, CUBE, atol=1e-6)
    assert cube[axis].values.tolist() == list(range(400, 500, 10))


def test_a_store_is_never_unpickled(tmp_path):
    path = saved(by_band(COLOURS[:3]), tmp_path / "a.zarr", zarr_format=2)
    stated = json.loads((path / "red/.zarray").read_text())
    (path / "red/.zarray").write_text(json.dumps(stated | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickled"):
        read_cube(path)


def test_bands_that_to_array_stacked(tmp_path):
    values = files.scene()[..., :3]
    bands = {name: (("y", "x"), values[..., i]) for i, name in enumerate(["green", "red", "nir"])}
    xr.Dataset(bands).to_array().to_netcdf(tmp_path / "a.nc")
    cube = read_cube(tmp_path / "a.nc")
    np.testing.assert_allclose(cube, values, atol=1e-6)
    assert cube.wavelength.values.tolist() == [560, 660, 842]


def test_acolites_bands_get_their_sensors_edges(tmp_path):
    values, path = files.scene(), tmp_path / "S2B_MSI_2023_06_01_T33UUU_L2R.nc"
    centres = 492, 665, 833, 864, 2186
    bands = {f"rhos_{nm}": (("y", "x"), values[..., i]) for i, nm in enumerate(centres)}
    xr.Dataset(bands).to_netcdf(path)
    xr.Dataset(bands, attrs={"sensor": "S2B_MSI"}).to_netcdf(tmp_path / "a.nc")
    for each in path, tmp_path / "a.nc":
        assert read_cube(each).lower_edge.values.tolist() == [460, 650, 783, 855, 2093]


def test_an_uncertainty_is_no_rival_of_the_cube(tmp_path):
    values, dims = files.scene(), ("y", "x", "wavelength")
    ocean = {"Rrs": (dims, values, {"units": "sr^-1"}), "Rrs_unc": (dims, values / 9)}
    xr.Dataset(ocean).to_netcdf(tmp_path / "a.nc")
    cube = read_cube(tmp_path / "a.nc")
    np.testing.assert_allclose(cube, values, atol=1e-6)
    assert "radiance" not in cube.assumptions


def test_each_variable_has_its_own_range(tmp_path):
    counts = files.counts(CUBE)
    counts[0, 0, 1], counts[0, 1, 2] = 12_000, 12_000
    data = by_band(MSI_BANDS, counts)
    for i, title in enumerate(MSI_BANDS):
        data[title].attrs["valid_range"] = [-100, 16_000 if i == 2 else 10_000]
    cube = read_cube(saved(data, tmp_path / "a.nc"))
    assert np.argwhere(cube.isnull().values).tolist() == [[0, 0, 1]]
    assert cube.values[0, 1, 2] == pytest.approx(1.2)


def test_bands_on_another_grid_are_named_and_one_is_no_cube(tmp_path):
    data = by_band(MSI_BANDS[:3]).assign(B11=(("y2", "x2"), CUBE[::2, ::2, 0]))
    assert "(--variable): B11." in read_cube(saved(data, tmp_path / "a.nc")).assumptions
    with pytest.raises(InputError, match="single band"):
        read_cube(saved(by_band(["red"]), tmp_path / "b.nc"))


@pytest.mark.parametrize("is_stated", [False, True])
def test_stackstacs_corners_outlive_its_name(tmp_path, is_stated):
    coords = {"x": 600 + 30 * np.arange(10), "y": 900 - 30 * np.arange(8)}
    data = by_band(MSI_BANDS).drop_vars("spatial_ref").assign_coords(coords)
    if is_stated:
        data.attrs = {"crs": "epsg:32633", "transform": [30, 0, 600, 0, -30, 900]}
    cube = read_cube(saved(data if is_stated else data.assign(epsg=32633), tmp_path / "a.nc"))
    assert cube.rio.transform()[:6] == (30, 0, 600, 0, -30, 900)
