"""Layers that are no bands, quality flags, masks, exports' scales and the bands' responses."""

import files
import h5py
import numpy as np
import products
import pytest
import rasterio
import xarray as xr
from affine import Affine
from products import LANDSAT, MSI_BANDS, MSI_NM, OLI_NM, dark_scene, plane
from rasterio.enums import ColorInterp

from pyro_idnet.data.inputs import bands_of, on_bands
from pyro_idnet.errors import InputError
from pyro_idnet.io import match_library, read_cube

OLI, MSI = dark_scene(OLI_NM), dark_scene(MSI_NM)
GRID = OLI.shape[:2]
SR = [f"SR_B{i}" for i in range(1, 8)]


def blank(cube):
    return np.argwhere(np.isnan(cube.values).all(2)).tolist()


def marked(clear, *values):
    """A layer with these values along its first row."""
    layer = np.full(GRID, clear, "u2")
    layer[0, : len(values)] = values
    return layer


def stack(path, cube, titles, **layers):
    values = np.dstack([cube, *layers.values()]).astype(cube.dtype)
    if path.suffix == ".img":
        return files.envi(path, values, band_names=[*titles, *layers])
    return files.geotiff(path, values, descriptions=[*titles, *layers])


@pytest.mark.parametrize("swir", [("swir_1", "swir_2"), ("swir_2", "swir_3")])
def test_the_short_waves_are_told_by_their_order_however_they_are_numbered(tmp_path, swir):
    titles = [f"nbart_{word}" for word in ("blue", "green", "red", "nir_1", *swir)]
    cube = read_cube(stack(tmp_path / "a.tif", OLI[..., 1:], titles))
    assert np.allclose(cube.wavelength[-2:], [1610, 2200], atol=15)


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
def test_an_export_of_all_layers(tmp_path, name):
    others = ["SR_QA_AEROSOL", "ST_B10", "ST_ATRAN", "ST_CDIST", "ST_DRAD", "ST_EMIS", "ST_EMSD"]
    others += ["ST_QA", "ST_TRAD", "ST_URAD", "SZA", "VAA", "NDVI"]
    layers = dict.fromkeys(others, marked(44_000, 1, 2))
    layers |= {
        "QA_PIXEL": marked(products.CLEAR, products.CLOUD),
        "QA_RADSAT": marked(0, 0, 4, 256),
    }
    cube = read_cube(stack(tmp_path / name, products.landsat_counts(OLI), SR, **layers))
    np.testing.assert_allclose(cube[1:], OLI[1:], atol=1e-4)
    assert blank(cube) == [[0, 0], [0, 1]]  # the third saturated only the cirrus band
    assert all(title in cube.assumptions for title in layers)
    assert "not used: SR_QA_AEROSOL, ST_QA" in cube.assumptions


def test_layers_beside_bands_of_no_known_sensor(tmp_path):
    layers = {"SZA": marked(3000, 1), "mystery": marked(500, 1)}
    path = stack(tmp_path / "a.tif", files.counts(OLI[..., :3]), ["B2", "B3", "B4"], **layers)
    cube = read_cube(path)
    assert cube.band_name.values.tolist() == ["B2", "B3", "B4", "mystery"]
    assert "kept as bands: mystery" in cube.assumptions
    assert read_cube(path, keep_bad_bands=True).sizes["band"] == 5
    assert read_cube(path, wavelengths=[1, 2, 3, 0.9]).band.values.tolist() == [0, 1, 2, 4]


def test_a_word_that_all_bands_share_drops_none(tmp_path):
    titles = [f"cloud_free_{band}" for band in MSI_BANDS]
    path = stack(tmp_path / "a.tif", files.counts(MSI), titles, cloud_free_NDVI=marked(9, 1))
    np.testing.assert_allclose(read_cube(path), MSI, atol=1e-6)


@pytest.mark.parametrize("titles", [None, ["red", "green", "blue", "nir"]])
def test_a_fourth_band_of_bytes_is_no_alpha(tmp_path, titles):
    values = (OLI[..., 1:5] * 255).astype("u1")
    values[0, 0, 3] = 0
    path = files.geotiff(tmp_path / "a.tif", values, descriptions=titles)
    with rasterio.open(path) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    cube = read_cube(path, scale=1).sortby("band")
    np.testing.assert_array_equal(cube, values)


