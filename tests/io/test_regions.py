"""Regions from polygons and rasters, against brute force and closed forms."""

import json
import time

import files
import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine
from made_up import make_swath
from shapely import box
from vectors import SHAPE, cube_of, layer

from pyro_idnet import InputError, read_regions
from pyro_idnet.io.zones import polygons, raster, zoning
from pyro_idnet.io.zones.ground import pixel_sizes

TURNED = Affine(24, 18, 500_000, 18, -24, 4_000_000)
FIELDS = [box(0, 0, 4, 3), box(4, 0, 9, 5)]
NAMES = ["<b>x</b>", "=1+1"]
PLAIN = np.zeros((*SHAPE, 2))


def expected():
    numbers = np.full(SHAPE, -1)
    numbers[:3, :4], numbers[:5, 4:] = 1, 2
    return numbers


def geojson(path, shapes, **columns):
    """With the coordinates as they are, and no CRS."""
    features = [
        {
            "type": "Feature",
            "geometry": shape and shape.__geo_interface__,
            "properties": {title: cells[i] for title, cells in columns.items()},
        }
        for i, shape in enumerate(shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def sizes_of(cube, regions=None):
    regions = np.ones(cube.shape[:2], int) if regions is None else np.asarray(regions)
    return pixel_sizes(cube, regions, np.unique(regions))


def holds(ring, x, y):
    """By the number of edges that a ray to the right crosses."""
    crossings = 0
    for (x0, y0), (x1, y1) in zip(ring, np.roll(ring, -1, 0), strict=True):
        crossings += (y0 > y) != (y1 > y) and x < x0 + (y - y0) / (y1 - y0) * (x1 - x0)
    return crossings % 2 == 1


@pytest.mark.parametrize("crs", [32633, 4326, 3857])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_polygons_are_read_in_any_format_and_crs(tmp_path, suffix, crs):
    path = layer(tmp_path / f"a{suffix}", FIELDS, {"crop": ["rye"] * 2, "Name": NAMES}, crs)
    regions = read_regions(path, like=cube_of())
    np.testing.assert_array_equal(regions, expected())
    assert regions.names == {1: "<b>x</b>", 2: "=1+1"} and not regions.remarks
    xr.testing.assert_identical(regions.x, cube_of().x)


@pytest.mark.parametrize("seed", range(12))
def test_each_pixel_is_in_the_polygon_that_holds_its_centre(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(polygons, "STRIP_PIXELS", 70)
    rng, shape = np.random.default_rng(seed), (17, 23)
    transform, crs = (files.TRANSFORM, TURNED)[seed % 2], (32633, 4326, 3035)[seed % 3]
    shapes = []
    for centre in (3, 4), (17, 3), (11, 15):  # stars with holes, which jut out of the image
        angles = (np.arange(9) + rng.uniform(size=9)) * 2 * np.pi / 9
        rays = np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(2, 6.5, (9, 1))
        shapes.append(shapely.Polygon(centre + rays, [centre + 0.3 * rays]))
    truth = np.full(shape, -1)
    for row, column in np.ndindex(shape):
        for number, star in enumerate(shapes, 1):
            rings = star.exterior, *star.interiors
            outer, hole = (holds(np.array(x.coords), column + 0.5, row + 0.5) for x in rings)
            truth[row, column] = number if outer and not hole else truth[row, column]
    path = layer(tmp_path / "a.gpkg", shapes, {"id": [1, 2, 3]}, crs, transform)
    np.testing.assert_array_equal(read_regions(path, cube_of(transform, shape)), truth)


def test_a_centre_on_a_shared_edge_falls_to_one_side(tmp_path):
    quarters = [box(x, y, x + 4.5, y + 3.5) for x in (0, 4.5) for y in (0, 3.5)]
    regions = read_regions(layer(tmp_path / "a.gpkg", quarters, {"id": range(4)}), cube_of())
    assert regions.min() == 1 and "overlap" not in regions.assumptions


@pytest.mark.parametrize("west", [15, 179.96])
def test_a_geographic_grid_takes_degrees_even_across_the_date_line(tmp_path, west):
    def degrees(points):
        longitude = west + points[:, 0] / 100
        return np.column_stack([(longitude + 180) % 360 - 180, 50 - points[:, 1] / 100])

    shapes = shapely.transform([box(0, 0, 3.9, 3), box(4.1, 0, 9, 5)], degrees)
    cube = cube_of(Affine(0.01, 0, west, 0, -0.01, 50), crs=4326)
    regions = read_regions(geojson(tmp_path / "a.geojson", shapes), cube)
    np.testing.assert_array_equal(regions, expected())


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_georeference_polygons_are_in_columns_and_rows(tmp_path, sign):
    shapes = shapely.transform(FIELDS, lambda points: points * [1, sign])
    regions = read_regions(geojson(tmp_path / "a.json", shapes), PLAIN)
    np.testing.assert_array_equal(regions, expected())
    assert regions.names == {1: "feature 1", 2: "feature 2"}
    with pytest.raises(InputError, match="no georeference"):
        read_regions(layer(tmp_path / "a.gpkg", FIELDS, {"name": NAMES}), PLAIN)


def test_a_bare_geometry_is_one_region(tmp_path):
    (tmp_path / "a.geojson").write_text(shapely.to_geojson(FIELDS[0]))
    np.testing.assert_array_equal(read_regions(tmp_path / "a.geojson", PLAIN) == 1, expected() == 1)


def test_a_column_joins_the_features_that_it_names_alike(tmp_path):
    path = layer(tmp_path / "a.gpkg", FIELDS, {"name": NAMES, "Crop type": ["rye", "rye"]})
    regions = read_regions(path, cube_of(), column="crop_type")
    np.testing.assert_array_equal(regions, expected().clip(max=1))
    assert regions.names == {1: "rye"} and "joins 2" in regions.remarks[1]
    with pytest.raises(InputError, match=r"no column 'owner'\. It has 'name', 'Crop type'"):
        read_regions(path, cube_of(), column="owner")


def test_a_column_chooses_among_layers(tmp_path):
    path = layer(tmp_path / "a.gpkg", FIELDS, {"field": NAMES}, layer="fields")
    layer(path, [box(0, 0, 9, 7)], {"farm": ["all"]}, layer="farms")
    assert read_regions(path, cube_of(), column="farm").names == {1: "all"}
    with pytest.raises(InputError, match="several layers"):
        read_regions(path, cube_of())


def test_a_sliver_goes_to_the_first_and_a_real_overlap_is_refused(tmp_path):
    shapes = [box(0, 0, 4.55, 7), box(4.45, 0, 9, 7)]
    regions = read_regions(geojson(tmp_path / "a.json", shapes, name=NAMES), PLAIN)
    assert regions[0].values.tolist() == [1] * 5 + [2] * 4
    assert "7 of its pixels went to '<b>x</b>'" in regions.remarks[2]
    for other in box(3, 0, 9, 7), box(1, 1, 3, 3):
        with pytest.raises(InputError, match=r"'<b>x</b>' and '=1\+1' overlap"):
            read_regions(geojson(tmp_path / "a.json", [shapes[0], other], name=NAMES), PLAIN)


def test_a_region_cannot_hide_under_the_sliver_of_two_others(tmp_path):
    shapes = [box(0, 0, 51, 7), box(49, 1, 51, 3), box(49, 0, 100, 7)]
    with pytest.raises(InputError, match="overlap by 100%"):
        read_regions(geojson(tmp_path / "a.json", shapes), np.zeros((7, 100, 2)))


def test_what_a_region_loses_is_remarked_on(tmp_path):
    bow = shapely.Polygon([(0, 3), (4, 7), (4, 3), (0, 7)])
    shapes = [box(6, 0, 18, 2), box(20, 0, 22, 2), box(0, 0, 0.4, 0.4), bow, box(5, 3, 6.6, 5)]
    regions = read_regions(layer(tmp_path / "a.gpkg", shapes, {"name": list("abcde")}), cube_of())
    wanted = "75% of it lies outside", "none of the image", "no pixel", "mended", "125% of its own"
    assert all(text in regions.remarks[n] for n, text in enumerate(wanted, 1))
    assert np.unique(regions).tolist() == [-1, 1, 4, 5] and len(regions.names) == 5


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([box(20, 0, 22, 2)], "lie outside the image"),
        ([box(0, 0, 0.4, 0.4)], "holds the centre of a pixel"),
        ([shapely.Point(1, 1), shapely.LineString([(0, 0), (3, 3)])], "holds no polygons"),
        ([shapely.Polygon([(1, 1), (2, 1), (3, 1)])], "holds the centre of a pixel"),
    ],
)
def test_polygons_that_hold_no_pixel_are_refused(tmp_path, shapes, message):
    path = layer(tmp_path / "a.gpkg", shapes, {"id": range(len(shapes))})
    with pytest.raises(InputError, match=message):
        read_regions(path, cube_of())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gpkg", None, "does not exist"),
        ("a.gpkg", b"", "is empty"),
        ("a.gpkg", b"SQLite format 3\0" + bytes(99), "damaged"),
        ("a.shp", b"\0\0\x27\x0a", "lacks its .shx"),
        ("a.csv", b"x,y\n1,2\n", "in no format"),
        ("a.geojson", b'{"type": "FeatureCollection", "features": [', "JSON is damaged"),
        ("a.geojson", b'{"type": "FeatureCollection", "features": []}', "holds no polygons"),
    ],
)
def test_a_broken_file_gets_a_message(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_regions(tmp_path / name, cube_of())


def test_a_table_of_samples_has_no_regions(tmp_path):
    cube = xr.DataArray(np.ones((2, 1, 3)), {"sample": ("y", ["a", "b"])}, ("y", "x", "band"))
    with pytest.raises(InputError, match="table of samples"):
        read_regions(geojson(tmp_path / "a.json", FIELDS), cube)


@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 255), ("i4", -9), ("f4", np.nan)])
def test_a_rasters_zones_keep_their_numbers(tmp_path, factor, dtype, nodata):
    truth = np.where(expected() == 2, 200, expected() - (expected() == 1))
    cells = np.kron(np.where(truth < 0, nodata, truth), np.ones((factor, factor)))
    transform = Affine(30 / factor, 0, 500_000, 0, -30 / factor, 4_000_000)
    options = {"transform": transform, "nodata": nodata}
    path = files.geotiff(tmp_path / "a.tif", cells.astype(dtype)[..., None], **options)
    regions = read_regions(path, cube_of())
    np.testing.assert_array_equal(regions, truth)
    assert regions.names == {0: "0", 200: "200"} and not regions.remarks
    crop = read_regions(path, cube_of()[:4, :6])
    np.testing.assert_array_equal(crop, truth[:4, :6])
    assert list(crop.remarks) == [200] and "outside the image" in crop.remarks[200]


