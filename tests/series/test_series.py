"""One small scene on ten uneven dates, in Python and on the command line."""

import csv
import warnings

import files
import numpy as np
import pandas as pd
import pyro
import pytest
import rasterio
import xarray as xr
from browsing import PHONE, opened
from products import table
from quick import BRIEF, SHORT, library_of, scene
from scipy.ndimage import gaussian_filter
from shapely import box
from vectors import layer

import pyro_idnet as idn
from pyro_idnet.cli import main
from pyro_idnet.data.shifts import shifts
from pyro_idnet.data.stacks import as_stack, labels_by_date

NAMES = ["=soil", "<b>grass</b>", "water"]
DAYS = np.array([0, 20, 70, 90, 150, 200, 230, 300, 320, 400])
TIMES = np.datetime64("2021-01-01", "ns") + DAYS * np.timedelta64(1, "D")
STRIPS = np.indices((24, 24))[0] // 6
RNG, SCENE = np.random.default_rng(0), scene(bands=16)
SPECTRA = SCENE.spectra.values
TRUTH = np.repeat(RNG.dirichlet([2, 2, 2], (1, 24, 24)), 10, 0)
TRUTH[6:, :6] = 0.3 * TRUTH[6:, :6] + [0.7, 0, 0]  # cleared
TRUTH[:, 18:] += (DAYS / 800)[:, None, None, None] * TRUTH[:, 18:, :, :1] * [-1, 1, 0]  # greening
GAINS = 1 + 0.04 * RNG.normal(size=(10, 2)) @ [np.ones(16), np.linspace(-1, 1, 16)]
CUBES = RNG.normal(TRUTH @ SPECTRA * GAINS[:, None, None], 0.01).astype("f4")
CUBES[2, :, :12], CUBES[8] = np.nan, np.nan
CUBES[4, 6:12, :6] = RNG.normal(1.2, 0.1, (6, 6, 16))  # a cloud that no mask has caught
STACK = xr.DataArray(CUBES, {"time": TIMES}, ("time", "y", "x", "band"))


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(**SHORT).fit(
        STACK, library=library_of(**dict(zip(NAMES, SPECTRA, strict=True)))
    )


@pytest.fixture(scope="module")
def found(net):
    return net.series(STACK)


@pytest.fixture(scope="module")
def areas(net):
    return net.series(STACK, STRIPS)


def test_every_date_gets_fractions_that_hold_and_beat_its_own(net, found):
    error = (found.abundance - TRUTH).values
    alone = net.unmix(CUBES[0] / GAINS[0]).abundance.values - TRUTH[0]
    assert error.std() < 0.7 * alone.std()
    held = (found.abundance_lower <= TRUTH) & (found.abundance_upper >= TRUTH)
    assert held.mean() > 0.8 and held.where(found.filled).mean() > 0.8
    assert found.abundance_sd.mean() < 3 * error.std()
    np.testing.assert_allclose(found.abundance.sum("endmember"), 1, atol=1e-5)


def test_a_cloud_is_filled_in_and_a_clearing_is_dated(found):
    assert found.filled[8].all() and found.filled[2, :, :12].all()
    assert found.unexplained[4, 6:12, :6].all() and found.filled[4, 6:12, :6].all()
    assert found.unexplained[8].isnull().all() and found.unexplained[0].mean() < 0.05
    assert (found.p_break[6, :6] > 0.5).mean() > 0.9
    assert (found.p_break[:, 6:].max("time") > 0.5).mean() < 0.05
    assert any(x.startswith("CAUTION") and "2021-05-31 (" in x for x in idn.verdict(found))


def test_a_trend_is_far_better_known_than_the_areas(found, areas):
    truth = TRUTH.reshape(10, 4, -1, 3).sum(2)
    slopes = np.polyfit(DAYS / 365.2425, truth.reshape(10, -1), 1)[0].reshape(4, 3)
    assert (abs(areas.trend - slopes) < 4 * areas.trend_sd + 0.03 * abs(slopes)).all()
    assert areas.trend_lower[3, 1] > 0.7 * slopes[3, 1]
    mapped = found.abundance.values.reshape(10, 4, -1, 3).sum(2)
    np.testing.assert_allclose(areas.area, mapped, atol=0.02 * 144)
    assert (
        areas.seen[2].values.tolist() == pytest.approx([72] * 4, abs=3) and not areas.seen[8].any()
    )