def test_a_drones_mosaic(tmp_path):
    titles = ["Blue-444", "Blue", "Green", "Red-650", "Red", "Red edge", "NIR"]
    values = np.dstack([OLI * 32_768, marked(29_000, 1), marked(65_535, 0)]).round().astype("u2")
    path = files.geotiff(tmp_path / "a.tif", values, descriptions=[*titles, "LWIR", ""])
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
        file.transform = Affine(0.05, 0, 500_000, 0, -0.05, 4_000_000)
    cube = read_cube(path)
    np.testing.assert_allclose(cube[1:], OLI[1:], atol=1e-4)
    assert blank(cube) == [[0, 0]] and cube.wavelength.values[[0, 3]].tolist() == [444, 650]


@pytest.mark.parametrize(("dtype", "full"), [("u1", 255), ("u2", 65_535), ("f4", 1)])
def test_the_copernicus_browser(tmp_path, dtype, full):
    for i, band in enumerate(MSI_BANDS):
        name = f"2024-06-15-00_00_2024-06-15-23_59_Sentinel-2_L2A_{band}_(Raw).tiff"
        plane(tmp_path / name, ((MSI[..., i] + 0.01) * full).astype(dtype))
    np.testing.assert_allclose(read_cube(tmp_path), MSI + 0.01, atol=1 / 255)


def test_modis_is_sorted_and_flagged(tmp_path):
    titles, counts = [f"sur_refl_b0{i}" for i in range(1, 8)], files.counts(OLI)
    counts[1, 1, 4] = -28_672
    cube = read_cube(stack(tmp_path / "a.tif", counts, titles, StateQA=marked(8, 9, 10, 11, 12)))
    assert cube.wavelength.values.tolist() == [469, 555, 645, 858.5, 1240, 1640, 2130]
    np.testing.assert_allclose(cube[2:], OLI[2:, :, [2, 3, 0, 1, 4, 5, 6]], atol=1e-6)
    assert blank(cube) == [[0, 0], [0, 1], [0, 3]]
    assert np.flatnonzero(cube[1, 1].isnull()).tolist() == [4]


def test_a_files_name_beats_a_guess_from_its_bands(tmp_path):
    counts = products.landsat_counts(OLI[..., :4], 2e-5, -0.1)
    name = "LC08_L1TP_193023_20230601_20230603_02_T1.tif"
    cube = read_cube(stack(tmp_path / name, counts, ["B2", "B3", "B4", "B8"]))
    assert cube.wavelength.values.tolist() == [482, 561, 655] and "(B8)" in cube.assumptions


def test_a_band_that_the_mtl_marks_missing(tmp_path):
    products.landsat(tmp_path, products.landsat_counts(OLI))
    groups = products.mtl_groups()
    groups["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"]["REFLECTANCE_MULT_BAND_1"] = "NULL"
    (tmp_path / f"{LANDSAT}_MTL.txt").write_text(products.mtl_text(groups))
    np.testing.assert_allclose(read_cube(tmp_path), OLI[..., 1:], atol=1e-4)


def test_hls_flags_clouds_and_not_aerosols(tmp_path):
    name = "HLS.L30.T33UUU.2023152T100000.v2.0"
    for i in range(7):
        plane(tmp_path / f"{name}.B0{i + 1}.tif", files.counts(OLI[..., i]))
    layer = plane(tmp_path / f"{name}.Fmask.tif", marked(64, 66, 68, 72, 224, 80).astype("u1"))
    assert blank(read_cube(tmp_path)) == [[0, 0], [0, 1], [0, 2]]
    assert blank(read_cube(tmp_path, mask=layer)) == [[0, 0], [0, 1], [0, 2]]
    assert f"not used: {layer.name}" in read_cube(tmp_path, keep_flagged=True).assumptions


