"""Scale, fill, bands and units, which are settled alike for every format."""

import tracemalloc

import files
import numpy as np
import pytest
from files import NM, counts, envi, scene
from numpy.testing import assert_allclose

from pyro_idnet.errors import InputError
from pyro_idnet.io import cube as cube_module
from pyro_idnet.io import probe, read_cube

CUBE = scene()
FINE_NM = np.arange(400.0, 2400, 5)


@pytest.fixture
def read(tmp_path):
    def write_and_read(cube, header=None, **options):
        return read_cube(envi(tmp_path / "a.img", cube, "bil", **header or {}), **options)

    return write_and_read


@pytest.mark.parametrize(
    ("factor", "header"),
    [
        (100, {}),
        (10_000, {}),
        (10_000, {"reflectance_scale_factor": 1}),
        (10_000, {"reflectance_scale_factor": 0.0001}),
        (1, {"reflectance_scale_factor": 10_000}),
        (2000, {"reflectance_scale_factor": 2000}),
        (500, {"data_gain_values": [0.002] * 41}),
    ],
)
def test_the_scale_is_found_and_stated(factor, header, read):
    cube = read(CUBE * factor, header)
    assert_allclose(cube, CUBE, atol=1e-6)
    assert "--scale" in cube.assumptions
    assert_allclose(read(CUBE * factor, header, scale=1), CUBE * factor, rtol=1e-6)


def test_a_few_wild_pixels_and_bands_leave_the_scale_alone(read):
    cube = CUBE.copy()
    cube[0, 0] *= 1000
    cube[..., 20:24] *= 500
    assert_allclose(read(cube), cube, rtol=1e-6)


def test_radiance_keeps_its_units(read):
    air = 1 - sum(0.5 * np.exp(-(((FINE_NM - at) / w) ** 2)) for at, w in [(762, 5), (940, 25)])
    radiance = scene(nm=FINE_NM) * air * 30
    for header in {"wavelength": FINE_NM}, {"data_units": "W m-2 sr-1 um-1"}:
        cube = read(radiance, header)
        assert_allclose(cube, radiance, rtol=1e-6)
        assert "radiance" in cube.assumptions


@pytest.mark.parametrize("fill", [0, -0.005, -9999, -1.2300001e34, np.nan, np.inf, 65535])
def test_undeclared_fill_and_dead_bands_together(fill, read):
    cube = CUBE.copy()
    cube[..., 3], cube[..., 7], cube[..., 30], cube[..., 31] = 0, -0.01, np.nan, -32768
    cube[:5] = fill
    found = read(cube)
    assert sorted(set(range(41)) - set(found.band.values)) == [3, 7, 30, 31]
    assert found[:5].isnull().all()
    assert_allclose(found[5:], CUBE[5:, :, found.band], atol=1e-6)


def test_a_fill_or_a_saturated_value_is_missing_from_its_band_alone(read):
    cube = counts(CUBE)
    cube[1, 1, 5], cube[2, 2, 5], cube[3, 3] = 15000, 0, 0

    def blank(**options):
        return np.argwhere(read(cube, **options).isnull().all("band").values).tolist()

    for options in {"header": {"data_ignore_value": 15000}}, {"fill": 15000}, {"saturation": 14000}:
        assert np.argwhere(read(cube, **options)[:3].isnull().values).tolist() == [[1, 1, 5]]
        assert blank(**options) == [[3, 3]]
    with pytest.raises(InputError, match="Every value is at or above the saturation"):
        read(cube + 2, saturation=1)
    assert blank(header={"data_ignore_value": 0}) == [[3, 3]]


def test_water_vapour_bands_go_only_if_they_are_spoilt(read):
    cube, header = scene(nm=FINE_NM), {"wavelength": FINE_NM}
    assert read(cube, header).sizes["band"] == len(FINE_NM)
    wet = ((FINE_NM >= 1340) & (FINE_NM <= 1445)) | ((FINE_NM >= 1790) & (FINE_NM <= 1955))
    cube[..., wet] = np.random.default_rng(0).uniform(0, 1.5, cube[..., wet].shape)
    assert_allclose(read(cube, header).wavelength, FINE_NM[~wet])
    assert read(cube, header, keep_bad_bands=True).sizes["band"] == len(FINE_NM)


