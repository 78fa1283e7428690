"""Instruments' files, archives' exports, workbooks, and libraries of many files."""

import json

import files
import numpy as np
import products
import pytest
from files import NM
from numpy.testing import assert_allclose
from products import sed, table, usgs, workbook

from pyro_idnet.errors import InputError
from pyro_idnet.io import collection, describe, read_cube, read_library
from pyro_idnet.io.formats import sheets

SPECTRA = files.spectra().round(4)
ONE, WHITE = SPECTRA[0], np.linspace(300, 900, 41)
NAMES = ["grass", "sand", "tar"]
COLUMNS = [["wavelength", *NAMES], *np.column_stack([NM, SPECTRA.T]).tolist()]
ROWS = [list(row) for row in zip(*COLUMNS, strict=True)]


def check(library, materials=NAMES):
    assert_allclose(library, SPECTRA[: len(materials)], atol=1e-5)
    assert_allclose(library.wavelength, NM)
    assert library.material.values.tolist() == materials


@pytest.mark.parametrize(("version", "number_type"), [(b"ASD", 0), (b"as6", 0), (b"as8", 2)])
def test_asd(version, number_type, tmp_path):
    check(read_library(products.asd(tmp_path / "a.asd", ONE, version, number_type)), ["a"])


@pytest.mark.parametrize(
    "columns",
    [
        {"Reflect. [1.0]": ONE},
        {"Chan.#": np.arange(41), "Reflect. %": 100 * ONE},
        {"Rad. (Ref.)": WHITE, "Rad. (Target)": WHITE * ONE, "Tgt./Ref. %": 100 * ONE},
        {"Norm. DN (Ref.)": WHITE, "Norm. DN (Target)": WHITE * ONE},
        {"Raw Counts (Target)": WHITE * ONE, "Raw Counts (Ref.)": WHITE},
        {"Irrad. (Ref.)": WHITE, "-log Reflect.": -np.log10(ONE), "Reflect. %": 100 * ONE},
        {"-log Reflect.": -np.log10(ONE)},
    ],
)
def test_sed_with_any_columns(columns, tmp_path):
    check(read_library(sed(tmp_path / "a.sed", columns)), ["a"])


@pytest.mark.parametrize("sd", ["", "  0.002"])
def test_relab(sd, tmp_path):
    rows = "".join(f"  {nm:.1f}  {value:.5f}{sd}\n" for nm, value in zip(NM, ONE, strict=True))
    remarks = "\n\n C1XX01 .ASC\n\n 2001 12\n basalt, 45, sieved\n 30.00  0.00\n"
    (path := tmp_path / "a.asc").write_text(f"  41\n{rows}{remarks}")
    check(read_library(path), ["a"])
    path.write_text(f"  45\n{rows}")
    with pytest.raises(InputError, match="announces 45"):
        read_library(path)


def test_specchio(tmp_path):
    about = [
        ["Altitude", 90, 91, 92],
        ["File Name", 1, 2, 3],
        ["Class", *NAMES],
        ["Scans", 9, 9, 9],
    ]
    library = read_library(table(tmp_path / "a.csv", about + COLUMNS[1:]))
    check(library)
    assert library.spectrum.values.tolist() == ["1", "2", "3"]


def test_ecosis(tmp_path):
    first = [["Date", "Site", "Chl"], *([f"7/{day}/2020", "Bog", 30 + day] for day in (1, 2, 3))]
    check(read_library(table(tmp_path / "a.csv", map(list.__add__, first, ROWS))))


def test_artmo(tmp_path):
    rows = [[0, 0, *NM], *([30 + i, 2.5, *spectrum] for i, spectrum in enumerate(SPECTRA))]
    assert_allclose(read_library(table(tmp_path / "a.txt", rows)), SPECTRA, atol=1e-6)


def test_the_enmap_boxs_geojson(tmp_path):
    profiles = ({"x": NM.tolist(), "y": spectrum.tolist()} for spectrum in SPECTRA)
    features = [{"properties": {"name": n, "p": p}} for n, p in zip(NAMES, profiles, strict=True)]
    (tmp_path / "a.geojson").write_text(json.dumps({"features": features}))
    check(read_library(tmp_path / "a.geojson"))


def test_usgs_spectra_of_two_spectrometers(tmp_path):
    coarse = np.arange(200.0, 1500, 100)
    usgs(tmp_path / "splib07a_Wavelengths_ASD_0.35.txt", "Wavelengths ASD", NM / 1000)
    usgs(tmp_path / "splib07a_Wavelengths_BECK_0.2.txt", "Wavelengths BECK", coarse / 1000)
    usgs(tmp_path / "splib07a_Bandpass_(FWHM)_ASDFR.txt", "Bandpass ASDFR", NM * 0 + 0.01)
    usgs(tmp_path / "errorbars/errorbars_for_splib07a_Ice.txt", "errorbars for Ice", ONE)
    usgs(tmp_path / "ChapterL/splib07a_Ice_BECKa_AREF.txt", "Ice G1  BECKa AREF", coarse / 2000)
    one = usgs(tmp_path / "ChapterM/splib07a_Talc_ASDFRa_AREF.txt", "Talc H2  ASDFRa AREF", ONE)
    check(read_library(one), ["Talc H2"])
    library = read_library(tmp_path)
    assert library.material.values.tolist() == ["Ice G1", "Talc H2"]
    nm = library.wavelength.values
    assert_allclose(nm, [200, 300, *NM])
    assert_allclose(library[0], np.where(nm <= 1450, nm.clip(0, 1400) / 2000, np.nan), atol=1e-6)
    assert_allclose(library[1], [np.nan, np.nan, *ONE], atol=1e-6)


