import gzip
import pickle

import files
import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from files import NM, TRANSFORM, counts, envi, geotiff, scene
from numpy.testing import assert_allclose
from scipy.io import savemat

from pyro_idnet.errors import InputError
from pyro_idnet.io import cube as cube_module
from pyro_idnet.io import describe, read_cube
from pyro_idnet.io.formats import gdal

CUBE = scene()


def saved(save, path, *args, **kwargs):
    save(path, *args, **kwargs)
    return path


def netcdf(path, dims=("y", "x", "wavelength"), engine="h5netcdf", time=False, **encoding):
    import rioxarray  # noqa: F401

    y, x = 4e6 - 15 - 30 * np.arange(7), 5e5 + 15 + 30 * np.arange(9)
    coords = {"y": y, "x": x, "wavelength": ("wavelength", NM / 1000, {"units": "um"})}
    cube = xr.DataArray(CUBE, coords, ("y", "x", "wavelength")).transpose(*dims)
    cube = cube.expand_dims("time") if time else cube
    data = xr.Dataset({"rho": cube, "rho_uncertainty": cube / 9}).rio.write_crs(32633)
    data["rho"].encoding.update(encoding)
    return saved(data.to_netcdf, path, engine=engine)


def gdal_netcdf(folder):
    tags = [{"wavelength": nm} for nm in NM]
    rasterio.shutil.copy(geotiff(folder / "a.tif", CUBE, tags), folder / "a.nc", driver="netCDF")
    return folder / "a.nc"


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["group/cube"], file["group/wvl"] = CUBE.transpose(2, 0, 1), NM
    return path


def zipped_envi(path):
    header = envi(path, CUBE, wavelength=NM, file_compression=1)
    path.write_bytes(gzip.compress(path.read_bytes()))
    return header


def tiff_with_header(folder):
    header = envi(folder / "a.tif", counts(CUBE), wavelength=NM / 1000, file_type="TIFF")
    geotiff(folder / "b.tif", counts(CUBE)).replace(folder / "a.tif")
    return header


MAPPED = {
    "envi": lambda d: envi(d / "a.img", CUBE, wavelength=NM, map_info=[files.MAP_INFO]),
    "geotiff": lambda d: geotiff(d / "a.tif", counts(CUBE), [{"wavelength": nm} for nm in NM]),
    "geotiff, tiled, band names": lambda d: geotiff(
        d / "a.tif", CUBE, descriptions=[f"b ({nm} nm)" for nm in NM], tiled=True, compress="lzw"
    ),
    "geotiff, imagery tags": lambda d: geotiff(
        d / "a.tif", CUBE, [{"ns": "IMAGERY", "CENTRAL_WAVELENGTH_UM": nm / 1e3} for nm in NM]
    ),
    "geotiff by its header": tiff_with_header,
    "enmap": lambda d: files.enmap(d, counts(CUBE)),
    "enmap folder": lambda d: files.enmap(d, counts(CUBE)).parent,
    "neon": lambda d: files.neon(d / "a.h5", counts(CUBE)),
    "prisma": lambda d: files.prisma(d / "a.he5", CUBE),
    "netcdf": lambda d: netcdf(d / "a.nc"),
    "netcdf, turned": lambda d: netcdf(d / "a.nc", ("wavelength", "x", "y"), time=True),
    "netcdf, packed": lambda d: netcdf(
        d / "a.nc", dtype="i2", scale_factor=1e-4, add_offset=0.2, _FillValue=-30000
    ),
    "netcdf, classic": lambda d: netcdf(d / "a.nc", engine="scipy"),
    "netcdf from gdal": gdal_netcdf,
}
UNMAPPED = {
    "envi, zipped": lambda d: zipped_envi(d / "a.img"),
    "envi, percent, band names": lambda d: envi(d / "a", CUBE * 100, band_names=NM),
    "emit": lambda d: files.emit(d / "a.nc", CUBE),
    "hdf5": lambda d: plain_hdf5(d / "a.h5"),
    "matlab": lambda d: saved(savemat, d / "a.mat", {"im": CUBE, "wl": NM, "rgb": CUBE[..., :3]}),
    "matlab struct": lambda d: saved(savemat, d / "a.mat", {"s": {"data": CUBE, "lambda": NM}}),
    "matlab 7.3": lambda d: files.matlab_73(d / "a.mat", im=CUBE, wl=NM, note="text"),
    "npz": lambda d: saved(np.savez, d / "a.npz", cube=CUBE, wavelength=NM),
    "npz, compressed": lambda d: saved(np.savez_compressed, d / "a.npz", a=CUBE, wavelength=NM),
    "npz, fortran": lambda d: saved(np.savez, d / "a.npz", a=np.asfortranarray(CUBE), wl=NM),
}


