"""What the report holds. test_report_in_browser.py tests what it shows."""

import base64
import html
import json
import re
import zlib

import numpy as np
import pytest
from made_up import make_cube, make_result, make_swath
from quick import BRIEF, library_of, scene
from scipy.spatial.distance import cosine

import pyro_idnet as idn
from pyro_idnet.cli import main
from pyro_idnet.output import write_results
from pyro_idnet.output.overview import thinning_step
from pyro_idnet.output.report.prose import with_code


def report(folder, result, cube, net=None, **options):
    write_results(folder, result, cube, net, **options)
    return (folder / "report.html").read_text("utf-8")


def stored(page, name):
    return json.loads(re.search(f'id="{name}">(.*?)</script>', page)[1])


def unpacked(text):
    data = zlib.decompress(base64.b64decode(text))
    codes = 256 ** np.arange(data[0]) @ np.frombuffer(data[1:], "u1").reshape(data[0], -1)
    return np.select([codes == 0, codes % 2 == 1], [np.nan, codes // 2], -codes // 2)


def curves(page, bands):
    """The (pixel, band) spectra and fits of the pixels with data, and their tolerances."""
    kept = stored(page, "pixel-spectra")
    basis = kept["basisUnit"] * unpacked(kept["basis"]).reshape(-1, bands)
    tiles = []
    for tile in kept["tiles"]:
        weights = unpacked(tile["weights"]).reshape(2, len(basis), -1).cumsum(0)
        both = weights.swapaxes(1, 2) @ basis
        both.flat[(unpacked(tile["skips"]) + 1).cumsum().astype(int) - 1] += unpacked(
            tile["corrections"]
        )
        tiles.append(tile["tolerance"] * np.stack([*both, np.full(both[0].shape, 1.01)]))
    return np.concatenate(tiles, 1)


def assert_curves(page, measured, fit):
    known = np.isfinite(measured).all(-1)
    found, found_fit, tolerance = curves(page, measured.shape[-1])
    assert (abs(found - measured[known]) <= tolerance).all()
    assert (abs(found_fit - fit[known]) <= tolerance).all()
    return tolerance.max()


def test_a_large_noisy_scene_fits_in_15_mb_and_keeps_its_odd_pixels(tmp_path):
    cube, spectra = make_cube((820, 840), materials=6, bands=64)
    cube += 0.05 * np.random.default_rng(1).standard_normal(cube.shape, "f4")
    cube[400, 400, 7] = 3
    lazy = cube.chunk(y=233)
    result = make_result(lazy, spectra)
    page = report(tmp_path, result, lazy)
    assert 12e6 < (tmp_path / "report.html").stat().st_size <= 15e6
    fit = result.abundance[::2, ::2].values @ spectra
    assert 0.01 < assert_curves(page, cube.values[::2, ::2], fit) < 0.3


@pytest.mark.parametrize(
    ("shape", "materials", "bands", "step"),
    [
        ((1280, 1242), 6, 285, 3),
        ((250, 190), 14, 188, 1),
        ((250, 250), 40, 188, 2),
        ((250, 190), 3, 2151, 2),
        ((100_000, 1), 3, 20, 1),
        ((20_000, 4), 3, 20, 2),
    ],
)
def test_a_scene_is_thinned_no_more_than_its_numbers_need(shape, materials, bands, step):
    assert thinning_step(*shape, materials, bands) == step


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_spectra_keep_their_precision_in_any_unit_and_beside_a_wild_pixel(tmp_path, unit):
    cube, spectra = make_cube()
    cube[5, 5] *= 100
    result = make_result(unit * cube, unit * spectra, full=True)
    page = report(tmp_path, result, unit * cube)
    assert assert_curves(page, unit * cube.values, result.reconstruction.values) < 4e-4 * unit
    assert "the model's fit" in page.replace("&#39;", "'")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_swaths_spectra_follow_its_pixels_onto_the_map(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr("pyro_idnet.output.overview.MAX_PIXELS", 60)
    cube, spectra, table = make_swath(tmp_path / "emit.nc")
    cube = cube.chunk(y=5) if lazy else cube
    page = report(tmp_path, make_result(cube, spectra, full=True), cube)
    rows, columns = (table[2::2, ::2] - 1).transpose(2, 0, 1)
    assert_curves(page, cube.values[rows, columns], cube.values[rows, columns])


def test_without_the_model_the_line_is_not_called_its_fit(tmp_path):
    cube, spectra = make_cube()
    page = report(tmp_path, make_result(cube, spectra), cube)
    assert "mixture of the mean spectra" in page and "model's fit" not in html.unescape(page)


class Shaded(idn.parts.LinearMixing):
    def forward(self, abundance, spectra, sun):
        return sun * super().forward(abundance, spectra)


def test_the_fit_uses_each_pixels_covariates_where_the_cube_has_them(tmp_path):
    plain = scene().cube
    sun = np.random.default_rng(0).uniform(0.5, 1, plain.shape[:2])
    cube = (plain * sun[..., None]).assign_coords(sun=(("y", "x"), sun))
    net = idn.IDNet(3, mixing=Shaded(), **BRIEF).fit(cube)
    lazy = cube.chunk(y=7)
    page = report(tmp_path, net.unmix(lazy), lazy, net)
    assert_curves(page, cube.values, net.unmix(cube, full=True).reconstruction.values)
    assert "without its covariates" in report(tmp_path, net.unmix(cube), cube.drop_vars("sun"), net)


def matches(page):
    """Each material's (name, angle) pairs."""
    tables = re.findall(r'class="matches">(.*?)</table>', page, re.S)
    return [re.findall(r"<span>(.*?)</span>.*?<td>(.*?)°", table, re.S) for table in tables]


def test_matches_are_ranked_by_angle_whatever_their_brightness(tmp_path):
    cube, spectra = make_cube()
    near, short = (
        50 * (spectra[0] + 0.03 * spectra[1]),
        np.where(np.arange(20) < 3, spectra[0], np.nan),
    )
    entries = {"other": spectra[1], "shade": 0 * near, "short": short, "near": near}
    catalogue = library_of(**entries).assign_coords(spectrum=list(entries))
    page = report(tmp_path, make_result(cube, spectra), cube, catalogue=catalogue)
    angles = [np.degrees(np.arccos(1 - cosine(spectra[0], x))) for x in (near, spectra[1])]
    assert matches(page)[0] == [("near", f"{angles[0]:.1f}"), ("other", f"{angles[1]:.1f}")]
    # The third material is like none of them, and so is not called after one.
    likenesses = set(re.findall(r'class="likeness">(.*?)<', page))
    assert likenesses == {f"{angles[0]:.1f}° from near", "0.0° from other"}


def test_a_catalogue_without_wavelengths_follows_a_fit_on_fewer_bands(tmp_path):
    cube, spectra = make_cube()
    cube = cube.drop_vars("wavelength")
    cube["band"].attrs["bands_in_file"] = 22
    catalogue = library_of(a=spectra).assign_coords(spectrum=["a", "b", "c"])
    result = make_result(cube[..., 4:], spectra[:, 4:])
    page = report(tmp_path, result, cube, catalogue=catalogue)
    assert [found[0] for found in matches(page)] == [("a", "0.0"), ("b", "0.0"), ("c", "0.0")]


def test_a_catalogue_only_names_and_a_saved_model_still_gives_its_fit(tmp_path, capsys):
    truth = scene()
    np.save(tmp_path / "cube.npy", truth.cube.values)
    table = np.column_stack([np.arange(30), truth.spectra.values.T])
    for name, rows in {"known.csv": table, "short.csv": table[:9]}.items():
        np.savetxt(tmp_path / name, rows, delimiter=",", header="band,a,b,c", comments="")
    out = tmp_path / "out"

    def run(*flags):
        return main(list(map(str, ["unmix", tmp_path / "cube.npy", "-o", out, *flags])))

    quick = ["-p", 3, *(f"--set={name}={value}" for name, value in BRIEF.items())]
    assert run(*quick, "--catalogue", tmp_path / "short.csv") and not out.exists()
    assert "bands" in capsys.readouterr().err
    assert not run(*quick)
    model, before = out / "model.safetensors", (out / "spectra.csv").read_text()
    stamp = model.stat().st_mtime_ns
    assert not run("--model", model, "--catalogue", tmp_path / "known.csv")
    assert (out / "spectra.csv").read_text() == before and model.stat().st_mtime_ns == stamp
    page = (out / "report.html").read_text("utf-8")
    assert sorted(found[0][0] for found in matches(page)) == ["a", "b", "c"]
    fit = idn.IDNet.load(model).unmix(truth.cube.values, full=True).reconstruction
    assert_curves(page, truth.cube.values, fit.values)


def test_a_catalogue_of_other_wavelengths_is_refused_before_anything_is_written(tmp_path):
    cube, spectra = make_cube()
    catalogue = library_of(a=spectra).assign_coords(wavelength=cube.wavelength.variable + 5000)
    with pytest.raises(idn.InputError, match="No spectrum of the catalogue covers"):
        report(tmp_path, make_result(cube, spectra), cube, catalogue=catalogue)
    assert not list(tmp_path.iterdir())


def test_backticks_become_code_but_not_those_of_a_name():
    marked = with_code("Give `labels=` or --labels for <i>`x`</i> and a--b.", ["<i>`x`</i>"])
    assert marked == (
        "Give <code>labels=</code> or <code>--labels</code> for &lt;i&gt;`x`&lt;/i&gt; and a--b."
    )


@pytest.mark.parametrize(("shift", "title"), [(0, "True colour"), (1000, "False colour")])
def test_only_visible_bands_are_called_true_colour(tmp_path, shift, title):
    cube, spectra = make_cube()
    cube["wavelength"] = cube.wavelength + shift
    assert f"<h3>{title}" in report(tmp_path, make_result(cube, spectra), cube)
