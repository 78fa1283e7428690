"""Labels from tables of plots."""

import files
import numpy as np
import pytest
from pyproj import Transformer

from pyro_idnet import InputError, read_cube
from pyro_idnet.io.labels import read_labels

NAMES = ["soil", "grass", "tree"]
PLOTS = {
    (0, 0): [0.2, 0.3, 0.5],
    (2, 5): [1, 0, 0],
    (6, 3): [0.25, 0.6, 0.15],
    (4, 7): [0, 0.1, 0.9],
}
TO_DEGREES = Transformer.from_crs(32633, 4326, always_xy=True).transform


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return files.geotiff(tmp_path_factory.mktemp("cube") / "scene.tif", files.scene())


@pytest.fixture(scope="module")
def cube(scene):
    return read_cube(scene)


@pytest.fixture
def read(tmp_path, cube):
    def read(text, like=cube, **options):
        (tmp_path / "plots.csv").write_text(text, "utf-8")
        return read_labels(tmp_path / "plots.csv", like, **options)

    return read


def on_map(row, column):
    return 500_000 + 30 * column + 22, 4_000_000 - 30 * row - 7


def in_degrees(row, column):
    return TO_DEGREES(*on_map(row, column))


def in_seconds(row, column):
    seconds = (3600 * angle for angle in in_degrees(row, column))
    return [
        f"{s // 3600:.0f}°{s // 60 % 60:.0f}'{s % 60:.2f}″{side}"
        for s, side in zip(seconds, "EN", strict=True)
    ]


def table(titles, where=lambda *pixel: pixel, cell=str, more=lambda i: []):
    rows = (
        [f"P{i}", *where(*pixel), *map(cell, fractions), *more(i)]
        for i, (pixel, fractions) in enumerate(PLOTS.items())
    )
    return f"plot,{titles}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def check(labels, plots=PLOTS, names=NAMES, shape=(7, 9)):
    expected = np.full((*shape, len(names)), np.nan)
    for pixel, fractions in plots.items():
        expected[pixel] = fractions
    assert list(labels.endmember.values) == names
    np.testing.assert_allclose(labels, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("titles", "where"),
    [
        ("row,col", lambda *pixel: pixel),
        ("Sample,Line", lambda *pixel: pixel[::-1]),
        ("X,Y", on_map),
        ("Northing (m),Easting (m)", lambda *pixel: on_map(*pixel)[::-1]),
        ("Latitude,Longitude", lambda *pixel: in_degrees(*pixel)[::-1]),
        ("x,y", in_degrees),
        ("lon,lat", in_seconds),
        ("x,y,EPSG", lambda *p: [*Transformer.from_crs(32633, 3857).transform(*on_map(*p)), 3857]),
    ],
)
def test_ways_to_say_where(read, cube, titles, where):
    labels = read(table(f"{titles},soil,grass,tree", where))
    check(labels)
    assert (labels.dims, labels.dtype) == (("y", "x", "endmember"), np.float32)
    assert labels.x.equals(cube.x)
    assert labels.rio.crs == cube.rio.crs


@pytest.mark.parametrize("materials", [None, NAMES])
@pytest.mark.parametrize(
    ("titles", "cell"),
    [
        ("soil,grass,tree", lambda value: f"{100 * value:g}"),
        ("soil,grass,tree", lambda value: f"{value:.0%}"),
        ("soil (%),grass (%),tree (%)", lambda value: f"{100 * value:g}"),
        ("soil_cover,frac_grass,treePct", str),
    ],
)
def test_ways_to_give_fractions(read, titles, cell, materials):
    check(read(table(f"row,col,{titles}", cell=cell), materials=materials))


@pytest.mark.parametrize("materials", [None, NAMES])
def test_other_columns_are_no_materials(read, materials):
    def more(i):
        return [f"2024-05-0{i + 1}", 0.3 + i / 10, 0.7 - i / 9, 612 + i, "Ann", 1]

    titles = "row,col,soil,grass,tree,date,NDVI,wetness,rain,who,total"
    labels = read(table(titles, more=more), materials=materials)
    check(labels)
    assert "'wetness'" in labels.assumptions


def test_names_take_the_order_and_spelling_of_the_library(read):
    labels = read(
        table("row,col,SOIL,Dry_Grass,tree"), materials=["Tree", "a", "dry grass", "Soil"]
    )
    plots = {pixel: [c, np.nan, b, a] for pixel, (a, b, c) in PLOTS.items()}
    check(labels, plots, ["Tree", "a", "dry grass", "Soil"])


def test_empty_cells_are_unknown_and_plots_in_one_pixel_are_averaged(read):
    text = "row,col,soil,grass,tree\n1,1,.2,,NA\n2,2,.2,.8,0\n2,2,.4,.4,.2\n3,3,-9999,.5,\n"
    nan = np.nan
    check(read(text), {(1, 1): [0.2, nan, nan], (2, 2): [0.3, 0.6, 0.1], (3, 3): [nan, 0.5, nan]})


def test_a_row_for_each_plot_and_material(read):
    rows = (
        f"{row},{column},{name},{100 * value:g}\n"
        for (row, column), fractions in PLOTS.items()
        for name, value in zip(NAMES, fractions, strict=True)
    )
    check(read("row,col,species,cover\n" + "".join(rows)))