@pytest.mark.parametrize("format", MAPPED | UNMAPPED)
def test_every_format_gives_the_same_cube_eagerly_and_lazily(format, tmp_path, monkeypatch):
    monkeypatch.setattr(cube_module, "CHUNK_BYTES", 3000)
    path = (MAPPED | UNMAPPED)[format](tmp_path)
    cube = read_cube(path)
    assert (cube.dims, cube.dtype) == (("y", "x", "band"), np.float32)
    assert_allclose(cube, CUBE, atol=1e-5)
    assert_allclose(cube.wavelength, NM)
    if format in MAPPED:
        assert cube.rio.crs.to_epsg() == 32633
        assert cube.rio.transform().almost_equals(TRANSFORM)
    lazy = pickle.loads(pickle.dumps(read_cube(path, lazy=True)))
    assert [len(sizes) > 1 for sizes in lazy.chunks] == [True, False, False]
    xr.testing.assert_identical(lazy.compute(), cube)
    xr.testing.assert_equal(
        read_cube(path, window=((1, 6), (2, 5))).drop_vars("spatial_ref", errors="ignore"),
        cube[1:6, 2:5].drop_vars("spatial_ref", errors="ignore"),
    )
    assert describe(path)["valid_pixels"] == 63


@pytest.mark.parametrize("format", [name for name in MAPPED | UNMAPPED if "folder" not in name])
def test_a_truncated_file_is_named_as_such(format, tmp_path):
    path = (MAPPED | UNMAPPED)[format](tmp_path)
    data = max(
        tmp_path.iterdir(), key=lambda f: (f == path and f.suffix != ".hdr", f.stat().st_size)
    )
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        read_cube(path)


def test_a_download_that_left_zeros_is_named_as_damaged(tmp_path):
    path = files.emit(tmp_path / "a.nc", CUBE)
    path.write_bytes(path.read_bytes()[:1500].ljust(path.stat().st_size, b"\0"))
    with pytest.raises(InputError, match="damaged"):
        read_cube(path)


@pytest.mark.parametrize("order", ["C", "F"])
def test_plain_reflectance_comes_through_untouched(order, tmp_path):
    cube = (scene(30, 20) - 0.12).astype("f4", order=order)
    assert cube.min() < 0
    assert np.array_equal(read_cube(saved(np.save, tmp_path / "a.npy", cube)), cube)


def test_bands_first_is_seen_in_a_bare_array_and_can_be_stated(tmp_path):
    rng = np.random.default_rng(0)
    cube = rng.dirichlet([1, 1, 1], (30, 35)) @ files.spectra() + rng.normal(0, 0.003, (30, 35, 41))
    path = saved(np.save, tmp_path / "a.npy", cube.transpose(2, 0, 1))
    assert_allclose(read_cube(path), cube, atol=1e-6)
    assert read_cube(path, axes="y,x,band").shape == (41, 30, 35)
    stripes = rng.uniform(size=(35, 41)) * files.spectra(1) + rng.normal(0, 0.003, (30, 35, 41))
    assert read_cube(saved(np.save, path, stripes)).shape == (30, 35, 41)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_pixel_order_of_an_oblong_matrix_is_found_from_its_neighbours(order, tmp_path):
    cube = scene(12, 20)
    content = {"V": cube.reshape(-1, 41, order=order).T, "nRow": 12, "nCol": 20}
    assert_allclose(read_cube(saved(savemat, tmp_path / "a.mat", content)), cube, atol=1e-6)


@pytest.mark.parametrize(
    ("beside", "order"),
    [
        ({"nRow": 10, "nCol": 10}, "F"),
        ({}, "F"),
        ({"S_GT": np.ones((10, 10, 3)), "GT": files.spectra()}, "F"),
        ({"H": 10, "W": 10, "E": files.spectra().T, "D": files.spectra(300).T}, "C"),  # HySUPP
    ],
)
def test_a_square_matrix_follows_its_convention_and_says_so(beside, order, tmp_path):
    cube = scene(10, 10)
    path = saved(savemat, tmp_path / "a.mat", {"Y": cube.reshape(-1, 41, order=order).T, **beside})
    assert_allclose(read_cube(path), cube, atol=1e-6)
    assert "transposed" in read_cube(path).assumptions
    turned = read_cube(path, pixel_order="row" if order == "F" else "column")
    assert_allclose(turned, cube.transpose(1, 0, 2), atol=1e-6)