def test_planets_flags_are_those_of_its_own_scene(tmp_path):
    values = files.counts(dark_scene(np.linspace(440, 860, 8)), "u2")
    image = files.geotiff(tmp_path / "20230601_093015_42_24a1_3B_AnalyticMS_SR_8b_clip.tif", values)
    flags = np.zeros((*GRID, 8), "u1")
    flags[..., 6], flags[0, 0, 1], flags[0, 1, 2], flags[0, 2, 5] = 90, 1, 1, 1
    plane(tmp_path / "20230601_093015_42_24a1_3B_udm2_clip.tif", flags)
    plane(tmp_path / "20230602_093015_42_24a1_3B_udm2_clip.tif", flags + 1)
    cube = read_cube(image)
    assert blank(cube) == [[0, 1], [0, 2]] and cube.wavelength[2] == 531
    radiance = image.rename(tmp_path / image.name.replace("_SR", ""))
    assert "radiance" in read_cube(radiance).assumptions


def test_desis_flags_and_level_1(tmp_path):
    image = files.enmap(tmp_path, files.counts(dark_scene(files.NM)))
    flags = np.zeros((*GRID, 10), "u1")
    flags[..., 1], flags[..., 8], flags[0, 0, 5], flags[0, 1, 2] = 1, 20, 1, 1
    plane(tmp_path / "ENMAP01-L2A-QL_QUALITY-2.tif", flags)
    plane(tmp_path / "ENMAP01-L2A-QL_QUALITY.tif", flags)
    cube = read_cube(image)
    assert blank(cube) == [[0, 0]] and "not used: ENMAP01-L2A-QL_QUALITY.tif" in cube.assumptions
    assert "radiance" not in cube.assumptions
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.replace("L2A", "L1C"))
    assert "are radiance" in read_cube(tmp_path).assumptions


def test_sentinel_saturation_survives_averaging(tmp_path):
    for i, band in enumerate(MSI_BANDS):
        counts, fine = files.counts(MSI[..., i], "u2"), band == "B04"
        counts = np.kron(counts, np.ones((2, 2), "u2")) if fine else counts
        counts[3, 3] = 65_535 if band in ("B04", "B12") else counts[3, 3]
        plane(tmp_path / f"T33UUU_20210601T100000_{band}.tif", counts, 10 if fine else 20)
    missing = np.argwhere(read_cube(tmp_path).isnull().values).tolist()
    assert missing == [[1, 1, MSI_BANDS.index("B04")], [3, 3, MSI_BANDS.index("B12")]]


def test_emits_newer_cloud_flag_is_preferred(tmp_path):
    flags = np.zeros((*GRID, 10))
    flags[0, 0, [0, 4, 7]], flags[0, 1, 9], flags[..., 8] = 1, 1, 0.2
    names = [*products.EMIT_FLAGS, "SpecTf-Cloud Probability", "SpecTf-Cloud Flag"]
    products.emit_companion(tmp_path / "EMIT_MASK_1.nc", "mask", flags, names)
    assert blank(read_cube(files.emit(tmp_path / "EMIT_RFL_1.nc", dark_scene(files.NM)))) == [
        [0, 1]
    ]


def test_prismas_level_1_is_radiance(tmp_path):
    path = files.prisma(tmp_path / "a.he5", files.scene())
    with h5py.File(path, "r+") as file:
        del file.attrs["L2ScaleVnirMin"]
        for part in "Vnir", "Swir":
            file.attrs.update({f"ScaleFactor_{part}": 1e5, f"Offset_{part}": 0})
    assert "are radiance" in read_cube(path).assumptions


@pytest.mark.parametrize("as_array", [False, True])
def test_a_mask_follows_its_own_georeference(tmp_path, as_array):
    import rioxarray

    image = files.geotiff(tmp_path / "a.tif", OLI)
    east = Affine(30, 0, 500_000 + 30 * 4, 0, -30, 4_000_000)
    mask = plane(
        tmp_path / "mask.tif", np.tile(np.arange(10) < 3, (8, 1)).astype("u1"), transform=east
    )
    assert "not used: mask.tif" in read_cube(image).assumptions
    cube = read_cube(image, mask=rioxarray.open_rasterio(mask)[0] if as_array else mask)
    assert np.flatnonzero(cube.notnull().all(("y", "band"))).tolist() == [4, 5, 6]
    far = plane(tmp_path / "far.tif", np.ones(GRID, "u1"), crs="EPSG:32632")
    with pytest.raises(InputError, match="own georeference"):
        read_cube(image, mask=far)