def test_a_folder_a_pattern_and_a_list_of_mixed_kinds(tmp_path):
    paths = [
        products.asd(tmp_path / "grass.asd", SPECTRA[0]),
        sed(tmp_path / "sand.sed", {"Reflect. %": 100 * SPECTRA[1]}),
        products.asd(tmp_path / "tar.asd", SPECTRA[2]),
    ]
    check(read_library(tmp_path / "*.*"))
    check(read_library([*paths, str(paths[0])]))
    for name in "README.txt", "weather.txt", "photo.jpg", "._tar.asd":
        (tmp_path / name).write_text("It was sunny.")
    check(read_library(tmp_path))
    assert describe(tmp_path)["spectra"] == 3


def test_files_that_share_a_title_are_named_by_their_files_and_share_a_scale(tmp_path):
    for name, factor in ("dark", 0.02), ("pale", 1):
        table(tmp_path / f"{name}.csv", [["nm", "scan"], *zip(NM, 1e4 * factor * ONE, strict=True)])
    library = read_library(tmp_path)
    assert library.material.values.tolist() == ["dark", "pale"]
    assert_allclose(library, [0.02 * ONE, ONE], atol=1e-6)


@pytest.mark.parametrize(
    ("folders", "materials"), [("leaf leaf rock", "leaf leaf rock"), ("day1 day1 day2", "0 1 2")]
)
def test_folders_are_classes_unless_they_are_days(folders, materials, tmp_path):
    for i, folder in enumerate(folders.split()):
        sed(tmp_path / folder / f"{i}.sed", {"Reflect. %": 100 * SPECTRA[i]})
    check(read_library(tmp_path), materials.split())


def test_an_envi_library_in_a_folder_counts_once(tmp_path):
    files.envi_library(tmp_path / "a.sli", SPECTRA.astype("f4"), list("xyz"))
    table(tmp_path / "a.csv", [["name", "class"], *zip("xyz", NAMES, strict=True)])
    check(read_library(tmp_path))
    check(read_library(tmp_path / "a.*"))


def test_what_cannot_be_joined_is_named(tmp_path, monkeypatch):
    table(tmp_path / "a.csv", COLUMNS)
    table(tmp_path / "plots.csv", [["ph", "depth"], [5, 20], [7, 10], [6, 40]])
    with pytest.raises(InputError, match=r"plots\.csv have different bands"):
        read_library(tmp_path)
    with pytest.raises(InputError, match="No file matches"):
        read_library(tmp_path / "*.sed")
    monkeypatch.setattr(collection, "MAX_FILES", 1)
    with pytest.raises(InputError, match="over 1 files"):
        read_library(tmp_path)


def test_a_workbook_is_read_from_its_first_table_or_a_named_sheet(tmp_path):
    typed = [[str(cell).replace(".", ",") for cell in row] for row in ROWS[:3]]
    captioned = [["Survey of 2023"], [None], *COLUMNS]
    path = workbook(tmp_path / "a.xlsx", About=[["Notes"]], Field=captioned, Typed=typed)
    library = read_library(path)
    check(library)
    assert "'Field' was read" in library.assumptions
    check(read_library(path, variable="Typed"), NAMES[:2])
    with pytest.raises(InputError, match="It has: About, Field, Typed"):
        read_library(path, variable="Lab")


def test_a_workbook_past_its_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="too large for a workbook"):
        read_library(workbook(tmp_path / "a.xlsx", Field=COLUMNS))


@pytest.mark.parametrize("rows", [ROWS, COLUMNS])
def test_a_table_of_samples_is_a_cube_with_their_names(rows, tmp_path):
    for path in table(tmp_path / "a.csv", rows), workbook(tmp_path / "a.xlsx", Sheet=rows):
        cube = read_cube(path, window=((1, 3), (0, 1)))
        assert_allclose(cube, SPECTRA[1:, None], atol=1e-6)
        assert cube["sample"].values.tolist() == NAMES[1:]


def test_a_map_with_a_line_for_each_value(tmp_path):
    cube = 1000 * files.scene(3, 4)
    rows = [[2.5 * x, y, 1800 - 20 * b, cube[y, x, b]] for y, x, b in np.ndindex(cube.shape)]
    path = table(tmp_path / "a.txt", [["#X\t\t#Y\t\t#Wave\t\t#Intensity"], *rows], "\t")
    assert_allclose(read_cube(path), cube, rtol=1e-6)
    assert describe(path)["kind"] == "cube"


@pytest.mark.parametrize("cell", ["about 400", "#DIV/0!"])
def test_a_broken_first_wavelength_is_no_description(cell, tmp_path):
    with pytest.raises(InputError, match="line 2"):
        read_library(table(tmp_path / "a.csv", [COLUMNS[0], [cell, 1, 1, 1], *COLUMNS[2:]]))


def test_a_guessed_code_page_is_owned_up_to(tmp_path):
    for encoding in "utf-8", "utf-16", "gbk":
        (tmp_path / "a.csv").write_text("nm,草\n400,0.1\n500,0.2\n600,0.1\n", encoding)
        assert ("Windows-1252" in read_library(tmp_path / "a.csv").assumptions) == (
            encoding == "gbk"
        )


@pytest.mark.parametrize("fades", [True, False])
def test_a_class_that_fades_to_zero_keeps_its_bands_and_a_gap_does_not(fades, tmp_path):
    water = 0.05 * (np.linspace(1, -1, 41).clip(0) ** 2 if fades else np.arange(41) < 20)
    table(tmp_path / "land.csv", COLUMNS)
    table(tmp_path / "water.csv", [["wavelength", "water"], *zip(NM + 1, water, strict=True)])
    library = read_library([tmp_path / "land.csv", tmp_path / "water.csv"])
    assert (library[-1].count() > 35) == fades
