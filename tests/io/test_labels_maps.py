"""Labels from vector files and rasters, against areas that are found by brute force."""

import json
import socket
import sqlite3
import zipfile
from contextlib import closing

import files
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from vectors import SHAPE, cube_of, layer, on_map

from pyro_idnet import InputError, read_cube
from pyro_idnet.io.labels import geojson, maps, read_labels, records, table, tiles, vector

NAMES = ["soil", "grass", "tree"]
CLASSES = dict(enumerate(NAMES, 1))
TURNED = Affine(24, 18, 500_000, 18, -24, 4_000_000)


def points(path, **options):
    fields = {"plot": ["a", "b"], "Soil": [20, 100], "Grass": [30, 0], "Tree": [50, 0]}
    return layer(path, shapely.points([[5.9, 2.1], [0.1, 6.9]]), fields, **options)


def check_points(labels):
    expected = np.full((*SHAPE, 3), np.nan)
    expected[2, 5], expected[6, 0] = [0.2, 0.3, 0.5], [1, 0, 0]
    np.testing.assert_allclose(labels, expected, atol=1e-6)


def class_map(path, factor=3, **profile):
    classes = np.random.default_rng(0).integers(1, 4, (7 * factor, 9 * factor, 1), "u1")
    fine = Affine(30 / factor, 0, 500_000, 0, -30 / factor, 4_000_000)
    files.geotiff(path, classes, **{"transform": fine} | profile)
    return classes, (classes == [1, 2, 3]).reshape(7, factor, 9, factor, 3).mean((1, 3))


def fractions(shape=SHAPE):
    return np.random.default_rng(0).dirichlet([1, 1, 1], shape).astype("f4")


@pytest.mark.parametrize("crs", [32633, 4326, 3035])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_points_in_any_format_and_crs(tmp_path, suffix, crs):
    path = points(tmp_path / f"plots{suffix}", crs=crs)
    check_points(read_labels(path, cube_of(), materials=NAMES))


def test_a_shapefile_that_is_zipped_or_lacks_a_part(tmp_path):
    path = points(tmp_path / "plots.shp", crs=4326)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("plots.*"):
            archive.write(part, f"survey/{part.name}")
    check_points(read_labels(tmp_path / "all.zip", cube_of()))
    path.with_suffix(".prj").unlink()
    labels = read_labels(path, cube_of())
    check_points(labels)
    assert "degrees of WGS 84" in labels.assumptions
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        read_labels(path, cube_of())


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_plots_that_are_named_after_an_envi_cube(tmp_path, suffix):
    cube = read_cube(
        files.envi(tmp_path / "a.img", files.scene(), map_info=f"{{{files.MAP_INFO}}}")
    )
    check_points(read_labels(points(tmp_path / f"a{suffix}"), cube))


def test_a_projection_whose_name_has_an_accent(tmp_path):
    prj = points(tmp_path / "a.shp", crs=3035).with_suffix(".prj")
    prj.write_text('PROJCS["Réseau",' + prj.read_text().partition(",")[2], "cp1252")
    check_points(read_labels(tmp_path / "a.shp", cube_of()))


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_a_spreadsheet_beside_a_header_of_its_name(tmp_path, suffix):
    files.envi(tmp_path / "labels.img", files.scene())
    check_points(read_labels(sample(tmp_path, suffix), cube_of()))


def test_names_that_a_shapefile_cut_short(tmp_path):
    fields = {"impervious": [0.4], "green_vege": [0.6]}
    path = layer(tmp_path / "plots.shp", shapely.points([[1, 1]]), fields)
    labels = read_labels(path, cube_of(), materials=["Green vegetation", "Impervious surface"])
    np.testing.assert_allclose(labels[1, 1], [0.6, 0.4])


def test_the_layer_with_labels_is_found(tmp_path):
    path = layer(tmp_path / "a.gpkg", [shapely.box(0, 0, 9, 7)], {"name": ["park"]}, layer="site")
    check_points(read_labels(points(path, layer="may"), cube_of()))
    with pytest.raises(InputError, match="several layers of labels: 'may', 'june'"):
        read_labels(points(path, layer="june"), cube_of())


