"""ENVI files, and the faults that users of other tools have reported with them."""

import files
import pytest
import rasterio
from files import NM, counts, envi, envi_library, scene, spectra
from numpy.testing import assert_allclose

from pyro_idnet.errors import InputError
from pyro_idnet.io import describe, read_cube, read_library

CUBE = scene()


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byte_order", "<>")
def test_any_interleave_type_and_byte_order(interleave, byte_order, tmp_path):
    for kind in set(files.ENVI_TYPES) - {"u1"}:
        header = envi(
            tmp_path / "a.img", counts(CUBE, byte_order + kind), interleave, header_offset=7
        )
        assert_allclose(read_cube(header), CUBE, atol=1e-6)


@pytest.mark.parametrize(
    "respell",
    [
        str.upper,
        str.title,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.replace(" = ", "\t=\t"),
        lambda text: text.replace("= {", "=\n{"),
        lambda text: text.replace(
            "ENVI\n", "ENVI\n; lines = 1\nsensor type =\nfps = 1\nfps = 2\nfwhm = {}\n\n"
        ),
        lambda text: text.replace("ENVI\n", "ENVI\ndescription = {é\nbands = 2\n}\n"),
        lambda text: text.replace("ENVI\n", "ENVI\ndescription = {a {b}\nbands = 2\n}\n"),
    ],
)
def test_a_header_may_be_spelt_in_many_ways(respell, tmp_path):
    header = envi(tmp_path / "a.img", CUBE, "bil", wavelength=NM)
    header.write_bytes(respell(header.read_text()).encode())
    cube = read_cube(header)
    assert_allclose(cube, CUBE, atol=1e-6)
    assert_allclose(cube.wavelength, NM)


def test_no_byte_order_is_little_endian_with_a_note(tmp_path):
    cube = read_cube(envi(tmp_path / "a.img", CUBE, byte_order=None))
    assert_allclose(cube, CUBE, atol=1e-6)
    assert "little-endian" in cube.assumptions


def test_a_bad_band_list_of_floats(tmp_path):
    header = envi(tmp_path / "a.img", CUBE, bbl=[0.0, 0.0] + [1.0] * 39)
    assert read_cube(header).band.values.tolist() == list(range(2, 41))
    assert read_cube(header, keep_bad_bands=True).sizes["band"] == 41


@pytest.mark.parametrize(
    ("data", "header"),
    [("a", "a.hdr"), ("a.img", "a.img.hdr"), ("a.DAT", "a.HDR"), ("a.v2.rfl", "a.v2.hdr")],
)
def test_either_file_may_be_named(data, header, tmp_path):
    envi(tmp_path / data, CUBE).rename(tmp_path / header)
    (tmp_path / "a.png").touch()
    for name in data, header:
        assert_allclose(read_cube(tmp_path / name), CUBE, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"lines": 8}, r"holds 20664 bytes.*describes 23616.*truncated"),
        ({"bands": 40}, "too long"),
        ({"data_type": 4}, "too long"),
        ({"data_type": 6}, "data type"),
        ({"samples": None}, "'samples' is missing"),
        ({"samples": -9}, "'samples' is '-9'"),
        ({"lines": 0}, "empty"),
        ({"wavelength": NM[1:]}, "40 wavelengths for 41 bands"),
        ({"wavelength": "{400, 500"}, "closing brace"),
        ({"wavelength": ["blue"] * 41}, "'blue'"),
        ({"bbl": [1, 1]}, "bad band list"),
        ({"Lines": 3}, "twice"),
    ],
)
def test_a_header_that_disagrees_is_refused_with_the_cause(fields, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_cube(envi(tmp_path / "a.img", CUBE, **fields))


@pytest.mark.parametrize("rotation", [0, 53, -66])
def test_a_rotated_grid_is_the_one_that_gdal_gives(rotation, tmp_path):
    header = envi(tmp_path / "a.img", CUBE, map_info=[files.MAP_INFO, f"rotation={rotation}"])
    with rasterio.open(tmp_path / "a.img") as raster:
        assert read_cube(header).rio.transform().almost_equals(raster.transform)
        corner = raster.xy(2, 3, offset="ul")
    part = read_cube(header, window=((2, 5), (3, 9))).rio.transform()
    assert_allclose((part.c, part.f), corner)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">f8"])
def test_a_library_in_either_byte_order(dtype, tmp_path):
    library = read_library(envi_library(tmp_path / "a.sli", spectra().astype(dtype), list("abc")))
    assert_allclose(library, spectra(), atol=1e-6)
    assert library.spectrum.values.tolist() == library.material.values.tolist() == list("abc")


@pytest.mark.parametrize("turned", [False, True])
def test_swapped_samples_and_lines_are_settled_by_the_wavelengths(turned, tmp_path):
    values = spectra().T if turned else spectra()
    path = envi_library(tmp_path / "a.sli", values, list("abc"), samples=3, lines=41)
    assert_allclose(read_library(path), spectra(), atol=1e-6)
    envi_library(path, values, list("abc"), samples=3, lines=41, wavelength=None)
    with pytest.raises(InputError, match="'samples' and 'lines'"):
        read_library(path)


@pytest.mark.parametrize("key", ["spectra names", "Name"])
def test_classes_are_matched_by_name(key, tmp_path):
    path = envi_library(tmp_path / "a.sli", spectra(), ["oak", "tar", "elm"])
    table = f"level_1,{key},level_2\nplant,elm,tall\nplant,oak,old\nroad,tar,flat\n"
    (tmp_path / "a.csv").write_text(table)
    assert read_library(path).material.values.tolist() == ["plant", "road", "plant"]
    assert read_library(path, classes="level_2").material.values.tolist() == ["old", "flat", "tall"]
    assert describe(path)["materials"] == {"plant": 2, "road": 1}
    with pytest.raises(InputError, match="level_1, level_2"):
        read_library(path, classes="level_3")


def test_a_library_and_an_image_are_not_taken_for_each_other(tmp_path):
    with pytest.raises(InputError, match="--library"):
        read_cube(envi_library(tmp_path / "a.sli", spectra(), list("abc")))
    with pytest.raises(InputError, match="not a spectral library"):
        read_library(envi(tmp_path / "b.img", CUBE))