@pytest.mark.parametrize("name", ["Yim", "image"])
def test_a_cube_saved_twice_is_not_ambiguous(name, tmp_path):
    content = {"Y": CUBE.reshape(-1, 41).T, name: CUBE, "M0": files.spectra().T}
    assert_allclose(read_cube(saved(savemat, tmp_path / "a.mat", content)), CUBE, atol=1e-6)


def test_two_cubes_are_ambiguous_until_one_is_named(tmp_path):
    path = saved(savemat, tmp_path / "a.mat", {"before": CUBE, "after": CUBE[:3, :3] / 2})
    with pytest.raises(InputError, match=r"ambiguous.*before.*after.*--variable"):
        read_cube(path)
    assert read_cube(path, variable="after").shape == (3, 3, 41)
    with pytest.raises(InputError, match="before"):
        read_cube(path, variable="during")


def test_a_list_of_pixels_takes_a_shape(tmp_path):
    path = saved(np.save, tmp_path / "a.npy", CUBE.reshape(-1, 41))
    assert read_cube(path).shape == (63, 1, 41)
    assert_allclose(read_cube(path, shape=(7, 9), pixel_order="row"), CUBE, atol=1e-6)


def test_tiles_read_one_by_one_make_the_same_cube(tmp_path, monkeypatch):
    monkeypatch.setattr(gdal, "MAX_CACHED_VALUES", 1)
    cube = scene(20, 40)
    path = geotiff(tmp_path / "a.tif", cube, tiled=True, blockxsize=16, blockysize=16)
    assert_allclose(read_cube(path), cube, atol=1e-6)


def test_a_tiff_with_a_page_for_each_band(tmp_path):
    for band in range(41):
        geotiff(tmp_path / "a.tif", CUBE[..., [band]], append_subdataset=band > 0)
    assert_allclose(read_cube(tmp_path / "a.tif"), CUBE, atol=1e-6)


def test_a_stated_full_scale_is_used(tmp_path):
    path = saved(savemat, tmp_path / "a.mat", {"Y": CUBE * 5000, "maxValue": 5000})
    assert_allclose(read_cube(path), CUBE, atol=1e-6)


def test_a_geotiffs_own_mask_is_no_data(tmp_path):
    with rasterio.open(geotiff(tmp_path / "a.tif", counts(CUBE)), "r+") as file:
        file.write_mask(np.eye(7, 9) == 0)
    assert np.array_equal(read_cube(tmp_path / "a.tif")[..., 0].isnull(), np.eye(7, 9))


@pytest.mark.parametrize("marked", [0, 1])
def test_a_mask_in_the_file_counts_only_if_it_marks_filler(marked, tmp_path):
    cube, mask = CUBE.copy(), np.full((7, 9), 1 - marked)
    mask[:2] = marked
    assert read_cube(files.matlab_73(tmp_path / "a.mat", a=cube, mask=mask)).notnull().all()
    cube[:2] = cube.mean((0, 1))
    found = read_cube(files.matlab_73(tmp_path / "a.mat", a=cube, mask=mask))
    assert np.array_equal(found[..., 0].isnull(), mask == marked)


def test_an_absurd_size_is_refused_before_any_reading(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", (10**6, 10**6, 200), "f4", chunks=(8, 8, 8))
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 10**9, 200)}
        np.lib.format.write_array_header_1_0(file, header)
    envi(tmp_path / "a.img", CUBE, lines=10**12, samples=10**12)
    for name in "a.h5", "a.npy", "a.hdr":
        with pytest.raises(InputError, match="size"):
            read_cube(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.img", bytes(range(256)) * 4, "a.hdr"),
        ("a.npy", b"", "empty"),
        ("a.mat", b"not a MATLAB file at all" * 20, "damaged"),
        ("a.hdr", b"ENVI\nsamples = 3\n", "No data file"),
        ("a.csv", b"nm,soil\n", "no table"),
    ],
)
def test_what_is_no_cube_gets_a_message(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_cube(tmp_path / name)


def test_a_missing_file_and_a_pickle_get_a_message(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_cube(tmp_path / "a.npy")
    with pytest.raises(InputError, match="pickled"):
        read_cube(saved(np.save, tmp_path / "a.npy", np.array([{}])))
