"""The report in the system's Chromium or Firefox. Any error or request fails the test."""

import re
from contextlib import contextmanager

import matplotlib
import numpy as np
from playwright.sync_api import expect

LAPTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
COLOUR_AT = """(canvas, [x, y]) => new Promise(done => requestAnimationFrame(() => done([
    ...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data])))"""


def is_chromium(browser):
    """Only it can be told to be a phone, or to be offline."""
    return browser.browser_type.name == "chromium"


@contextmanager
def opened(browser, folder, device=LAPTOP):
    address = (folder / "report.html").as_uri()
    options = (
        device | {"offline": True} if is_chromium(browser) else {"viewport": device["viewport"]}
    )
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.faults = []
        page.on("console", lambda x: x.type == "error" and page.faults.append(x.text))
        page.on("pageerror", lambda error: page.faults.append(error))
        page.on(
            "request", lambda x: x.url.startswith((address, "data:")) or page.faults.append(x.url)
        )
        page.goto(address)
        page.locator("body[aria-busy=false]").wait_for()
        yield page
        assert page.faults == []


class Canvas:
    """Works out where a cell lies on the screen, without asking the page's own code."""

    def __init__(self, page, selector, cells, element="canvas"):
        self.locator = page.locator(f"{selector} {element}")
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


def pinch(page, x, y):
    """Two fingers, which move to twice as far apart."""
    screen = page.context.new_cdp_session(page)
    for kind, reach in ("touchStart", 40), ("touchMove", 60), ("touchMove", 80), ("touchEnd", 0):
        fingers = [{"x": x + side * reach, "y": y} for side in (-1, 1) if reach]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})


def chart_range(chart, axis="xaxis"):
    return np.array(chart.evaluate(f"chart => chart.layout.{axis}.range"))