@pytest.mark.parametrize(("crs", "transform"), [(32633, files.TRANSFORM), (4326, TURNED)])
def test_polygons_of_classes_get_their_share_of_each_pixel(tmp_path, monkeypatch, crs, transform):
    monkeypatch.setattr(tiles, "TILE", 4)
    seeds = shapely.multipoints(np.random.default_rng(1).uniform(-1, 9, (12, 2)))
    shapes = shapely.get_parts(shapely.voronoi_polygons(seeds))
    shapes = shapely.intersection(shapes, shapely.Point(4, 3).buffer(5))
    shapes = shapely.difference(shapes, shapely.Point(4.4, 3.3).buffer(0.7))
    kinds = np.arange(len(shapes)) % 3
    path = layer(tmp_path / "a.gpkg", shapes, {"Class": [NAMES[k] for k in kinds]}, crs, transform)

    rows, columns = np.indices(SHAPE)[..., None]
    pixels = shapely.box(columns, rows, columns + 1, rows + 1)
    areas = shapely.area(shapely.intersection(pixels, shapes)) @ np.eye(3)[kinds]
    cover = areas.sum(-1, keepdims=True)
    expected = areas / np.where(cover >= 0.9, cover, np.nan)
    assert 5 < np.isnan(expected[..., 0]).sum() < 30
    labels = read_labels(path, cube_of(transform), materials=NAMES)
    np.testing.assert_allclose(labels, expected, atol=1e-4)


def test_polygons_of_fractions_label_their_centre_and_what_they_mostly_cover(tmp_path):
    shapes = [shapely.box(1.1, 1.1, 1.3, 1.3), shapely.box(3.6, 4, 6.7, 5)]
    path = layer(tmp_path / "a.geojson", shapes, {"soil": [0.3, 0.9], "tree": [0.7, 0.1]})
    expected = np.full(SHAPE, np.nan)
    expected[1, 1], expected[4, 4:7] = 0.3, 0.9
    np.testing.assert_allclose(read_labels(path, cube_of())[..., 0], expected)


def test_an_outline_that_crosses_itself(tmp_path):
    bow = shapely.Polygon([(0, 0), (6, 6), (6, 0), (0, 6)])
    labels = read_labels(layer(tmp_path / "a.gpkg", [bow], {"class": ["soil"]}), cube_of())
    assert labels[2, 0] == labels[2, 5] == 1
    assert labels[0, 2].isnull()


def test_a_large_grid_is_lazy(tmp_path):
    labels = read_labels(points(tmp_path / "a.gpkg"), cube_of(shape=(20_000, 20_000)))
    assert labels.chunks
    check_points(labels[:7, :9])


def test_a_finer_class_map(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "MAX_READ_VALUES", 200)
    _, expected = class_map(path := tmp_path / "map.tif")
    np.testing.assert_allclose(read_labels(path, cube_of(), classes=CLASSES), expected, 1e-6)
    crop = read_labels(path, cube_of()[2:, 1:5], classes=CLASSES, materials=NAMES[::-1])
    np.testing.assert_allclose(crop, expected[2:, 1:5, ::-1], 1e-6)
    np.testing.assert_allclose(read_labels(path, np.ones((*SHAPE, 2))), expected, 1e-6)
    with pytest.raises(InputError, match="Give the names with `classes`"):
        read_labels(path, cube_of(), materials=NAMES)


def test_classes_that_the_files_name(tmp_path):
    classes, expected = class_map(tmp_path / "map.tif", 1)
    listed = "".join(f"<Category>{name}</Category>" for name in ["", *NAMES])
    (tmp_path / "map.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames>'
        "</PAMRasterBand></PAMDataset>"
    )
    fields = {"class_names": ["Unclassified", *NAMES], "map_info": f"{{{files.MAP_INFO}}}"}
    for path in tmp_path / "map.tif", files.envi(tmp_path / "envi.img", classes, **fields):
        np.testing.assert_array_equal(read_labels(path, cube_of(), materials=NAMES), expected)


