"""Hints at what a material is, its colour, and how far to trust it."""

import re

import numpy as np
import pytest
from made_up import make_cube, make_result
from quick import library_of
from scipy.spatial import ConvexHull

from pyro_idnet import InputError
from pyro_idnet.output import write_results
from pyro_idnet.output.drawing import line_styles
from pyro_idnet.output.matches import continuum_removed
from pyro_idnet.output.reliability import reliabilities
from pyro_idnet.trust import findings


def likenesses(folder, result, cube, entries, **options):
    catalogue = library_of(**entries).assign_coords(spectrum=list(entries))
    catalogue = catalogue.assign_coords(wavelength=cube.wavelength.variable)
    write_results(folder, result, cube, catalogue=catalogue, **options)
    page = (folder / "report.html").read_text("utf-8")
    return dict(re.findall(r'"name">([^<]*)</span> <small class="likeness">(.*?)<', page))


def test_the_continuum_is_the_upper_convex_hull():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x, y = rng.permutation(30.0 * np.arange(15)), rng.uniform(0.1, 1, 15)
        facets = ConvexHull(np.c_[x, y]).equations
        slope, rise, offset = facets[facets[:, 1] > 0].T
        hull = (-(slope * x[:, None] + offset) / rise).min(1)
        np.testing.assert_allclose(continuum_removed(x, y), y / hull)


def test_a_range_matches_by_the_feature_and_not_by_the_slope(tmp_path):
    cube, spectra = make_cube()
    nm = cube.wavelength.values
    dips = 1 - 0.05 * np.exp(-(((nm - np.c_[[680, 760]]) / 25) ** 2))
    spectra[0] = nm / 1000 * dips[0]
    entries = {"same slope": nm / 1000 * dips[1], "same dip": (1 - nm / 1000) * dips[0] ** 3}
    found = tmp_path, make_result(cube, spectra), cube, entries
    assert likenesses(*found)["material 1"].endswith("same slope")
    assert likenesses(*found, match_range=(600, 820))["material 1"].endswith("same dip")
    with pytest.raises(InputError, match="holds 2 bands"):
        likenesses(*found, match_range=(600, 620))


def test_a_material_of_dark_pixels_takes_no_name_from_its_shape(tmp_path):
    cube, spectra = make_cube()
    result = make_result(cube, spectra)
    result["illumination"] = 1 - 0.95 * (result.abundance[..., 1] > 0.5)
    found = likenesses(tmp_path, result, cube, {"grass": spectra[0], "white roof": spectra[1]})
    assert found == {"material 1": "0.0° from grass", "material 2": "dark"}


def test_colours_follow_names_and_no_two_curves_are_alike():
    names = ["Soil", "open_water", "dry grass", "Trees", "street", "grass", "crops", "lawn", "seal"]
    styles = line_styles(names)
    red, green, blue = np.array([list(bytes.fromhex(colour[1:])) for colour, _ in styles]).T
    assert red[0] > green[0] > blue[0] and blue[1] > green[1] and red[2] > green[2] > blue[2]
    assert all(green[k] > max(red[k], blue[k]) for k in (3, 5, 6, 7))
    assert len(set(styles)) == len(names)
    assert len(set(line_styles(map(str, range(28))))) == 28


def test_a_grade_sets_the_error_against_how_much_the_material_varies():
    result = make_result(*make_cube(materials=4))
    result.abundance[..., 3] *= 0.001
    result.abundance_sd[..., 3] = 0.002
    result["label_rmse"] = "endmember", [0.02, 0.08, 0.27, np.nan]
    assert [row[2:] for row in reliabilities(result, findings(result))] == [
        ("2.0", "well mapped", True),
        ("8", "roughly mapped", True),
        ("27", "poorly mapped", True),
        ("0.2", "hardly present", False),
    ]
    doubtful = result.drop_vars("label_rmse").assign(band_pattern=9.0)
    assert reliabilities(doubtful, findings(doubtful))[0].grade == "well mapped at best"
