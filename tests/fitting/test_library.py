"""Libraries as users have them: mixed classes, inexact, partial, huge, or on a few bands."""

import numpy as np
import pytest
import xarray as xr
from quick import BRIEF, SHORT, library_of, scene, scores
from scipy.io import loadmat

import pyro_idnet as idn
from pyro_idnet.data.inputs import as_cube
from pyro_idnet.endmembers.bilinear import bilinear_gain
from pyro_idnet.output import write_results

SPECTRA = scene(n_endmembers=6, bands=40).spectra.values.astype(float)
PLACE = np.linspace(0, 1, 40)
SIZE = 500
LONGER = SHORT | {"epochs": 2, "epoch_steps": 40}


def mixed(spectra, noise=0.004, size=SIZE, gain=0.0):
    """`spectra` is (P, L), or (size, P, L)."""
    rng = np.random.default_rng(0)
    a = rng.dirichlet(np.full(spectra.shape[-2], 0.5), size)
    parts = a[..., None] * spectra
    y = parts.sum(1) + gain / 2 * (parts.sum(1) ** 2 - (parts**2).sum(1))
    return a, y + noise * rng.standard_normal(y.shape)


def curves(count, seed=1):
    """Smooth random spectra."""
    rng = np.random.default_rng(seed)
    bumps = np.exp(-(((PLACE - rng.random((count, 8, 1))) / 0.07) ** 2))
    return 0.4 * np.exp((0.4 * rng.standard_normal((count, 8, 1)) * bumps).sum(1))


@pytest.mark.statistical
def test_blends_tell_a_class_from_one_that_a_gaussian_over_it_would_hold():
    roofs, soil = SPECTRA[:3], SPECTRA[3]
    grass = roofs[0] + roofs[1] - roofs[2] + 0.2 * (roofs[2] - roofs[:2].mean(0))
    roof = roofs[np.random.default_rng(1).integers(3, size=SIZE)]
    a, y = mixed(np.stack(np.broadcast_arrays(roof, grass, soil), 1))
    library = library_of(roof=roofs, grass=grass, soil=soil)
    settings = LONGER | {"final_steps": 600}  # the encoder is slow to learn separate modes
    blends, gaussian = (
        scores(a, idn.IDNet(endmembers=part, **settings).fit(y, library=library).unmix(y))
        for part in (None, idn.parts.LinearEndmembers())
    )
    assert blends[0] < 0.8 * gaussian[0] and blends[1] > 0.8


@pytest.mark.statistical
def test_the_gap_vanishes_for_an_exact_library():
    a, y = mixed(SPECTRA[:3])
    net = idn.IDNet(**LONGER).fit(y, library=SPECTRA[:3])
    error, coverage = scores(a, net.unmix(y))
    assert net.parts.gap.sizes().max() < 1e-3 and net.parts.brightness.sd < 0.025
    assert error < 0.008 and 0.8 < coverage < 0.97


@pytest.mark.statistical
def test_the_size_of_a_gap_is_learned():
    _, y = mixed(SPECTRA[:3])
    rng = np.random.default_rng(1)
    covariance = np.exp(-0.5 * ((PLACE[:, None] - PLACE) / 0.2) ** 2)
    offset = 0.02 * rng.multivariate_normal(np.zeros(40), covariance, len(y), method="eigh")
    gap = idn.IDNet(**LONGER | {"final_steps": 4}).fit(y + offset, library=SPECTRA[:3]).parts.gap
    true = 0.02 * 40**0.5 / np.linalg.norm(y.mean(0))
    assert gap.sizes().norm().item() == pytest.approx(true, rel=0.25)


@pytest.mark.statistical
def test_an_inexact_library_gives_intervals_and_areas_that_hold():
    a, y = mixed(SPECTRA[:3])
    library = SPECTRA[:3] * (np.c_[[1.15, 0.9, 1.0]] + 0.06 * np.sin(5 * PLACE + np.c_[[0, 2, 4]]))
    net, without = (
        idn.IDNet(library_gap=on, **LONGER).fit(y, library=library) for on in (True, False)
    )
    assert scores(a, net.unmix(y))[1] > 0.85 > 0.7 > scores(a, without.unmix(y))[1]
    area = net.area(y).squeeze("region")
    assert ((area.area_lower < a.sum(0)) & (a.sum(0) < area.area_upper)).all()
    draws = net.posterior(y[:60], 60, sites=["abundance"], predictive=False).posterior["abundance"]
    assert np.allclose(draws.sum("pixel").std("draw")[0], net.area(y[:60]).area_sd[0], rtol=0.4)
    assert "differs from the library" in net.notes[-1]


def test_pixels_that_the_library_was_taken_from_are_left_out():
    _, y = mixed(SPECTRA[:3], size=50)
    net = idn.IDNet(**BRIEF).fit(np.vstack([y, SPECTRA[:2]]), library=SPECTRA[:3])
    assert any(note.startswith("2 pixels are in the library") for note in net.notes)