@pytest.mark.parametrize(
    ("crs", "transform", "cell", "tolerance"),
    [(32633, files.TRANSFORM, 7, 0.02), (32633, TURNED, 7, 0.03), (4326, TURNED, 8e-5, 0.03)],
)
def test_a_class_map_on_another_grid(tmp_path, crs, transform, cell, tolerance):
    dense = on_map((np.stack(np.mgrid[:900, :700], -1) + 0.5) / 100, crs, transform)
    left, top = dense[..., 0].min() - cell / 3, dense[..., 1].max() + cell / 3
    classes = np.random.default_rng(0).integers(1, 4, (70, 70, 1), "u1")
    grid = Affine(cell, 0, left, 0, -cell, top)
    path = files.geotiff(tmp_path / "map.tif", classes, crs=f"EPSG:{crs}", transform=grid)
    column, row = ((dense - [left, top]) / [cell, -cell]).astype(int).T
    expected = (classes[row, column] == [1, 2, 3]).reshape(7, 100, 9, 100, 3).mean((1, 3))
    labels = read_labels(path, cube_of(transform), classes=CLASSES)
    np.testing.assert_allclose(labels, expected, atol=tolerance)


@pytest.mark.parametrize(
    ("scale", "dtype", "nodata"), [(1, "f4", -1), (100, "u1", 255), (10_000, "i2", -9999)]
)
def test_a_raster_of_fractions(tmp_path, scale, dtype, nodata):
    fine = fractions((14, 18))
    stored = (fine * scale + 0.5 * (scale > 1)).astype(dtype)
    stored[0, 0], fine[0, 0] = nodata, np.nan
    profile = {"transform": Affine(15, 0, 500_000, 0, -15, 4_000_000), "nodata": nodata}
    path = files.geotiff(tmp_path / "a.tif", stored, descriptions=NAMES, **profile)
    labels = read_labels(path, cube_of(), materials=["Tree", "Soil", "Grass"])
    expected = fine.reshape(7, 2, 9, 2, 3).mean((1, 3))[..., [2, 0, 1]]
    np.testing.assert_allclose(labels, expected, atol=0.5 / scale if scale > 1 else 1e-6)


def test_a_band_of_errors_is_no_material(tmp_path):
    stored = np.dstack([fractions(), np.full(SHAPE, 0.02, "f4")])
    path = files.envi(tmp_path / "a.img", stored, band_names=[*NAMES, "RMS Error"])
    np.testing.assert_allclose(read_labels(path, cube_of()), fractions(), atol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_declared_gain_uses_the_whole_range(tmp_path, dtype):
    top = np.iinfo(dtype).max
    stored = np.linspace(0, top, 63).astype(dtype).reshape(*SHAPE, 1)
    with rasterio.open(path := files.geotiff(tmp_path / "tree.tif", stored), "r+") as file:
        file.scales = [1 / top]
    np.testing.assert_allclose(read_labels(path, cube_of()), stored / top, atol=1e-6)


def test_one_band_of_percentages(tmp_path):
    cover = np.arange(63, dtype="u1").reshape(*SHAPE, 1)
    labels = read_labels(files.geotiff(tmp_path / "tree.tif", cover), cube_of(), materials=NAMES)
    np.testing.assert_allclose(labels[..., 2:], cover / 100, 1e-6)
    assert labels[..., :2].isnull().all()
    labels = read_labels(tmp_path / "tree.tif", cube_of(), classes={1: "canopy"})
    np.testing.assert_allclose(labels.sel(endmember=["canopy"]), cover / 100, 1e-6)


def test_rasters_that_are_refused(tmp_path):
    path, elsewhere = tmp_path / "a.tif", Affine(30, 0, 0, 0, -30, 0)
    with pytest.raises(InputError, match="lies outside the image"):
        read_labels(files.geotiff(path, fractions(), transform=elsewhere), cube_of())
    with pytest.raises(InputError, match="far from 1"):
        read_labels(files.geotiff(path, fractions() * 0.6), cube_of(), materials=NAMES)
    with pytest.raises(InputError, match="not whole"):
        read_labels(files.geotiff(path, 1 + 2 * fractions()[..., :1]), cube_of(), classes=CLASSES)
    with pytest.raises(InputError, match="don't both have a georeference"):
        read_labels(path, np.ones((5, 5, 2)))


def sample(folder, suffix):
    path = folder / f"labels{suffix}"
    if suffix == ".csv":
        path.write_text("plot,x,y,soil,tree\n" + "a,500040,3999950,0.25,0.75\n" * 3)
    elif suffix in (".xlsx", ".ods"):
        columns = np.array([[2, 6], [5, 0], [0.2, 1], [0.3, 0], [0.5, 0]])
        pyogrio.raw.write(str(path), None, list(columns), ["row", "col", *NAMES])
    elif suffix == ".tif":
        class_map(path, compress="deflate")
    elif suffix == ".img":
        files.envi(path, fractions(), band_names=NAMES, map_info=f"{{{files.MAP_INFO}}}")
    else:
        shapes = [shapely.box(0.5, 0.5, 4, 4), shapely.Point(6, 3).buffer(2, 2)]
        layer(path, shapes, {"class": NAMES[:2], "height": [1.5, 2]}, 4326)
    return path


@pytest.mark.parametrize(
    ("suffix", "module", "limit"),
    [
        (".csv", table, "MAX_TABLE_BYTES"),
        (".geojson", geojson, "MAX_GEOJSON_BYTES"),
        (".csv", records, "MAX_RECORDS"),
        (".geojson", records, "MAX_RECORDS"),
        (".gpkg", records, "MAX_RECORDS"),
        (".shp", vector, "MAX_VECTOR_BYTES"),
        (".tif", maps, "MAX_RASTER_VALUES"),
    ],
)
def test_limits(tmp_path, monkeypatch, suffix, module, limit):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match="the limit"):
        read_labels(sample(tmp_path, suffix), cube_of())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".geojson", ".gpkg", ".shp", ".tif", ".img"])
