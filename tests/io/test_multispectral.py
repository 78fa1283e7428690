"""Landsat and Sentinel-2, and libraries whose bands have names."""

import json
import pickle

import files
import numpy as np
import products
import pytest
from numpy.testing import assert_allclose
from products import LANDSAT, MSI_BANDS, MSI_NM, OLI_NM, landsat, landsat_counts, plane, table

from pyro_idnet.errors import InputError
from pyro_idnet.io import match_library, read_cube, read_library

OLI, MSI = products.dark_scene(OLI_NM), products.dark_scene(MSI_NM, 12, 12)
SR = [f"SR_B{i}" for i in range(1, 8)]


def check(cube, truth, nm):
    assert_allclose(cube, truth, atol=1e-4)
    assert_allclose(cube.wavelength, nm)


def as_xml(groups):
    def element(name, content):
        text = (
            content
            if isinstance(content, str)
            else "".join(map(element, *zip(*content.items(), strict=True)))
        )
        return f"<{name}>{text}</{name}>"

    return element("LANDSAT_METADATA_FILE", groups)


@pytest.mark.parametrize(
    ("ending", "written"),
    [
        ("txt", products.mtl_text),
        ("xml", as_xml),
        ("json", lambda groups: json.dumps({"LANDSAT_METADATA_FILE": groups})),
    ],
)
def test_landsat_takes_level_2_numbers_from_its_metadata(ending, written, tmp_path):
    landsat(tmp_path, landsat_counts(OLI, 3e-5, -0.3))
    plane(tmp_path / f"{LANDSAT}_ST_B10.TIF", landsat_counts(OLI[..., 0]))
    plane(tmp_path / f"{LANDSAT}_SR_QA_AEROSOL.TIF", landsat_counts(OLI[..., 0]))
    metadata = tmp_path / f"{LANDSAT}_MTL.{ending}"
    metadata.write_text(written(products.mtl_groups(3e-5, -0.3)))
    check(read_cube(tmp_path), OLI, OLI_NM)
    check(pickle.loads(pickle.dumps(read_cube(metadata, lazy=True))), OLI, OLI_NM)


def test_landsat_5_without_metadata_and_with_a_gap_in_one_band(tmp_path):
    counts, truth = landsat_counts(OLI[..., 1:]), OLI[..., 1:].copy()
    counts[2, 3, 4], truth[2, 3, 4] = 0, np.nan
    landsat(tmp_path, counts, LANDSAT.replace("LC09", "LT05"), numbers=[1, 2, 3, 4, 5, 7])
    cube = read_cube(tmp_path)
    check(cube, truth, [485, 560, 660, 830, 1650, 2215])
    assert (cube.rio.crs.to_epsg(), cube.rio.transform()) == (32633, files.TRANSFORM)


def test_level_1_is_corrected_for_the_sun_and_loses_its_other_bands(tmp_path):
    name = LANDSAT.replace("L2SP", "L1TP")
    landsat(tmp_path, landsat_counts(OLI / 2, 2e-5, -0.1), name, "B")
    plane(tmp_path / f"{name}_B8.TIF", np.ones((15, 19), "u2"), 15)
    plane(tmp_path / f"{name}_B10.TIF", landsat_counts(OLI[..., 0]))
    (tmp_path / f"{name}_MTL.txt").write_text(products.mtl_text(products.mtl_groups()))
    check(read_cube(tmp_path), OLI, OLI_NM)


def test_two_scenes_in_a_folder_are_told_apart_only_by_their_metadata(tmp_path):
    landsat(tmp_path, landsat_counts(OLI))
    landsat(tmp_path, landsat_counts(OLI / 2), LANDSAT.replace("0601", "0617"))
    with pytest.raises(InputError, match="several scenes"):
        read_cube(tmp_path)
    (metadata := tmp_path / f"{LANDSAT}_MTL.txt").write_text(
        products.mtl_text(products.mtl_groups())
    )
    check(read_cube(metadata), OLI, OLI_NM)