@pytest.mark.parametrize("gain", [0.0, 0.8])
@pytest.mark.parametrize("spread", [0.0, 0.03])
def test_the_bilinear_gain_is_found_whether_or_not_spectra_vary(gain, spread):
    slopes = spread * (curves(6) - 0.4).reshape(3, 2, 40)
    z = np.random.default_rng(2).standard_normal((1000, 3, 2))
    _, y = mixed(SPECTRA[:3] + np.einsum("nph,phl->npl", z, slopes), 0.002, len(z), gain)
    found = bilinear_gain(y, SPECTRA[:3], slopes, np.full(40, 0.002))
    assert found == pytest.approx(gain, rel=0.1)


@pytest.mark.statistical
def test_bilinear_mixing_is_turned_on_with_a_library():
    a, y = mixed(SPECTRA[:3], gain=0.8)
    net = idn.IDNet(**SHORT).fit(y, library=SPECTRA[:3])
    assert net.parts.mixing.gain.item() == pytest.approx(0.8, abs=0.1)
    assert scores(a, net.unmix(y))[0] < 0.01


def test_bilinear_mixing_is_turned_on_where_found_spectra_vary():
    for kind, mixing in ("canopy", "BilinearMixing"), ("variable", "LinearMixing"):
        net = idn.IDNet(3, **BRIEF).fit(scene(kind, side=48, bands=100, snr_db=40).cube)
        assert f"{mixing}: spectra vary" in net.notes[-1]


@pytest.mark.statistical
def test_a_partial_library_is_kept_and_completed_whatever_its_units():
    (a, y), units = mixed(SPECTRA[:4]), 100
    library = library_of(**{"oak": units * SPECTRA[2], "material 3": units * SPECTRA[0]})
    result = idn.IDNet(4, **SHORT).fit(y, library=library).unmix(y)
    assert result.endmember.values.tolist() == ["oak", "material 3", "material 4", "material 5"]
    order = idn.metrics.align(a, result.abundance[:, 0])
    assert order[2] == 0 and order[0] == 1
    error, coverage = scores(a, result.isel(endmember=order))
    assert error < 0.015 and coverage > 0.8
    ratio = result.spectra[:2] / library.values
    assert np.allclose(ratio, ratio[0, 0]) and ratio[0, 0] == pytest.approx(1 / units, rel=0.02)


@pytest.mark.parametrize(("gain", "tilt"), [(0, 0), (0.8, 0), (0, 0.02)])
@pytest.mark.statistical
def test_a_catalogue_keeps_what_is_there_and_names_the_rivals(gain, tilt):
    spectra = curves(120)
    spectra[119] = spectra[7] * (1 + 0.05 * np.sin(20 * PLACE))
    _, y = mixed(spectra[[7, 50, 90]] * (1 + tilt * np.sin(4 * PLACE + np.c_[:3])), gain=gain)
    catalogue = library_of(**{f"m{k}": s for k, s in enumerate(spectra)}, shade=0 * PLACE)
    net = idn.IDNet(**BRIEF).fit(y, library=catalogue)
    assert net.unmix(y[:1]).endmember.values.tolist() == ["m7", "m50", "m90"]
    assert "Kept 3 of the library's 121 materials." in net.notes
    assert any(note.startswith("Kept m7. Its close rivals: m119 (2.0°)") for note in net.notes)


def test_a_short_spectrum_in_a_catalogue_costs_no_bands():
    spectra = curves(60)
    _, y = mixed(spectra[[3, 9, 20]])
    spectra[0, 10:], spectra[1, :15], spectra[9, :2] = np.nan, np.nan, np.nan
    net = idn.IDNet(**BRIEF).fit(y, library=spectra)
    assert net.unmix(y[:1]).endmember.values.tolist() == [f"material {k}" for k in (4, 10, 21)]
    assert net.parts.bands == 38 and net.notes[0].startswith("2 of the library's materials lack")


def test_one_known_material_needs_a_number_of_endmembers():
    with pytest.raises(idn.InputError, match="Give the number of endmembers"):
        idn.IDNet(**BRIEF).fit(mixed(SPECTRA[:3])[1], library=SPECTRA[:1])


def test_asking_for_fewer_materials_chooses_among_the_librarys():
    _, y = mixed(SPECTRA[[1, 4]])
    result = idn.IDNet(2, **BRIEF).fit(y, library=SPECTRA).unmix(y[:1])
    assert result.endmember.values.tolist() == ["material 2", "material 5"]


@pytest.mark.parametrize(("bands", "shade"), [(4, False), (4, True), (6, True)])
@pytest.mark.statistical
def test_four_materials_on_a_few_bands(bands, shade):
    spectra = curves(4, seed=3)[:, np.linspace(3, 36, bands).astype(int)]
    spectra[3] *= not shade
    a, y = mixed(spectra, 0.002)
    net = idn.IDNet(**LONGER).fit(y, library=spectra)
    error, coverage = scores(a, net.unmix(y))
    assert error < 0.04 and coverage > 0.8
    assert net.parts.illumination.on != shade