def test_a_legend_names_the_zones(tmp_path):
    zones = expected().clip(0).astype("u1")[..., None]
    header = files.envi(tmp_path / "a.img", zones, class_names=["Unclassified", *NAMES])
    regions = read_regions(header, PLAIN)
    np.testing.assert_array_equal(regions, expected())
    assert regions.names == dict(enumerate(NAMES, 1))


@pytest.mark.parametrize(
    ("values", "options", "column", "message"),
    [
        (np.full((*SHAPE, 1), 0.5), {}, None, "0.5, which is not the number of a zone"),
        (np.full((*SHAPE, 1), np.inf), {}, None, "not the number of a zone"),
        (np.ones((*SHAPE, 3)), {}, None, "has 3 bands"),
        (np.ones((*SHAPE, 1)), {}, "name", "has no columns"),
        (np.ones((*SHAPE, 1)), {"nodata": 1}, None, "holds the centre of a pixel"),
        (np.ones((*SHAPE, 1)), {"crs": "EPSG:32634"}, None, "lies outside the image"),
    ],
)
def test_a_raster_that_is_no_map_of_zones_is_refused(tmp_path, values, options, column, message):
    with pytest.raises(InputError, match=message):
        read_regions(files.geotiff(tmp_path / "a.tif", values, **options), cube_of(), column)