def test_a_gain_is_no_change_but_a_change_of_every_place_is(net):
    level = np.ones((24, 24), bool)
    still = net.change(CUBES[0, 6:18], 1.05 * CUBES[1, 6:18], level[6:18])
    assert (abs(still.change) < 0.01 * still.pixels).all()
    everywhere = 0.8 * TRUTH[0] + [0, 0.2, 0]
    moved = net.change(CUBES[0], RNG.normal(everywhere @ SPECTRA * GAINS[0], 0.01), level)
    np.testing.assert_allclose(moved.change[0], (everywhere - TRUTH[0]).sum((0, 1)), rtol=0.2)


def test_lazy_dates_in_any_order_give_the_same(net, found, monkeypatch):
    monkeypatch.setattr("pyro_idnet.results.blockwise.BLOCK_VALUES", 20_000)
    lazy = net.series([cube.chunk(x=12) for cube in STACK[::-1]])
    assert len(lazy.chunks["y"]) > 1
    xr.testing.assert_allclose(lazy.compute(), found, atol=1e-4)


def test_merged_materials_add_up(net, found):
    merged = net.regroup({"land": NAMES[:2]}).series(STACK)
    np.testing.assert_allclose(merged.abundance[..., 0], 1 - found.abundance[..., 2], atol=5e-3)
    np.testing.assert_allclose(merged.abundance_sd[..., 0], merged.abundance_sd[..., 1], rtol=0.1)


def test_a_modelers_dynamics_decide_and_show_in_the_program(net):
    class Still(idn.parts.Dynamics):
        def forward(self, years):
            one = years.new_ones(len(years) - 1, 1, 1, 1)
            return idn.parts.Motion(one[0], one, 0 * one, one[0, 0, 0])

    few = STACK[:4, 18:]
    still = net.series(few, dynamics=Still(breaks=0))
    assert still.abundance.std("time").max() < 1e-4
    trace = pyro.poutine.trace(net.series_model(few, 5, dynamics=Still())).get_trace()
    assert trace.nodes["step_3"]["value"].shape == (5, 2, 1) and trace.log_prob_sum().isfinite()
    assert {"gain", "season", "place_error", "break_1", "region_step"} <= set(trace.nodes)


@pytest.mark.parametrize("dates", [2, 5])
def test_a_shifted_date_is_found(dates):
    ground = np.exp(5 * gaussian_filter(RNG.normal(size=(44, 44, 1)), (1.5, 1.5, 0)))
    tiles = np.stack([ground[2:42, 2:42]] * (dates - 1) + [ground[:40, 3:43]])[:, None]
    moved = shifts(tiles * RNG.normal(1, 0.01, tiles.shape))
    np.testing.assert_allclose(moved, [[0, 0]] * (dates - 1) + [[2, -1]], atol=0.2)


def test_a_shift_between_two_dates_is_warned_of(net):
    with pytest.warns(UserWarning, match=r"after \(.0.0 rows, \+1.0 columns"):
        moved = net.change(CUBES[0], np.roll(CUBES[1], 1, 1))
    assert "Co-register" in idn.verdict(moved)[0]


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (STACK[:1], "at least two dates"),
        (CUBES, "dates of the stack are unknown"),
        (STACK.drop_vars("time"), "dates of the stack are unknown"),
        (STACK[[0, 1, 1]], "2 images of 2021-01-21"),
        (STACK[:2].assign_coords(time=["May", "June"]), "Not every `time`"),
    ],
)
def test_a_stack_without_usable_dates_is_refused(net, stack, message):
    with pytest.raises(idn.InputError, match=message):
        net.series(stack)


def test_a_stack_without_data_has_no_answers(net):
    empty = net.series(np.nan * STACK[:3], STRIPS)
    assert not empty.pixels.any() and idn.verdict(empty)[0].startswith("Do not use")


def test_dated_labels_go_to_the_nearest_image_and_the_nearest_visit_stands():
    values = np.full((3, 24, 24, 2), np.nan)
    values[:, 0, 0], values[0, 1, 1] = [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]], [1, 0]
    visits = pd.to_datetime(["2021-02-10", "2021-01-22", "2021-12-01"])
    labels = xr.DataArray(values, {"time": visits}, ("time", "y", "x", "endmember"))
    each = labels_by_date(labels, as_stack(STACK[::-1]))
    assert [t for t, x in enumerate(each) if x is not None] == [1, 8]
    assert (each[1][0, 0, 0], each[1][1, 1, 0], each[8][0, 0, 0]) == (0.2, 1, 0.3)
    with pytest.raises(idn.InputError, match="labels have no date"):
        idn.IDNet(**BRIEF).fit(STACK, labels=values[0])