def test_damaged_files_are_read_or_refused(tmp_path, suffix):
    path, cube, rng, refused = sample(tmp_path, suffix), cube_of(), np.random.default_rng(0), 0
    parts = sorted(tmp_path.iterdir())
    trials = 20 if suffix == ".xlsx" else 80  # each workbook is read by a process of its own
    for trial in range(trials):
        part = parts[trial % len(parts)]
        intact = part.read_bytes()
        content = np.frombuffer(intact, "u1").copy()
        spots = rng.choice(np.flatnonzero(content), rng.integers(1, 4))
        content[spots] = rng.choice([*b'0919e-.,"[\n', *rng.integers(256, size=8)], len(spots))
        part.write_bytes(content[: spots[0] if rng.random() < 0.2 else None].tobytes())
        try:
            values = read_labels(path, cube).values
        except InputError:
            refused += 1
        else:
            assert 0 <= np.nanmin(values) <= np.nanmax(values) <= 1
        part.write_bytes(intact)
    assert 0 < refused < trials


def test_a_geopackage_whose_view_never_ends(tmp_path):
    path = points(tmp_path / "a.gpkg", layer="plots")
    with closing(sqlite3.connect(path)) as database:
        database.executescript(
            """CREATE VIEW loop AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n)
                SELECT plots.* FROM n, plots;
            UPDATE gpkg_contents SET table_name = 'loop';
            UPDATE gpkg_geometry_columns SET table_name = 'loop';"""
        )
    with pytest.raises(InputError, match="view"):
        read_labels(path, cube_of())


def test_links_in_a_file_are_not_followed(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server, rasterio.Env(GDAL_HTTP_TIMEOUT=1):
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a"
        raster = (
            '<VRTDataset rasterXSize="27" rasterYSize="21"><Metadata>'
            '<MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata><VRTRasterBand band="1">'
            f"<SimpleSource><SourceFilename>/vsicurl/{url}</SourceFilename></SimpleSource>"
            "</VRTRasterBand></VRTDataset>"
        )
        source = f"<OGRVRTLayer name='a'><SrcDataSource>{url}</SrcDataSource></OGRVRTLayer>"
        linked = json.loads(sample(tmp_path, ".geojson").read_text())
        linked["crs"] = {"type": "link", "properties": {"href": url}}
        texts = {"a.vrt": raster, "a.tif": raster, "labels.tif.msk": raster}
        texts |= {"a.gpkg": f"<OGRVRTDataSource>{source}</OGRVRTDataSource>"}
        texts |= {"a.geojson": json.dumps(linked)}
        sample(tmp_path, ".tif")
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
            with pytest.raises(InputError):
                read_labels(tmp_path / name.removesuffix(".msk"), cube_of())
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