@pytest.mark.parametrize(
    ("name", "titles", "band", "edges"),
    [
        ("LE07_a", ["B1", "B2", "B3", "B4"], 2, (631, 692)),
        ("LT05_a", ["B1", "B2", "B3", "B4"], 2, (625, 693)),
        ("a", SR, 3, (636, 673)),
        ("S2B_a", MSI_BANDS, 9, (2093, 2276)),
        ("a", MSI_BANDS, 3, (698, 711)),
    ],
)
def test_a_band_is_a_box_between_its_edges(tmp_path, name, titles, band, edges):
    cube = read_cube(stack(tmp_path / f"{name}.tif", MSI[..., : len(titles)], titles))
    nm = np.arange(400.0, 2500)
    inside = (edges[0] <= nm) & (nm <= edges[1])
    spectra = [np.where(inside, 0.05, 0.5), nm / 5000]
    library = xr.DataArray(spectra, {"wavelength": ("band", nm)}, ("spectrum", "band"))
    matched = match_library(library, cube)[:, band]
    np.testing.assert_allclose(matched, [0.05, np.mean(edges) / 5000], atol=1e-4)


def test_other_wavelengths_void_the_edges(tmp_path):
    path = stack(tmp_path / "a.tif", OLI, SR)
    assert "lower_edge" in read_cube(path, wavelengths=OLI_NM + 1).coords
    assert "lower_edge" not in read_cube(path, wavelengths=OLI_NM + 100).coords


def test_a_model_says_that_it_cannot_be_resampled(tmp_path):
    fine = read_cube(files.envi(tmp_path / "a.img", files.scene(), wavelength=files.NM))
    with pytest.raises(InputError, match=r"can't be resampled.*spectra\.csv"):
        on_bands(read_cube(stack(tmp_path / "b.tif", OLI, SR)), bands_of(fine))


def on(nm):
    return xr.DataArray(np.zeros((1, 1, len(nm))), {"wavelength": ("band", nm)}, ("y", "x", "band"))


@pytest.mark.parametrize("step", [1, 7.4])
def test_a_model_of_broad_bands_refuses_a_finer_cube(tmp_path, step):
    broad = bands_of(read_cube(stack(tmp_path / "a.tif", OLI, SR)))
    fine = on(np.arange(400.0, 2500, step))
    for model in broad, bands_of(on(OLI_NM + 0.3)):
        with pytest.raises(InputError, match="can't be resampled to a finer"):
            on_bands(fine, model)
    thinned = on(fine.wavelength.values[::30])
    np.testing.assert_array_equal(on_bands(fine, bands_of(thinned)).wavelength, thinned.wavelength)


def test_a_model_takes_only_broad_bands_that_cover_its_centres(tmp_path):
    sentinel = read_cube(stack(tmp_path / "a.tif", MSI, MSI_BANDS))
    taken = on_bands(sentinel, bands_of(on(OLI_NM[1:]))).band_name.values
    assert taken.tolist() == ["B02", "B03", "B04", "B8A", "B11", "B12"]
    older = bands_of(on(np.array([485, 560, 660, 830, 1650, 2215])))
    with pytest.raises(InputError, match="lacks 1 of them"):
        on_bands(read_cube(stack(tmp_path / "b.tif", OLI, SR)), older)


@pytest.mark.parametrize(("count", "thermal", "kept"), [(7, [5], 6), (11, [9, 10], 7)])
def test_kelvins_among_fractions_are_no_bands(tmp_path, count, thermal, kept):
    values = dark_scene(np.linspace(400, 2400, count))
    values[..., thermal] += 290
    cube = read_cube(stack(tmp_path / "a.tif", values, [f"B{i + 1}" for i in range(count)]))
    assert cube.sizes["band"] == kept and cube.max() < 1 and "Landsat" in cube.assumptions