def test_a_stacks_labels_take_their_materials_from_any_iterable(tmp_path):
    path = tmp_path / "plots.csv"
    path.write_text(f"row,col,date,soil,grass\n1,2,{str(TIMES[1])[:10]},0.25,0.75\n")
    labels = idn.read_labels(path, like=STACK, materials=iter(["grass", "soil"]))
    assert labels.isel(y=1, x=2).dropna("time").values.tolist() == [[0.75, 0.25]]


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def site(net, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    net.save(folder / "model.safetensors")
    dates = [
        files.geotiff(folder / f"a_{str(t)[:10]}.tif", x) for t, x in zip(TIMES, CUBES, strict=True)
    ]
    strips = [*(box(0, 6 * i, 24, 6 * i + 6) for i in range(4)), box(90, 0, 99, 5)]
    layer(folder / "strips.gpkg", strips, {"name": ["=1+1", "<i>b</i>", "c", "d", "far"]})
    flags = "--model", folder / "model.safetensors", "--regions", folder / "strips.gpkg"
    assert main(list(map(str, ["series", *dates, "-o", folder / "out", *flags]))) == 0
    return folder


def test_the_command_writes_what_python_gives(site, found, areas):
    with xr.open_dataset(site / "out/series.nc") as stored:
        stored = stored.transpose("time", "y", "x", ...).load()
    assert stored.format_version == 1 and idn.verdict(stored) == idn.verdict(found)
    np.testing.assert_array_equal(stored.time, TIMES)
    for name in found:
        np.testing.assert_allclose(stored[name], found[name], atol=1e-4)
    with rasterio.open(f'NETCDF:"{site / "out/series.nc"}":p_break') as raster:
        assert (raster.count, raster.transform) == (10, files.TRANSFORM)

    rows, trends = (rows_of(site / f"out/{name}.csv") for name in ("series", "trends"))
    assert list(rows[1].values())[:3] == ["'=1+1", "2021-01-21", "'=soil"]
    written = np.reshape([float(row["area"]) for row in rows if row["material"]], (4, 3, 10))
    np.testing.assert_allclose(written, 0.09 * areas.area.transpose(..., "time"), rtol=1e-4)
    assert rows[8]["filled_pixels"] == "144" and rows[-1]["region"] == trends[-1]["region"] == "far"
    upper = [float(row["trend_upper"]) for row in trends[:-1]]
    np.testing.assert_allclose(upper, 0.09 * areas.trend_upper.values.ravel(), atol=1e-3)


def test_the_report_shows_a_pixels_and_a_regions_curves(site, found, areas, browser):
    def shown(card):
        title = page.locator(f"{card} circle title").nth(19).text_content()
        assert title.startswith("<b>grass</b>, 2022-02-05")
        return float(title.split(": ")[1].split("%")[0]) / 100

    with opened(browser, site / "out", PHONE) as page:
        side = page.locator("canvas").bounding_box()["width"] / 24
        page.locator("canvas").click(position={"x": 5.5 * side, "y": 2.5 * side})
        assert page.locator("#pixel h3").text_content() == "Row 2, column 5"
        assert shown("#pixel") == pytest.approx(float(found.abundance[9, 2, 5, 1]), abs=0.003)
        assert "2021-08-19" in " ".join(page.locator("#pixel .break").all_text_contents())
        page.get_by_role("button", name="d", exact=True).click()
        assert shown("#region") == pytest.approx(float(areas.area[9, 3, 1]) / 144, abs=0.001)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert not page.locator("main b, td i, th i").count()


def test_tables_of_samples_are_fitted_with_dated_labels_and_give_a_row_each(
    tmp_path, capsys, few_label_steps
):
    paths = [
        table(
            tmp_path / f"{t}.csv",
            [
                ["sample", *range(400, 2000, 100)],
                *([f"s{i}", *x] for i, x in enumerate(CUBES[t, :2].reshape(-1, 16))),
            ],
        )
        for t in (0, 1, 3)
    ]
    known = [[f"s{i}", ("2021-01-03", "2021-04-05")[i % 2], *TRUTH[0, 0, i]] for i in range(12)]
    plots = table(tmp_path / "plots.csv", [["sample", "date", "a", "b", "c"], *known])
    words = ["series", *paths, "-o", tmp_path / "out", "--labels", plots, "--set=label_folds=0"]
    words = list(map(str, words)) + [f"--set={name}={x}" for name, x in BRIEF.items()]
    assert main(words) == 1 and "--dates 2021" in capsys.readouterr().err
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert main([*words, "--dates", "2021-01-01,2021-01-21,2021-04-01"]) == 0
    rows = rows_of(tmp_path / "out/series.csv")
    assert len(rows) == 48 * 3 * 3 and list(rows[5].values())[:3] == ["s0", "2021-04-01", "b"]
    assert "nearest to its date" in capsys.readouterr().out