def test_bands_on_different_ground_are_refused(tmp_path):
    landsat(tmp_path, landsat_counts(OLI))
    plane(tmp_path / f"{LANDSAT}_SR_B4.TIF", landsat_counts(OLI[..., 3]), 31)
    with pytest.raises(InputError, match="same pixels"):
        read_cube(tmp_path)


@pytest.mark.parametrize(
    ("name", "stored", "titles"),
    [
        ("a.tif", landsat_counts(OLI), SR),
        ("a.tif", landsat_counts(OLI).astype("f4"), SR),
        ("a.tif", OLI.astype("f4"), SR),
        ("a.tif", files.counts(OLI), SR),
        ("a.tif", landsat_counts(OLI), [f"{LANDSAT}_{title}" for title in SR]),
        (f"{LANDSAT}_stack.tif", landsat_counts(OLI), None),
        ("LC08_L1TP_01.tif", files.counts(OLI), [f"sr_band{i}" for i in range(1, 8)]),
    ],
)
def test_a_landsat_stack_however_far_it_was_scaled(name, stored, titles, tmp_path):
    check(read_cube(files.geotiff(tmp_path / name, stored, descriptions=titles)), OLI, OLI_NM)


def test_a_stack_loses_its_other_layers_and_is_masked_by_one(tmp_path):
    quality, truth = np.full(OLI.shape[:2], products.CLEAR, "u2"), OLI.copy()
    quality[1, 2], truth[1, 2] = products.CLOUD, np.nan
    stack = np.dstack([landsat_counts(OLI), landsat_counts(OLI[..., 4]), quality])
    path = files.geotiff(tmp_path / "a.tif", stack, descriptions=[*SR, "ST_B10", "QA_PIXEL"])
    check(read_cube(path), truth, OLI_NM)


@pytest.mark.parametrize("offset", [0, -1000])
def test_a_sentinel_product_at_20_m(offset, tmp_path):
    folder = products.safe(tmp_path / "S2A_MSIL2A.SAFE", MSI, offset)
    for path in folder, folder / "MTD_MSIL2A.xml":
        check(read_cube(path), MSI, MSI_NM)
    assert read_cube(folder).rio.transform().a == 20
    assert_allclose(read_cube(next(folder.rglob("R20m"))), np.delete(MSI, 6, 2), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "added", "tags", "said"),
    [
        ("a", 1000, {"BOA_ADD_OFFSET": -1000}, "as the file says"),
        ("a", 1000, {"PROCESSING_BASELINE": "05.09"}, "baseline"),
        ("S2B_MSIL2A_20190601T100000_N0500_R1", 1000, {}, "baseline"),
        ("T33UUU_20220125T100000", 1000, {}, "January 2022"),
        ("T33UUU_20230601T100000", 0, {}, "too low"),
        ("T33UUU_20210601T100000", 0, {}, "times 10000"),
    ],
)
def test_sentinels_offset_by_tags_or_naming(name, added, tags, said, tmp_path):
    counts = files.counts(MSI, "u2") + added
    cube = read_cube(files.geotiff(tmp_path / f"{name}.tif", counts, [tags] * 10, MSI_BANDS))
    check(cube, MSI, MSI_NM)
    assert said in cube.assumptions and "likely" not in cube.assumptions


@pytest.mark.parametrize(
    ("counts", "truth", "options"),
    [
        (files.counts(MSI, "u2") + 1000, MSI, {"offset": -0.1}),
        (landsat_counts(OLI), OLI, {"scale": 36363.64, "offset": -0.2}),
    ],
)
def test_an_offset_that_cannot_be_known_is_pointed_out(counts, truth, options, tmp_path):
    path = files.geotiff(tmp_path / "a.tif", counts)
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    assert f"give {flags}." in read_cube(path).assumptions
    assert_allclose(read_cube(path, **options), truth, atol=1e-4)


def test_an_offset_may_be_given_in_counts(tmp_path):
    path = files.geotiff(tmp_path / "a.tif", files.counts(MSI, "u2") + 1000)
    assert_allclose(read_cube(path, offset=-1000), MSI, atol=1e-4)