@pytest.mark.parametrize(
    ("values", "units"),
    [
        (NM, None),
        (NM / 1e3, None),
        (NM / 1e3, "Unknown"),
        (NM / 1e3, "Nanometers"),
        (NM, "Micrometers"),
        (NM / 1e9, "Meters"),
        (1e7 / NM, "Wavenumber"),
    ],
)
def test_wavelengths_and_widths_come_out_in_nm(values, units, read):
    cube = read(CUBE, {"wavelength": values, "fwhm": values / 100, "wavelength_units": units})
    assert_allclose(cube.wavelength, NM)
    assert_allclose(cube.fwhm, NM / 100)


def test_wavelengths_can_be_overridden(read, tmp_path):
    assert "wavelength" not in read(CUBE, {"wavelength": np.arange(1, 42)}).coords
    assert "wavelength" not in read(CUBE, {"band_names": [f"Band {i}" for i in range(41)]}).coords
    turned = read(CUBE, {"wavelength": NM}, wavelength_units="cm-1")
    assert_allclose(turned.wavelength, 1e7 / NM[::-1])
    assert_allclose(turned.sortby("band"), CUBE, atol=1e-6)
    np.savetxt(tmp_path / "nm.txt", NM)
    assert_allclose(read(CUBE, {"wavelength": [1]}, wavelengths=tmp_path / "nm.txt").wavelength, NM)


def test_drop_mask_and_window(read, tmp_path):
    keep = np.tri(7, 9, dtype="u1")
    np.save(tmp_path / "mask.npy", keep)
    window = (1, 6), (2, 8)
    tiff = files.geotiff(tmp_path / "mask.tif", keep[..., None])
    for mask in keep, keep[1:6, 2:8] > 0, tmp_path / "mask.npy", tiff:
        cube = read(
            CUBE, {"wavelength": NM}, mask=mask, window=window, drop=[(0, 460), (2400, 2300)]
        )
        assert_allclose(cube, np.where(keep[..., None], CUBE, np.nan)[1:6, 2:8, 2:38], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": ((0, 8), (0, 9))}, "7 x 9"),
        ({"window": (0, 1, 2, 3)}, "window"),
        ({"mask": np.ones((3, 3))}, "3 x 3"),
        ({"mask": np.zeros((7, 9))}, "no pixel"),
        ({"drop": [(0, 9000)]}, "No band"),
        ({"drop": [400]}, "pairs"),
        ({"scale": 0}, "--scale"),
        ({"wavelength_units": "feet"}, "units"),
    ],
)
def test_an_override_that_cannot_work_is_refused(options, cause, read):
    with pytest.raises(InputError, match=cause):
        read(CUBE, {"wavelength": NM}, **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_rows_of_data_are_found_in_wide_borders(seed, read, monkeypatch):
    monkeypatch.setattr(probe, "WHOLE_VALUES", 1000)
    row = np.random.default_rng(seed).integers(298)
    cube = np.full((300, 9, 41), -9999, "i2")
    cube[row : row + 2] = counts(CUBE[:2])
    cube[row : row + 2, :, 4] = 0
    found = read(cube)
    assert_allclose(found[row : row + 2], np.delete(CUBE[:2], 4, -1), atol=1e-6)
    assert found.count() == 2 * 9 * 40
    assert np.array_equal(read(cube, window=((299, 300), (0, 9))).band, found.band)


@pytest.mark.parametrize("format", ["envi", "emit"])
def test_a_lazy_cube_is_never_whole_in_memory(format, tmp_path, monkeypatch):
    monkeypatch.setattr(cube_module, "CHUNK_BYTES", 2**19)
    cube = np.tile(scene(20, 500).astype("f4"), (25, 1, 1))
    path = {"envi": envi, "emit": files.emit}[format](tmp_path / "a.dat", cube)
    read_cube(path, lazy=True)[0].mean().compute()  # imports aren't counted
    tracemalloc.start()
    try:
        mean = read_cube(path, lazy=True).mean().compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(mean, cube.mean(), rtol=1e-4)
    assert peak < cube.nbytes / 4