def test_limits_are_refused_before_the_work_is_done(tmp_path, monkeypatch):
    side = int(zoning.MAX_REGIONS**0.5) + 1
    cube, (y, x) = cube_of(shape=(side, side)), np.indices((side, side)).reshape(2, -1)
    many = layer(tmp_path / "a.gpkg", box(x, y, x + 1, y + 1), {"id": range(side**2)})
    zones = files.geotiff(tmp_path / "a.tif", np.arange(side**2, dtype="i4").reshape(side, side, 1))
    monkeypatch.setattr(polygons, "_outlines", pytest.fail)
    monkeypatch.setattr(raster, "_at_centres", pytest.fail)
    start = time.process_time()
    for path in many, zones:
        with pytest.raises(InputError, match="20,164 regions in the image, and the limit is"):
            read_regions(path, cube)
    assert time.process_time() - start < 10
    monkeypatch.setattr(raster, "MAX_CELLS", side**2 - 1)
    monkeypatch.setattr(raster, "_census", pytest.fail)
    with pytest.raises(InputError, match="Clip it"):
        read_regions(zones, cube)


def test_a_swath_takes_regions_and_areas_from_its_map(tmp_path):
    cube, _, table = make_swath(tmp_path / "emit.nc")
    whole = [box(365_000, 5_809_000, 366_000, 5_810_000)]
    regions = read_regions(geojson(tmp_path / "a.json", whole), cube)
    shown = np.zeros((12, 9), bool)
    shown[tuple(table[2:].reshape(-1, 2).T - 1)] = True
    np.testing.assert_array_equal(regions == 1, shown)
    assert sizes_of(cube, regions).mean[-1] * shown.sum() == pytest.approx(13 * 14 * 900)


