import csv
import itertools

import files
import numpy as np
import pytest
from files import NM, spectra
from numpy.testing import assert_allclose
from scipy.io import savemat

from pyro_idnet.errors import InputError
from pyro_idnet.io import describe, read_library

SPECTRA = spectra().round(4)
NAMES = ["dry soil", "Gräser, wet", "tar"]
COLUMNS = [["wavelength", *NAMES], *np.column_stack([NM, SPECTRA.T]).tolist()]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "a.txt").write_text(text, "utf-8")
        return read_library(tmp_path / "a.txt", **options)

    return write_and_read


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def check(library, names=None):
    assert_allclose(library, SPECTRA, atol=1e-6)
    assert_allclose(library.wavelength, NM)
    assert names in (None, library.spectrum.values.tolist())


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_table_however_a_spreadsheet_saves_it(by_row, delimiter, tmp_path):
    path = tmp_path / "a.csv"
    encodings = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
    for encoding, point, caption in itertools.product(encodings, ".,", [[], [["Survey 2"], []]]):
        rows = list(zip(*COLUMNS, strict=True)) if by_row else COLUMNS
        rows = [[str(cell).replace(".", point) for cell in row] for row in rows]
        with open(path, "w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows([*caption, *rows, [""] * 4])
        check(read_library(path), NAMES)


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("", ["spectrum 1", "spectrum 2", "spectrum 3"]),
        ("# nm a b c\n", list("abc")),
        ("wavelength 1 2 3\n", list("123")),
        ("wavelength s_401 s_402 s_403\n", ["s_401", "s_402", "s_403"]),
        ("wavelength a b c\nnm - - -\n", list("abc")),
        ("Wellenlänge a b c\n", list("abc")),
        ("Column 1: X\nColumn 2: a b~~1\nColumn 3: c~~2\nColumn 4: c~~3\n", ["a b", "c", "c"]),
    ],
)
def test_titles_above_columns(head, names, read):
    check(read(head + lines(COLUMNS[1:], "  ")), names)


@pytest.mark.parametrize("title", ["{:g}", "X{:g}", "{:g} nm", "wl_{:.1f}", "{:e}"])
def test_titles_above_rows_with_other_columns(title, read):
    head = ["id", "latitude", "Name", "Class", *map(title.format, NM)]
    rows = [[i, 52.5, "abc"[i], "xxy"[i], *SPECTRA[i]] for i in range(3)]
    library = read(lines([head, *rows, ["Total", *range(44)]]))
    check(library, list("abc"))
    assert library.material.values.tolist() == list("xxy")


def test_a_long_table(read):
    rows = [["abc"[i], nm, SPECTRA[i, band]] for i in range(3) for band, nm in enumerate(NM)]
    check(read(lines([["name", "wavelength", "reflectance"], *rows])), list("abc"))


@pytest.mark.parametrize(
    ("head", "row", "name"),
    [
        ("Name: moss\nX Units: micrometer\nY Units: percent\nMore: \n\n", "{1}\t{2}", "moss"),
        ("Channels: 41\nData:\nWvl\tRad. (Ref.)\tReflect. %\n", "{0}\t7.5\t{2}", "a"),
        ("/*** SVC ***/\nintegration= 1, 2, 3, 4\ndata= \n", "{0}  900.5  300.5  {2}", "a"),
    ],
)
def test_files_of_one_spectrum_in_percent(head, row, name, read):
    rows = [
        row.format(nm, nm / 1000, 100 * value) for nm, value in zip(NM, SPECTRA[0], strict=True)
    ]
    library = read(head + "\n".join(rows[::-1]))
    assert_allclose(library, SPECTRA[:1], atol=1e-6)
    assert_allclose(library.wavelength, NM)
    assert library.spectrum.item() == name


def test_our_own_table_loses_its_guards(read):
    library = read("\ufeffband,'=1+1,<script>,'tis\n2,0.2,0.5,0.1\n3,0.3,0.2,0.6\n7,0.4,0.4,0.3\n")
    assert library.spectrum.values.tolist() == ["=1+1", "<script>", "'tis"]
    assert library.source_band.values.tolist() == [2, 3, 7]


def test_a_hash_starts_a_comment_but_also_a_name(read):
    library = read("# from 3 plots\nname,400,500,600\n#12 soil,1,0.5,1\n# old,1,1,1\nb,0.1,1,1\n")
    assert library.spectrum.values.tolist() == ["#12 soil", "b"]


def test_missing_values_are_nan(read):
    library = read("nm,a,b\n400,,0.1\n500,NA,0.2\n600,0.3,-1.23e34\n700,0.4,0.5\n800,0,0\n")
    assert_allclose(library, [[np.nan, np.nan, 0.3, 0.4], [0.1, 0.2, np.nan, 0.5]], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nm,a,b\n400,1,2\n500,oops,2\n600,1,2\n", "line 3: 'oops'"),
        ("nm,a,b\n400,1,2\n500,1,2\n600,1", "line 4.*truncated"),
        ("name,400,500,600\na,1,2,3\nb,1,2,3\nc,1", "line 4.*truncated"),
        ("nm;a\n400;1,234\n500;2,345\n600;3,456\n", "decimals or thousands"),
        ("nm,a,b\n", "no table"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


def cells(*items):
    array = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


@pytest.mark.parametrize(
    ("content", "materials"),
    [
        ({"M0": SPECTRA.T, "bundleLibs": cells(SPECTRA[:2].T, SPECTRA[2:].T)}, None),
        ({"lib1": SPECTRA[:2].T, "lib2": SPECTRA[2:].T, "material_names": cells("a", "b")}, "aab"),
        ({"bundle": SPECTRA.T, "groups": [1, 1, 2]}, None),
        ({"E": SPECTRA.T, "Y": np.ones((41, 90)), "labels": ["a", "b", "c"]}, "abc"),
        ({"GT": SPECTRA, "Y": np.ones((41, 90)), "cood": cells("a", "b", "c")}, "abc"),
    ],
)
def test_matlab_libraries(content, materials, tmp_path):
    savemat(tmp_path / "a.mat", content)
    library = read_library(tmp_path / "a.mat")
    assert_allclose(library, SPECTRA, atol=1e-6)
    numbered = ["material 1", "material 1", "material 2"]
    assert library.material.values.tolist() == list(materials or numbered)


def test_cells_and_text_in_matlab_73(tmp_path):
    bundles = [SPECTRA[:2].T, SPECTRA[2:].T]
    path = files.matlab_73(tmp_path / "a.mat", bundleLibs=bundles, names=["oak", "tar"], wl=NM)
    check(read_library(path), ["oak 1", "oak 2", "tar 1"])
    assert describe(path)["kind"] == "library"


def test_the_leading_records_of_a_usgs_matrix_are_no_spectra(tmp_path):
    names = ["Wavelengths in microns", "Resolution in microns", "Value = channel number", *"abc"]
    codes = np.array([list(name.ljust(25).encode()) for name in names], "u1")
    records = np.vstack([NM / 1000, NM * 0 + 0.01, np.arange(41), SPECTRA])
    savemat(tmp_path / "a.mat", {"datalib": records.T, "names": codes})
    library = read_library(tmp_path / "a.mat")
    check(library, list("abc"))
    assert_allclose(library.fwhm, 10)


def test_two_matrices_are_ambiguous(tmp_path):
    np.savez(tmp_path / "a.npz", first=SPECTRA, second=SPECTRA / 2)
    with pytest.raises(InputError, match="ambiguous"):
        read_library(tmp_path / "a.npz")
    assert_allclose(read_library(tmp_path / "a.npz", variable="first"), SPECTRA, atol=1e-6)