def test_files_named_by_colour(tmp_path):
    for i, name in enumerate(["blue", "green", "red", "nir08", "swir16", "swir22"], 1):
        plane(tmp_path / f"{name}.tif", files.counts(OLI[..., i]))
    assert_allclose(read_cube(tmp_path), OLI[..., 1:], atol=1e-4)


@pytest.mark.parametrize("by_row", [True, False])
@pytest.mark.parametrize(
    ("titles", "bands"),
    [
        ("SR_B7 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6", [6, 1, 2, 3, 4, 5]),
        ("B02 B03 B04 B05", [1, 2, 3, 4]),
        ("band_2_mean band_3_mean band_4_mean band_7_mean", [1, 2, 3, 6]),
        ("NIR Red Green Blue", [4, 3, 2, 1]),
        ("blue green red nir swir1 SWIR_2", [1, 2, 3, 4, 5, 6]),
        ("B2 B3 B4 B8A B11 B12", [1, 2, 3, 4, 5, 6]),
    ],
)
def test_a_library_is_matched_by_its_bands_names(titles, bands, by_row, tmp_path):
    own = SR if by_row else [title[3:] for title in SR]
    cube = read_cube(files.geotiff(tmp_path / f"{LANDSAT}.tif", landsat_counts(OLI), (), own))
    spectra, expected = files.spectra(4, OLI_NM).round(4), np.full((4, 7), np.nan)
    rows = [["class", *titles.split()], *([f"m{i}", *s[bands]] for i, s in enumerate(spectra))]
    library = read_library(table(tmp_path / "a.csv", rows if by_row else zip(*rows, strict=True)))
    expected[:, bands] = spectra[:, bands]
    assert_allclose(match_library(library, cube), expected, atol=1e-6)
    assert library.material.values.tolist() == ["m0", "m1", "m2", "m3"]


def test_titles_that_only_count_go_by_place(tmp_path):
    path = files.geotiff(tmp_path / "a.tif", OLI[..., 1:].astype("f4"), descriptions=SR[1:])
    spectra = files.spectra(3, OLI_NM[1:])
    rows = [[f"band{i}" for i in range(1, 7)], *spectra]
    library = read_library(table(tmp_path / "a.csv", rows))
    assert_allclose(match_library(library, read_cube(path)), spectra, atol=1e-6)


def test_spectra_picked_at_points_are_scaled_as_their_scene(tmp_path):
    counts = landsat_counts(OLI[0])
    rows = [[101 + i, 500_015 + 30 * i, 3_999_985, *row, 0.4] for i, row in enumerate(counts)]
    library = read_library(table(tmp_path / "a.csv", [["ID", "x", "y", *SR, "NDVI"], *rows]))
    assert_allclose(library, OLI[0], atol=1e-4)


@pytest.mark.parametrize("corner", ["wavelength", ""])
def test_paints_named_as_colours_are_no_bands(corner, tmp_path):
    rows = [[corner, "red", "green", "blue"], *np.column_stack([files.NM, files.spectra().T])]
    assert read_library(table(tmp_path / "a.csv", rows)).shape == (3, 41)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("B2,B3,B4,B8,class", "{1},{0}"),
        ("class,TM1,TM2,TM3,TM4", "{0},{1}"),
        ("class,x,y,R,G,B,NIR", "{0},500015,3999985,{1}"),
        ("name,L8.1,L8.2,L8.3,L8.4", "{0},{1}"),
        ("layer.1,layer.2,layer.3,layer.4", "{0},{1}"),
        ("id,400,500,600,700,name", "10{2},{1},{0}"),
    ],
)
def test_rows_of_spectra_are_not_transposed(head, row, tmp_path):
    spectra = np.linspace([0.2, 0.3, 0.1, 0.4], [0.8, 0.1, 0.2, 0.3], 7).round(3)
    lines = [row.format("abcdefg"[i], ",".join(map(str, s)), i) for i, s in enumerate(spectra)]
    (tmp_path / "a.csv").write_text("\n".join([head, *lines]))
    library = read_library(tmp_path / "a.csv")
    assert_allclose(library, spectra, atol=1e-6)
    assert "".join(library.material.values) == "abcdefg"
    assert library.coords.get("wavelength", [400])[0] == 400