def zone_area(south, north, degrees):
    """Of WGS 84 between two parallels, in m² (Snyder 1987, Map Projections, equation 3-12)."""
    a, e = 6_378_137, 0.0818191908426
    s = np.sin(np.radians([south, north]))
    q = (1 - e**2) * (s / (1 - (e * s) ** 2) + np.arctanh(e * s) / e)
    return a**2 / 2 * np.radians(degrees) * (q[1] - q[0])


@pytest.mark.parametrize("north", [1, 62, -70, 90])
def test_pixels_in_degrees_have_their_area_on_the_ellipsoid(north):
    cube = cube_of(Affine(0.01, 0, 20, 0, -0.01, north), (200, 30), 4326)
    sizes = sizes_of(cube, np.repeat([1, 2], 3000).reshape(200, 30))
    truth = [zone_area(top - 1, top, 0.3) for top in (north, north - 1)]
    np.testing.assert_allclose(3000 * sizes.mean, truth, rtol=1e-5)


def test_web_mercators_pixels_have_their_area_on_the_ground():
    radius, top = 6_378_137, 8_400_000
    south, north = np.degrees(np.arctan(np.sinh(np.array([top - 210, top]) / radius)))
    sizes = sizes_of(cube_of(Affine(30, 0, 0, 0, -30, top), crs=3857))
    assert sizes.image == pytest.approx(zone_area(south, north, np.degrees(270 / radius)), 1e-5)


@pytest.mark.parametrize(
    ("transform", "crs", "area"),
    [
        (files.TRANSFORM, 32633, 900),
        (TURNED, 32633, 900),
        (Affine(10, 0, 1e6, 0, -10, 2e5), 2263, (10 * 1200 / 3937) ** 2),  # in survey feet
    ],
)
def test_a_faithful_projection_keeps_its_own_areas(transform, crs, area):
    assert sizes_of(cube_of(transform, crs=crs)).mean == pytest.approx([area])


def test_pixels_have_no_size_without_a_crs():
    assert sizes_of(xr.DataArray(PLAIN)) is None
    assert sizes_of(cube_of().drop_vars("spatial_ref")) is None
