"""The report as a reader uses it. A page takes seconds to load, so most tests share one."""

import re

import numpy as np
import pytest
import xarray as xr
from browsing import (
    PHONE,
    Canvas,
    assert_colour,
    assert_fits_the_screen,
    assert_shows,
    chart_range,
    is_chromium,
    opened,
    pinch,
)
from made_up import NORTH_UP, make_cube, make_result
from playwright.sync_api import expect
from quick import BRIEF, library_of, scene

import pyro_idnet as idn
from pyro_idnet.output import write_results

NAMES = ["<b>x</b>", "</script><img src=x>", "<!--{{ 6 * 7 }}&amp;"]
REGIONS = xr.DataArray(
    np.full((16, 24), -1), dims=("y", "x"), attrs={"names": {7: NAMES[1], 2: "=a"}}
)
REGIONS[8:14, 2:6], REGIONS[1:4, 18:21] = 7, 2


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A fit with a library, labels and regions, whose every name would be markup if it could."""
    truth, folder = scene("bilinear"), tmp_path_factory.mktemp("report")
    cube = truth.cube[:16].assign_attrs(source="<b>x.hdr", assumptions=NAMES[1])
    cube[0, 23] = np.nan
    library = library_of(**dict(zip(NAMES, truth.spectra.values, strict=True)))
    library = library.assign_coords(spectrum=NAMES)
    labels = truth.abundance[:16].assign_coords(endmember=NAMES)
    labels = labels.where(np.eye(16, 24, dtype=bool)[..., None])
    net = idn.IDNet(mixing=idn.parts.BilinearMixing(), label_folds=2, **BRIEF)
    net.fit(cube, library=library, labels=labels)
    result = net.unmix(cube, full=True)
    result.unexplained[10, 20], result.rmse[14, 1] = 1, 100
    write_results(folder, result, cube, net, catalogue=library, regions=REGIONS)
    return folder, result, cube, net.area(cube, REGIONS)


@pytest.fixture(scope="module")
def fitted(browser, written):
    with opened(browser, written[0]) as page:
        yield page, *written[1:3]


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
    said, folded = (" ".join(page.text_content(x).split()) for x in ("#verdict", "#findings"))
    grade, *lines = idn.verdict(result)
    assert grade.partition(". ")[0] in said and not page.is_visible("#findings li >> nth=0")
    for line in lines:
        assert re.sub("^(ok|note|CAUTION): |`", "", line) in folded
    assert all(page.locator("#findings li small").all_text_contents())
    errors = re.findall(r"([\d.]+) points", page.inner_text("#reliability"))
    np.testing.assert_allclose(np.array(errors, float), 100 * result.label_rmse, atol=0.51)
    assert "`" not in page.inner_text("main") + said
    assert_fits_the_screen(page)
    menu = page.locator("#layer")
    natural = menu.evaluate("menu => document.body.appendChild(menu.cloneNode(true)).offsetWidth")
    page.evaluate("document.body.lastElementChild.remove()")
    assert menu.bounding_box()["width"] >= natural - 1  # so none of its text is cut off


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
    if not is_chromium(page.context.browser):  # whose driver makes two single clicks
        x, y = picture.spot(8, 6)
        picture.locator.dispatch_event("dblclick", {"clientX": x, "clientY": y})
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


def test_the_wheel_scrolls_the_page_and_zooms_only_with_ctrl(report):
    page, result, cube = report
    page.mouse.move(*Canvas(page, "#chosen", (24, 16)).spot(20, 3))
    page.mouse.wheel(0, -900)
    page.wait_for_function("() => scrollY === 0")
    assert page.is_disabled("#zoom-reset")
    page.mouse.move(*(spot := Canvas(page, "#chosen", (24, 16)).spot(20, 3)))
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    expect(page.locator("#zoom-reset")).to_be_enabled()
    page.mouse.click(*spot)
    assert_shows(page, result, cube, 3, 20)


def test_the_keys_still_move_the_mark_after_a_click_on_a_button(report):
    page, result, cube = report
    go_to(page, 3, 20)
    for row, button in enumerate(["#zoom-in", "#zoom-reset", "#fractions button >> nth=1"], 4):
        page.click(button)
        page.wait_for_function("() => !document.activeElement.disabled")
        page.keyboard.press("ArrowDown")
        assert_shows(page, result, cube, row, 20)


def go_to(page, row, column):
    page.evaluate(f"location.hash = 'row={row}&column={column}'")
    expect(page.locator("#place")).to_contain_text(f"Row {row}, column {column}")
    page.locator("#inspector[aria-busy=false]").wait_for()


def type_row(page, row):
    page.click("#row", position={"x": 5, "y": 10})
    for key in "End", "Backspace", "Backspace", *str(row), "Enter":
        page.keyboard.press(key)


def test_a_row_that_the_scene_lacks_is_refused_aloud(report):
    page = report[0]
    go_to(page, 2, 9)
    type_row(page, 999)
    expect(page.locator("#no-such-pixel")).to_have_text(
        "There is no row 999. The rows go from 0 to 15."
    )
    assert page.inner_text("#place") == "Row 2, column 9"


def test_an_unexplained_pixel_is_marked_on_every_map_and_a_cut_scale_says_so(report):
    page = report[0]
    go_to(page, 10, 20)
    assert all("can't explain" in x for x in page.locator(".material .reading").all_inner_texts())
    page.select_option("#layer", "unexplained")
    assert page.inner_text("#chosen .top") == "not explained"
    page.select_option("#layer", "rmse")
    assert page.inner_text("#chosen .top").startswith("≥")
    assert (
        "image's units" in (meaning := page.inner_text("#chosen .meaning")) and "beyond" in meaning
    )
    assert (
        page.evaluate("getComputedStyle(document.querySelector('.scale i')).printColorAdjust")
        == "exact"
    )


def test_a_chart_zooms_by_keys_keeps_the_next_pixel_in_sight_and_hides_a_curve(report):
    page, _, cube = report
    go_to(page, 2, 9)
    box = Canvas(page, "#inspector", (1, 1), "#pixel-chart")
    chart, whole = box.locator, chart_range(box.locator)
    chart.press("+")
    assert np.ptp(chart_range(chart)) == pytest.approx(np.ptp(whole) / 2)
    page.click("#inspector [data-zoom=reset]")
    np.testing.assert_allclose(chart_range(chart), whole)
    box = Canvas(page, "#inspector", (1, 1), "#pixel-chart")
    page.mouse.move(*box.corner + box.size * [0.4, 0.1])
    page.mouse.down()
    page.mouse.move(*box.corner + box.size * [0.7, 0.25], steps=3)
    page.mouse.up()
    page.wait_for_function(
        "() => document.getElementById('pixel-chart').layout.xaxis.autorange === false"
    )
    left, right = chart_range(chart)
    go_to(page, 12, 1)
    values = cube[12, 1][(left < cube.wavelength) & (cube.wavelength < right)]
    low, high = chart_range(chart, "yaxis")
    assert chart_range(chart).tolist() == [left, right] and low < values.min() < values.max() < high
    page.click("#inspector [data-curve='1']")
    expect(chart.locator(".trace")).to_have_count(1)
    page.click("#inspector [data-curve='1']")
    page.click("#inspector [data-zoom=reset]")
    assert chart.locator(".ytitle").text_content()


def test_each_region_has_its_areas_and_its_outline(report, written):
    page, areas = report[0], written[3]
    assert page.locator("#regions tbody button").all_inner_texts() == [NAMES[1], "=a"]
    shown = np.array(page.locator("#regions td strong").all_inner_texts(), float).reshape(2, 3)
    np.testing.assert_allclose(shown, areas.area.sel(region=[7, 2]), atol=0.051)
    page.click("#regions tbody button >> nth=0")
    expect(page.locator("#here")).to_have_text(f"It lies in the region {NAMES[1]}.")
    canvas = Canvas(page, "#regions", (24, 16))
    edge = canvas.spot(1.5, 9)
    assert any(
        canvas.colour(edge + np.array([dx, 0])) == [255, 45, 149, 255] for dx in (-0.5, 0, 0.5)
    )


def test_a_dot_and_its_plot_find_each_other(report):
    page, result, cube = report
    page.mouse.click(*Canvas(page, "#plots", (24, 16)).spot(5, 5))
    assert_shows(page, result, cube, 5, 5)
    chart = page.locator("#labels .chart").first
    dots = chart.evaluate("chart => chart.data[1]")
    truth = scene("bilinear").abundance.values[range(16), range(16), 0]
    assert dots["x"][dots["selectedpoints"][0]] == pytest.approx(truth[5], abs=1e-5)
    chart.locator(".point").nth(int(np.argmax(dots["x"]))).hover(force=True)
    expect(chart.locator(".hovertext")).to_be_visible()
    page.mouse.down()
    page.mouse.up()
    expect(page.locator("#here")).to_contain_text(f"{NAMES[0]} {truth.max():.1%}")


def test_the_uncertainty_map_shows_the_width_of_the_interval(report):
    page, result, _ = report
    page.select_option("#kind", "width")
    canvas = Canvas(page, ".material:first-child", (24, 16))
    top = float(page.inner_text(".material:first-child .top").lstrip("≥ ")) / 100
    width = (result.abundance_upper - result.abundance_lower)[12, 2, 0]
    assert_colour(canvas.colour(canvas.spot(2, 12)), "magma", width / top)
    go_to(page, 12, 2)
    reading = re.search(r"(\S+) points wide", page.inner_text(".material:first-child .reading"))
    assert float(reading[1]) == pytest.approx(100 * float(width), abs=0.11)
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
        card, one = (
            page.locator("#labels .with-chart").nth(material),
            result.isel(endmember=material),
        )
        assert card.locator(".point").count() == 16
        dots = card.locator(".chart").evaluate("chart => chart.data[1]")
        np.testing.assert_allclose(dots["x"], one.label_abundance, atol=1e-5)
        np.testing.assert_allclose(dots["y"], one.label_estimate, atol=1e-5)
        assert f"hold {one.label_coverage:.0%} of the labels" in card.inner_text()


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
        type_row(page, 7)
        assert_shows(page, result, cube, 6, 54)
        assert "lacks row 7" in page.inner_text("#no-such-pixel")
        assert "EPSG:32633" in page.inner_text("#place")
        canvas, ruler = Canvas(page, "#picture", (20, 17)), page.locator("#picture .ruler")
        cells = ruler.locator("i").bounding_box()["width"] / min(canvas.size / canvas.cells)
        assert ruler.inner_text() == f"{round(3 * 30 * cells, -1):g} m"
        page.select_option("#layer", "width-1")
        page.reload()
        assert_shows(page, result, cube, 6, 54)
        assert page.input_value("#layer") == "width-1"


def test_a_flight_line_is_turned_and_answers_to_fingers_on_a_phone(browser, tmp_path):
    cube, spectra = make_cube((40, 8), materials=9)
    result = make_result(cube, spectra, [f"{k}_" + "long" * 30 for k in range(9)], full=True)
    rows = [
        ["region", "material", "area", "area_lower", "area_upper", "unit", "region_area", "remarks"]
    ]
    rows[0] += ["percent", "percent_lower", "percent_upper"]
    rows += [
        ["field" * 30, name, *"213", "ha", "18", "", *"213"] for name in result.endmember.values
    ]
    write_results(tmp_path, result, cube, regions=rows)
    with opened(browser, tmp_path, PHONE) as page:
        assert page.locator("#regions td strong").all_inner_texts() == ["2.0"] * 9
        assert_fits_the_screen(page)
        if not is_chromium(browser):
            return
        canvas = Canvas(page, "#picture", (40, 8))
        page.touchscreen.tap(*canvas.spot(30, 2))
        assert_shows(page, result, cube, 30, 5)  # a quarter turn anticlockwise, and no mirror
        pinch(page, *canvas.corner + canvas.size / 2)
        page.touchscreen.tap(*canvas.spot(24, 4, zoom=2))
        assert_shows(page, result, cube, 24, 3)
        chart = Canvas(page, "#inspector", (1, 1), "#pixel-chart")
        whole = np.ptp(chart_range(chart.locator))
        pinch(page, *chart.corner + chart.size / 2)
        assert np.ptp(chart_range(chart.locator)) == pytest.approx(whole / 2, rel=0.15)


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
