"""The report as a reader uses it, in the system's Chromium.

A page takes seconds to load, so most tests share one. Any error or request fails the test.
"""

import re
import shutil
from contextlib import contextmanager

import matplotlib
import numpy as np
import pytest
from made_up import NORTH_UP, make_cube, make_result
from playwright.sync_api import expect, sync_playwright
from quick import BRIEF, library_of, scene

import pyro_idnet as idn
from pyro_idnet.output import write_results

NAMES = ["<b>x</b>", "</script><img src=x>", "<!--{{ 6 * 7 }}&amp;"]
LAPTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
COLOUR_AT = """(canvas, [x, y]) => new Promise(done => requestAnimationFrame(() => done([
    ...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data])))"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not program:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def opened(browser, folder, device=LAPTOP):
    address = (folder / "report.html").as_uri()
    with browser.new_context(offline=True, **device) as context:
        page = context.new_page()
        page.faults = []
        page.on("console", lambda x: x.type == "error" and page.faults.append(x.text))
        page.on("pageerror", lambda error: page.faults.append(error))
        page.on("request", lambda x: x.url == address or page.faults.append(x.url))
        page.goto(address)
        page.locator("body[aria-busy=false]").wait_for()
        yield page
        assert page.faults == []


class Canvas:
    """Works out where a cell lies on the screen, without asking the page's own code."""

    def __init__(self, page, selector, cells):
        self.locator = page.locator(f"{selector} canvas")
        self.locator.evaluate("canvas => canvas.scrollIntoView({block: 'center'})")
        box = self.locator.bounding_box()
        self.corner, self.size = np.array([[box["x"], box["y"]], [box["width"], box["height"]]])
        self.cells = np.array(cells)

    def spot(self, x, y, zoom=1, centre=None):
        offset = np.array([x, y]) + 0.5 - (self.cells / 2 if centre is None else centre)
        return self.corner + self.size / 2 + offset * zoom * min(self.size / self.cells)

    def colour(self, spot):
        return self.locator.evaluate(COLOUR_AT, ((spot - self.corner) / self.size).tolist())


def assert_shows(page, result, cube, row, column):
    expect(page.locator("#row")).to_have_value(str(row))
    expect(page.locator("#column")).to_have_value(str(column))
    page.locator("#inspector[aria-busy=false]").wait_for()
    pixel = result.isel(y=row, x=column)
    cells = " ".join(page.locator("#fractions td").all_inner_texts())
    shown = np.array(re.findall(r"[\d.]+", cells), float).reshape(-1, 3).T / 100
    expected = pixel.abundance, pixel.abundance_lower, pixel.abundance_upper
    np.testing.assert_allclose(shown, expected, atol=5.01e-4, rtol=0)
    tolerance = float(re.search(r"within (\S+)\.( |$)", page.inner_text("#tolerance"))[1])
    lines = page.locator("#pixel-chart").evaluate("chart => chart.data")
    for line, values in zip(lines, [cube[row, column], pixel.reconstruction], strict=True):
        x, y = np.array(
            [xy for xy in zip(line["x"], line["y"], strict=True) if xy[0] is not None]
        ).T
        np.testing.assert_allclose(x, cube.wavelength, rtol=1e-5)
        np.testing.assert_allclose(y, values, atol=1.01 * tolerance, rtol=0)


def assert_colour(found, scale, share):
    assert abs(np.array(found) - matplotlib.colormaps[scale](float(share), bytes=True)).max() < 20