def test_a_composite_of_earth_engine(tmp_path):
    counts, titles = products.landsat_counts(OLI), [f"{band}_median" for band in SR]
    np.testing.assert_array_equal(
        read_cube(stack(tmp_path / "a.tif", counts, titles)).wavelength, OLI_NM
    )
    clouds = {"MSK_CLASSI_OPAQUE": marked(0, 1), "MSK_CLASSI_SNOW_ICE": marked(0, 0, 1)}
    assert blank(read_cube(stack(tmp_path / "b.tif", MSI, MSI_BANDS, **clouds))) == [[0, 0]]


@pytest.mark.parametrize(
    ("band", "layer", "clear", "cloud"),
    [
        ("HLSL30.020_B0", "HLSL30.020_Fmask", 64, 66),
        ("MOD09GA.061_sur_refl_b0", "MOD09GA.061_state_1km", 8, 9),
    ],
)
def test_an_order_from_appeears(tmp_path, band, layer, clear, cloud):
    for i in range(7):
        plane(tmp_path / f"{band}{i + 1}_doy2023152_aid0001.tif", files.counts(OLI[..., i]))
    plane(tmp_path / f"{layer}_doy2023152_aid0001.tif", marked(clear, cloud))
    plane(tmp_path / f"{layer}_doy2023151_aid0001.tif", marked(clear, clear, cloud))
    cube = read_cube(tmp_path)
    assert blank(cube) == [[0, 0]] and "lower_edge" in cube.coords
    plane(tmp_path / f"{band}1_doy2023160_aid0001.tif", files.counts(OLI[..., 0]))
    with pytest.raises(InputError, match="several scenes"):
        read_cube(tmp_path)


def test_the_browsers_bands_with_their_data_mask(tmp_path):
    for i in range(7):
        planes = np.dstack([OLI[..., i] * 65_535, marked(65_535, 0)]).astype("u2")
        plane(tmp_path / f"2024-06-15-00_00_Landsat_8-9_L2_B0{i + 1}_(Raw).tiff", planes)
    cube = read_cube(tmp_path)
    np.testing.assert_allclose(cube[1:], OLI[1:], atol=1e-4)
    assert blank(cube) == [[0, 0]] and cube.wavelength[3] == 655


def test_a_drones_mosaic_without_titles(tmp_path):
    counts = (OLI[..., :5] * 32_768).round().astype("u2")
    cube = read_cube(plane(tmp_path / "a.tif", counts, 0.05))
    np.testing.assert_allclose(cube, OLI[..., :5], atol=1e-4)
    assert "drone" not in read_cube(plane(tmp_path / "b.tif", counts, 5)).assumptions


def test_bytes_of_level_1_are_no_percentages(tmp_path):
    counts, name = (OLI * 200).astype("u1") + 1, "LT05_L1TP_193023_20100601_20200603_02_T1"
    cube = read_cube(products.landsat(tmp_path, counts, name, "B", range(1, 5)))
    np.testing.assert_array_equal(cube, counts[..., :4])
    assert "needs its MTL" in cube.assumptions


@pytest.mark.parametrize("classes", [np.full(GRID, 4e-4), marked(7, 8) / 2])
def test_flags_that_were_scaled_or_averaged(tmp_path, classes):
    cube = read_cube(stack(tmp_path / "a.tif", MSI, MSI_BANDS, SCL=classes))
    assert not blank(cube) and "SCL were not used" in cube.assumptions


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
def test_an_index_leaves_the_bands_their_wavelengths(tmp_path, name):
    cube = read_cube(stack(tmp_path / name, OLI, [f"{nm} nm" for nm in OLI_NM], NDVI=OLI[..., 0]))
    assert cube.wavelength.values.tolist() == list(OLI_NM)


@pytest.mark.parametrize(
    ("image", "layer"),
    [
        ("renamed", "tile_udm2"),
        ("20230601_1003_3B_AnalyticMS", "20230601_1003_3B_AnalyticMS_DN_udm"),
    ],
)
def test_a_layer_that_may_be_the_images_is_named(tmp_path, image, layer):
    plane(tmp_path / f"{layer}.tif", marked(0, 2))
    cube = read_cube(files.geotiff(tmp_path / f"{image}.tif", OLI))
    assert f"not used: {layer}.tif" in cube.assumptions