def test_classes_by_name_or_number(read):
    text = "row,col,class,code\n1,2,Soil,7\n3,4,tree,9\n5,6,soil,7\n"
    plots = {(1, 2): [1, 0, 0], (3, 4): [0, 0, 1], (5, 6): [1, 0, 0]}
    check(read(text, materials=NAMES), plots)
    check(read(text, materials=NAMES, column="CODE", classes={7: "soil", 9: "tree"}), plots)


@pytest.mark.parametrize("materials", [None, NAMES[:2]])
def test_a_class_beside_band_values_or_fractions(read, materials):
    text = "row,col,class,{}\n1,1,soil,.6,{}\n2,2,grass,.2,{}\n"
    labels = read(text.format("B1,B2", 0.1, 0.3), materials=materials)
    check(labels, {(1, 1): [1, 0], (2, 2): [0, 1]}, NAMES[:2])
    labels = read(text.format("soil,grass", 0.4, 0.8), materials=materials)
    check(labels, {(1, 1): [0.6, 0.4], (2, 2): [0.2, 0.8]}, NAMES[:2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_guessed_encoding_is_noted(tmp_path, cube, encoding):
    (tmp_path / "a.csv").write_text("row,col,class\n1,1,forêt\n", encoding)
    labels = read_labels(tmp_path / "a.csv", cube)
    check(labels, {(1, 1): [1]}, ["forêt"])
    assert ("Windows-1252" in labels.assumptions) == (encoding == "cp1252")


def test_a_report_around_the_table_with_decimal_commas(read):
    body = table("row,col,soil,grass,tree").replace(",", ";").replace(".", ",")
    check(read(f"Survey of May\n\n{body}Mean;;;0,36;0,25;0,39\n"))


def test_plots_outside_are_named(read):
    labels = read(table("x,y,soil,grass,tree", on_map) + "far,499999,4000000,1,0,0\n")
    check(labels)
    assert "outside the image were dropped, 1 of 5: 'far' (line 6)" in labels.assumptions


@pytest.mark.parametrize(("titles", "where"), [("x,y", on_map), ("row,col", lambda *pixel: pixel)])
def test_a_crop_keeps_plots_in_their_place(read, scene, cube, titles, where):
    text = table(f"{titles},soil,grass,tree", where)
    plots = {(0, 2): PLOTS[2, 5], (2, 4): PLOTS[4, 7]}
    for crop in read_cube(scene, window=((2, 6), (3, 9))), cube[2:6, 3:]:
        check(read(text, crop), plots, shape=(4, 6))


def test_a_cube_that_runs_north(read, cube):
    check(read(table("x,y,soil,grass,tree", on_map), cube[::-1])[::-1])


def test_a_swath(read, tmp_path):
    swath = read_cube(files.emit(tmp_path / "emit.nc", files.scene()))

    def where(row, column):  # the map is the swath turned by a quarter, inside a border
        return 10 + 0.001 * (row + 1.5), 50 - 0.001 * (8 - column + 1.5)

    check(read(table("lon,lat,soil,grass,tree", where), swath))


def test_samples_by_name_or_in_order(read, cube):
    samples = cube[:3, :1].assign_coords(sample=("y", ["mix_1", "mix_2", "mix_10"]))
    labels = read("sample,soil,grass\nMix 10,.1,.9\nmix_01,.7,.3\n", samples)
    check(labels, {(2, 0): [0.1, 0.9], (0, 0): [0.7, 0.3]}, NAMES[:2], (3, 1))
    labels = read("soil,grass\n10,90\n70,30\n", np.ones((2, 41)))
    check(labels, {(0, 0): [0.1, 0.9], (1, 0): [0.7, 0.3]}, NAMES[:2], (2, 1))


GOOD = table("row,col,soil,grass,tree")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GOOD + "low,1,1,.2,.2,.2\n", {}, r"sum to 0.6 in 'low' \(line 6\)"),
        (GOOD + "high,1,1,.9,.4,.2\n", {"materials": NAMES}, r"sum to 1.5 in 'high'"),
        (GOOD + "slip,1,1,20,.3,.5\n", {}, "'slip' .* has 20 for 'soil'"),
        (GOOD + "word,1,1,some,.3,.5\n", {}, "'some' for 'soil'"),
        (GOOD + "wide,1,1,0,2,.3,.5\n", {}, "line 6: there are 7 cells under 6 titles"),
        (GOOD + "lost,here,1,.2,.3,.5\n", {}, "'here' under 'row' is not a coordinate"),
        (GOOD, {"materials": ["sand", "clay"]}, "names none of the library's materials"),
        (GOOD, {"column": "kind"}, "has no column 'kind'"),
        (GOOD, {"classes": ["soil"]}, "`classes` maps numbers to names"),
        (table("row,col,soil,Soil,tree"), {}, "more than once"),
        (table("a,b,soil,grass,tree"), {}, "doesn't say where its plots are"),
        (table("y,x,soil,grass,tree", on_map), {}, "axes swapped"),
        (table("lat,lon,soil,grass,tree", in_degrees), {}, "axes swapped"),
        (table("lon,lat,soil,grass,tree", in_degrees), {"like": np.ones((7, 9, 4))}, "no georef"),
        ("row,col,class\n1,1,3\n", {"materials": NAMES}, "Give the names with `classes`"),
        ("row,col,soil\n", {}, "holds no table of plots"),
        ("", {}, "is empty"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