@pytest.mark.statistical
def test_more_classes_than_bands_give_wide_intervals_that_hold():
    spectra = SPECTRA[:, ::10]
    a, y = mixed(spectra)
    assert scores(a, idn.IDNet(**SHORT).fit(y, library=spectra).unmix(y))[1] > 0.8


@pytest.mark.parametrize("library", [0 * SPECTRA[:3], np.vstack([SPECTRA[:2], -SPECTRA[2]])])
def test_a_library_that_reflects_nothing_is_refused(library):
    with pytest.raises(idn.InputError, match="reflects nothing"):
        idn.IDNet(**BRIEF).fit(mixed(SPECTRA[:3])[1], library=library)


@pytest.mark.statistical
def test_a_class_of_repeated_spectra_is_as_good_as_one():
    a, y = mixed(SPECTRA[:3])
    repeats = SPECTRA[:3, None] * (1 + 3e-8 * np.c_[:3])
    library = library_of(**dict(zip("abc", repeats, strict=True)))
    net = idn.IDNet(**SHORT).fit(y, library=library)
    assert scores(a, net.unmix(y))[0] < 0.01 and net.parts.endmembers.centres.abs().max() < 3


def test_blends_without_a_library_are_refused():
    with pytest.raises(idn.InputError, match="Give fit a library"):
        idn.IDNet(3, endmembers=idn.parts.BlendedEndmembers()).fit(scene().cube)


@pytest.mark.parametrize("confused", [False, True])
@pytest.mark.statistical
def test_held_out_members_show_a_confusion_that_the_whole_library_hides(confused, tmp_path):
    """Each member of `<b>tar` is alone of its kind, and nearest to one of `sand`."""
    members = SPECTRA[:3, None] * (1 + 0.1 * (curves(12) - 0.4).reshape(3, 4, 40))
    if confused:
        members[1] = curves(4, seed=5)
        members[0] = np.roll(members[1], 1, 0) + 0.3 * (curves(4, seed=6) - 0.4)
    picks = np.random.default_rng(1).integers(4, size=(SIZE, 3))
    _, y = mixed(members[np.arange(3), picks])
    library = library_of(**{"<b>tar": members[0], "sand": members[1], "leaf": members[2, 0]})
    net = idn.IDNet(**SHORT).fit(y, library=library)
    result = net.unmix(y[:20])
    assert net.unmix(members[0]).abundance[..., 0].mean() > 0.75
    assert result.confusion.sel(held_out="leaf").isnull().all()
    assert np.allclose(result.confusion[:2].sum("endmember"), 1, atol=1e-4)
    assert (result.confusion[0, 1] > 0.4) == confused

    cube = as_cube(y[:20])
    verdict = "\n".join(write_results(tmp_path, result, cube))
    assert f"as {np.nanmin(np.diag(result.confusion)):.0%}" in verdict
    assert idn.verdict(result.isel(endmember=[2, 1, 0]))[-1] == idn.verdict(result)[-1]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<th>pure &lt;b&gt;tar</th>" in page and "<b>tar" not in page


@pytest.mark.parametrize("members", [1, 5])
@pytest.mark.parametrize(
    "odd",
    [
        lambda x: x * 1e-6,
        lambda x: x * 1e4,
        lambda x: x[:3],
        lambda x: x[:, ::14],
        lambda x: np.where(np.arange(40) < 5, 0.0, x),
        lambda x: x - 0.05,
    ],
)
def test_odd_cubes_and_libraries_give_finite_results(odd, members):
    """Without noise, and with a class given twice under two names."""
    classes = SPECTRA[:3, None] * (1 + 0.2 * (curves(15) - 0.4).reshape(3, 5, 40))[:, :members]
    y = odd(mixed(classes[:, 0], noise=0, size=100)[1])
    library = library_of(**dict(zip("abcd", map(odd, [*classes, classes[0]]), strict=True)))
    result = idn.IDNet(**BRIEF).fit(y, library=library).unmix(y)
    assert np.isfinite(result[["abundance", "abundance_upper", "rmse"]].to_dataarray()).all()


def test_a_lazy_result_with_classes_equals_the_eager_one():
    truth = scene("canopy")
    members = truth.pixel_spectra.values[0, :4].transpose(1, 0, 2)
    library = library_of(**dict(zip("abc", members, strict=True)))
    net = idn.IDNet(**BRIEF).fit(truth.cube, library=library)
    lazy, whole = net.unmix(truth.cube.chunk(y=5)), net.unmix(truth.cube)
    xr.testing.assert_allclose(lazy.drop_vars("check_p"), whole.drop_vars("check_p"), atol=2e-4)


@pytest.mark.statistical
def test_a_real_library_of_image_bundles_is_fitted(shared):
    file = loadmat(shared / "bench/data/spectral_library_urban.mat")
    library = library_of(**{f"class {k}": file[f"lib{k}"].T for k in range(1, 7)})
    pixels = library.values[::12] * 0.7 + library.values[::-12] * 0.3
    net = idn.IDNet(**BRIEF).fit(np.vstack([pixels, library.values[:4]]), library=library)
    assert any("pixels are in the library" in note for note in net.notes)
