import base64
import io
import json
import os
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
from made_up import make_cube, make_result
from PIL import Image

from pyro_idnet.output import write_results
from pyro_idnet.output.report.images import MAGMA, VIRIDIS, scalar_image

SCRIPT = "<script>document.title='ran'</script>"

# Loads the report in a frame, and writes what the browser made of it into its own body.
PROBE = """<iframe src="report.html" width="1200" height="800" onload="
  const page = this.contentDocument, images = [...page.images];
  document.body.textContent = JSON.stringify({
    title: page.title, scripts: page.scripts.length, images: images.length,
    broken: images.filter(image => !image.naturalWidth || image.height < 10).length,
    overflow: page.documentElement.scrollWidth > 1200,
    verdictTop: page.getElementById('verdict').getBoundingClientRect().top,
    named: page.querySelector('.material span').textContent.startsWith('&lt;script&gt;'),
  })"></iframe>"""


def report(folder, cube, spectra, names=None):
    write_results(folder, make_result(cube, spectra, names), cube)
    return (folder / "report.html").read_text(encoding="utf-8")


def decoded(url):
    png = base64.b64decode(url.partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGBA")).astype(int)


def pictures(page):
    return [decoded(url) for url in re.findall(r'src="([^"]*)"', page)]


@pytest.mark.parametrize(("name", "stops"), [("viridis", VIRIDIS), ("magma", MAGMA)])
def test_colour_scales_follow_matplotlibs(name, stops):
    values = np.linspace(0, 1, 99)[None]
    expected = matplotlib.colormaps[name](values, bytes=True)
    assert abs(decoded(scalar_image(values, 1, stops)) - expected).max() < 20


def test_text_from_files_is_escaped_and_nothing_is_fetched(tmp_path):
    cube, spectra = make_cube()
    cube.attrs |= {"source": "<b>.hdr", "assumptions": SCRIPT}
    page = report(tmp_path, cube, spectra, [SCRIPT, '"><img src=x>', "{{ 6 * 7 }}"])
    assert "<script" not in page and "<b>.hdr" not in page and "<img src=x" not in page
    assert "{{ 6 * 7 }}" in page
    assert not re.search(r"https?:|href=|url\(", page)


def test_pixels_without_data_are_transparent(tmp_path):
    for picture in pictures(report(tmp_path, *make_cube())):
        assert np.argwhere(picture[..., 3] == 0).tolist() == [[0, 8]]


def test_a_large_scene_is_reduced_alike_whatever_its_chunks(tmp_path):
    cube, spectra = make_cube((700, 400), bands=10)
    whole = pictures(report(tmp_path, cube, spectra))
    chunked = pictures(report(tmp_path, cube.chunk(y=233), spectra))
    assert whole[0].shape == (350, 200, 4)
    np.testing.assert_array_equal(whole[0], chunked[0])


def test_a_flight_line_is_turned_and_not_mirrored(tmp_path):
    scene = pictures(report(tmp_path, *make_cube((50, 4))))[0]
    assert scene.shape[:2] == (4, 50)
    assert scene[0, 0, 3] == 0  # the top right corner, after a quarter turn anticlockwise


def test_a_scene_without_data_still_gets_a_page(tmp_path):
    cube, spectra = make_cube()
    page = report(tmp_path, cube * np.nan, spectra)
    assert "No pixel with data" in page and "nan" not in re.sub(r'src="[^"]*"', "", page).split()


@pytest.mark.parametrize(("shape", "materials"), [((30, 40), 3), ((30, 30), 14), ((900, 12), 4)])
def test_the_page_renders_in_a_browser(tmp_path, shape, materials):
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not browser:
        pytest.skip("needs chromium on the PATH")
    names = [SCRIPT, *(f"{number}_" + "long" * 30 for number in range(1, materials))]
    report(tmp_path, *make_cube(shape, materials), names)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update --allow-file-access-from-files"""
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append((tmp_path / "probe.html").as_uri())
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search(r"<body>(.*)</body>", dom, re.S)[1])
    assert seen.pop("verdictTop") < 200
    assert seen == {
        "title": "scene.hdr · idnet",
        "scripts": 0,
        "images": 1 + 2 * materials + 3,
        "broken": 0,
        "overflow": False,
        "named": True,
    }
