import files
import numpy as np
import pytest
import xarray as xr
from files import NM, spectra
from numpy.testing import assert_allclose

from pyro_idnet.errors import InputError
from pyro_idnet.io import match_library, read_cube, read_library

FINE = np.arange(350.0, 2501)


def library(values, nm):
    coords = {"spectrum": list("abc")[: len(values)], "wavelength": ("band", nm)}
    return xr.DataArray(values, coords, ("spectrum", "band"))


def sensor(nm, fwhm=None):
    widths = {} if fwhm is None else {"fwhm": ("band", np.full(len(nm), fwhm))}
    return xr.DataArray(np.zeros(len(nm)), {"wavelength": ("band", nm), **widths}, "band")


@pytest.mark.parametrize("fwhm", [6, 10, 40])
def test_a_gaussian_dip_widens_as_the_convolution_says(fwhm):
    nm = np.arange(900.3, 1100, 7)
    dip = 0.5 - 0.3 * np.exp(-((FINE - 1000) ** 2) / (2 * 8**2))
    variance = 8**2 + (fwhm / 2.3548) ** 2
    expected = 0.5 - 0.3 * 8 / np.sqrt(variance) * np.exp(-((nm - 1000) ** 2) / (2 * variance))
    assert_allclose(match_library(library([dip], FINE), sensor(nm, fwhm))[0], expected, atol=3e-4)


def test_without_fwhm_spectra_are_interpolated_in_any_order():
    order, nm = np.random.default_rng(0).permutation(41), np.linspace(410, 2390, 77)
    matched = match_library(library(spectra()[:, order], NM[order]), sensor(nm))
    assert_allclose(matched, [np.interp(nm, NM, row) for row in spectra()], atol=1e-6)


def test_the_sensors_own_bands_are_left_as_they_are():
    nm = np.r_[400:700:10, 683:900:10].astype(float)  # two detectors that overlap
    values = np.random.default_rng(0).uniform(size=(3, len(nm)))
    assert_allclose(match_library(library(values, nm + 0.01), sensor(nm, 14)), values, atol=1e-6)


def test_nothing_is_made_up_in_gaps_or_past_the_ends():
    nm = FINE[(FINE <= 2200) & ((FINE < 1320) | (FINE > 1480))]
    values = spectra(2, nm)
    values[1, nm < 520] = np.nan
    missing = match_library(library(values, nm), sensor(NM, 10)).isnull().values
    assert NM[missing[0]].tolist() == [1350, 1400, 1450, 2250, 2300, 2350, 2400]
    assert NM[missing[1] & ~missing[0]].tolist() == [400, 450, 500]


def test_too_little_overlap_names_both_ranges():
    with pytest.raises(InputError, match=r"8000 to 10000 nm.*400 to 2400 nm.*overlap"):
        match_library(library(spectra(), NM + 7600), sensor(NM))


def test_without_wavelengths_bands_go_by_number_or_count(tmp_path):
    good = np.arange(41) % 7 > 0
    cube = read_cube(files.envi(tmp_path / "a.img", files.scene(), bbl=good * 1))
    expected = spectra()[:, good]
    np.save(tmp_path / "all.npy", spectra())
    np.save(tmp_path / "good.npy", expected)
    np.save(tmp_path / "other.npy", spectra()[:, :38])
    table = np.column_stack([np.arange(41), spectra().T])[np.arange(41) != 7]
    np.savetxt(tmp_path / "own.csv", table, delimiter=",", header="band,a,b,c", comments="")
    for name in "all.npy", "good.npy", "own.csv":
        matched = match_library(read_library(tmp_path / name), cube)
        assert_allclose(matched, expected, atol=1e-6)
        assert matched.band.equals(cube.band)
    with pytest.raises(InputError, match="38 bands and the cube has 41"):
        match_library(read_library(tmp_path / "other.npy"), cube)