def assert_fits_the_screen(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@pytest.fixture(scope="module")
def fitted(browser, tmp_path_factory):
    """A fit with a library and labels, whose every name would be markup if it could."""
    truth, folder = scene("bilinear"), tmp_path_factory.mktemp("report")
    cube = truth.cube[:16].assign_attrs(source="<b>x.hdr", assumptions=NAMES[1])
    cube[0, 23] = np.nan
    library = library_of(**dict(zip(NAMES, truth.spectra.values, strict=True)))
    library = library.assign_coords(spectrum=NAMES)
    labels = truth.abundance[:16].assign_coords(endmember=NAMES)
    labels = labels.where(np.eye(16, 24, dtype=bool)[..., None])
    net = idn.IDNet(mixing=idn.parts.BilinearMixing(), **BRIEF)
    net.fit(cube, library=library, labels=labels)
    write_results(folder, net.unmix(cube), cube, net, catalogue=library)
    with opened(browser, folder) as page:
        yield page, net.unmix(cube, full=True), cube


@pytest.fixture
def report(fitted):
    page = fitted[0]
    yield fitted
    if page.is_enabled("#zoom-reset"):
        page.click("#zoom-reset")
    assert page.faults == []


def test_the_verdict_comes_first_and_has_no_backticks(report):
    page, result, _ = report
    page.evaluate("scrollTo(0, 0)")
    assert page.locator("#verdict").bounding_box()["y"] < 100
    said = " ".join(page.text_content("#verdict").split())
    for line in idn.verdict(result):
        assert re.sub("^(ok|note|CAUTION): |`", "", line) in said
    assert "`" not in page.inner_text("main") + said
    assert_fits_the_screen(page)


@pytest.mark.parametrize("figure", ["#picture", "#chosen", ".material:last-child"])
def test_a_click_shows_that_pixels_numbers(report, figure):
    page, result, cube = report
    canvas = Canvas(page, figure, (24, 16))
    for row, column in (0, 0), (15, 23), (3, 17):
        page.mouse.click(*canvas.spot(column, row))
        assert_shows(page, result, cube, row, column)


def test_the_maps_zoom_and_pan_together_and_a_click_still_finds_its_pixel(report):
    page, result, cube = report
    picture = Canvas(page, "#picture", (24, 16))
    page.mouse.dblclick(*picture.spot(8, 6))  # halves the way from the centre to that cell
    page.mouse.down()
    page.mouse.move(*picture.spot(6, 6), steps=3)  # by one cell of the zoomed map
    page.mouse.up()
    assert_shows(page, result, cube, 6, 8)  # a drag is no click
    view = {"zoom": 2, "centre": np.array([(12 + 8.5) / 2 + 1, (8 + 6.5) / 2])}
    page.select_option("#layer", "fraction-0")
    for material, figure in enumerate(["#chosen", ".material:nth-child(2)"]):
        canvas, row, column = Canvas(page, figure, (24, 16)), 9 - 4 * material, 15
        spot = canvas.spot(column, row, **view)
        assert_colour(canvas.colour(spot), "viridis", result.abundance[row, column, material])
        page.mouse.click(*spot)
        assert_shows(page, result, cube, row, column)


def test_the_wheel_zooms_about_the_pointer_and_the_keys_move_the_mark(report):
    page, result, cube = report
    page.mouse.move(*(spot := Canvas(page, "#chosen", (24, 16)).spot(20, 3)))
    page.mouse.wheel(0, -240)
    expect(page.locator("#zoom-reset")).to_be_enabled()
    page.mouse.click(*spot)
    page.keyboard.press("ArrowDown")
    assert_shows(page, result, cube, 4, 20)


def test_the_uncertainty_map_shows_the_width_of_the_interval(report):
    page, result, _ = report
    page.select_option("#kind", "width")
    canvas = Canvas(page, ".material:first-child", (24, 16))
    top = float(page.inner_text(".material:first-child .top").partition("%")[0]) / 100
    width = (result.abundance_upper - result.abundance_lower)[12, 2, 0]
    assert_colour(canvas.colour(canvas.spot(2, 12)), "magma", width / top)
    page.select_option("#kind", "fraction")


def test_a_pixel_without_data_is_blank_and_has_no_numbers(report):
    page = report[0]
    for figure in "#picture", "#chosen":
        canvas = Canvas(page, figure, (24, 16))
        assert canvas.colour(canvas.spot(23, 0))[3] == 0
    page.mouse.click(*canvas.spot(23, 0))
    expect(page.locator("#place")).to_have_text("Row 0, column 23: no data")
    assert not "".join(page.locator("#fractions td").all_inner_texts()).strip()


def test_names_stay_text_even_in_a_charts_tooltip(report):
    page = report[0]
    assert page.title() == "<b>x.hdr · idnet"
    for selector in ".material .name", "#fractions .name", ".matches tbody tr:first-child span":
        assert page.locator(selector).all_inner_texts() == NAMES
    assert page.locator("main img, main b:not(:empty)").count() == 0
    chart = page.locator("#all-spectra .chart")
    chart.evaluate(
        "c => Plotly.Fx.hover(c, [0, 1, 2].map(k => ({curveNumber: k, pointNumber: 9})))"
    )
    expect(chart.locator(".hovertext .name")).to_have_count(3)
    assert sorted(chart.locator(".hovertext .name").all_text_contents()) == sorted(NAMES)


def test_each_label_is_plotted_against_its_estimate(report):
    page, result, _ = report
    for material in range(3):
        card, one = page.locator("#labels .card").nth(material), result.isel(endmember=material)
        assert card.locator(".point").count() == 16
        dots = card.locator(".chart").evaluate("chart => chart.data[1]")
        np.testing.assert_allclose(dots["x"], one.label_abundance, atol=1e-5)
        np.testing.assert_allclose(dots["y"], one.label_estimate, atol=1e-5)
        assert f"RMSE {one.label_rmse:.3f}, bias {one.label_bias:+.3f}" in card.inner_text()


def test_a_thinned_scene_says_so_and_shows_the_kept_pixels_own_numbers(
    browser, tmp_path, monkeypatch
):
    monkeypatch.setattr("pyro_idnet.output.overview.MAX_PIXELS", 400)
    monkeypatch.setattr("pyro_idnet.output.report.compression.TILE_VALUES", 3000)
    cube, spectra = make_cube((50, 58), bands=40, transform=NORTH_UP)
    cube += np.random.default_rng(1).normal(0, 0.02, cube.shape)
    lazy = cube.chunk(y=7)
    result = make_result(lazy, spectra, full=True)
    write_results(tmp_path, result, lazy)
    with opened(browser, tmp_path) as page:
        assert "one in 3 of the rows and columns" in page.inner_text("#thinning")
        assert page.locator("#verdict code").count() and "`" not in page.inner_text("main")
        page.mouse.click(*Canvas(page, "#picture", (20, 17)).spot(18, 16))
        assert_shows(page, result, cube, 48, 54)
        assert f"x {cube.x[54]:.0f}, y {cube.y[48]:.0f}" in page.inner_text("#place")
        page.fill("#row", "7")
        page.press("#row", "Enter")
        assert_shows(page, result, cube, 6, 54)


def test_a_flight_line_is_turned_and_answers_to_fingers_on_a_phone(browser, tmp_path):
    cube, spectra = make_cube((40, 8), materials=9)
    result = make_result(cube, spectra, [f"{k}_" + "long" * 30 for k in range(9)], full=True)
    write_results(tmp_path, result, cube)
    with opened(browser, tmp_path, PHONE) as page:
        assert_fits_the_screen(page)
        canvas = Canvas(page, "#picture", (40, 8))
        page.touchscreen.tap(*canvas.spot(30, 2))
        assert_shows(page, result, cube, 30, 5)  # a quarter turn anticlockwise, and no mirror
        screen, (x, y) = page.context.new_cdp_session(page), canvas.corner + canvas.size / 2
        for kind, reach in (
            ("touchStart", 40),
            ("touchMove", 60),
            ("touchMove", 80),
            ("touchEnd", 0),
        ):
            fingers = [{"x": x + side * reach, "y": y} for side in (-1, 1) if reach]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        page.touchscreen.tap(*canvas.spot(24, 4, zoom=2))
        assert_shows(page, result, cube, 24, 3)


def test_a_table_of_samples_is_folded_into_squares_with_their_names(browser, tmp_path):
    cube, spectra = make_cube((30, 1))
    cube = cube.assign_coords(sample=("y", [f"<b>{k}</script>" for k in range(30)]))
    result = make_result(cube, spectra, full=True)
    write_results(tmp_path, result, cube)
    with opened(browser, tmp_path) as page:
        page.mouse.click(*Canvas(page, "#chosen", (8, 4)).spot(3, 2))
        assert_shows(page, result, cube, 19, 0)
        assert page.inner_text("#place") == "<b>19</script>"


def test_a_scene_without_data_still_gets_a_page(browser, tmp_path):
    cube, spectra = make_cube()
    write_results(tmp_path, make_result(cube * np.nan, spectra), cube * np.nan)
    with opened(browser, tmp_path) as page:
        text = page.inner_text("main")
        assert "No pixel with data" in text and not re.search(r"\bnan\b", text, re.I)
