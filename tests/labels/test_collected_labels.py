"""Labels as people collect them: pure points, polygons, slips and swapped columns."""

import numpy as np
import pytest
import xarray as xr
from quick import BRIEF, SHORT, library_of, scene

import pyro_idnet as idn
from pyro_idnet.data.labels import fingerprints, labelled_pixels
from pyro_idnet.data.plots import kind_of, plot_numbers
from pyro_idnet.fitting.labelling import folds
from pyro_idnet.ground_truth import mistaken_names

NAMES = ["soil", "grass", "water"]
TRUTH = scene(side=32)
CUBE, TRUE = TRUTH.cube, TRUTH.abundance.assign_coords(endmember=NAMES)
LIBRARY = library_of(**dict(zip(NAMES, TRUTH.spectra.values, strict=True)))
RANK = xr.DataArray(np.random.default_rng(0).permutation(32 * 32).reshape(32, 32), dims=("y", "x"))
PURE = TRUE.round().where(TRUE.max("endmember") > 0.93)
QUICK = BRIEF | {"label_folds": 0, "sample_size": 256}


def cautions(result, scores=None):
    return " ".join(line for line in idn.verdict(result, scores) if line.startswith("CAUTION"))


@pytest.mark.parametrize(
    ("fractions", "asked", "kind"),
    [
        ([[1, 0], [0, 1]], None, "pure"),
        ([[1, 0], [0, 1]], "plots", "plots"),
        ([[1, 0]] * 40 + [[0.5, 0.5]], None, "pure"),
        ([[1, 0]] * 9 + [[0.5, 0.5]], None, "plots"),
        ([[1, 0], [0.5, 0.5]], "pure", "pure"),
        ([[1, np.nan], [0, np.nan]], None, "pure"),
        ([[0, np.nan]], None, "plots"),
    ],
)
def test_the_kind_is_told_and_said_and_can_be_overruled(fractions, asked, kind):
    assert kind_of(np.array(fractions, float), asked, notes := []) == kind
    assert ("picked for being pure" in notes[0]) == (kind == "pure")
    assert ("--label-kind" in notes[0]) == (asked is None)


@pytest.mark.parametrize(("asked", "message"), [("pure", "No label holds"), ("x", "label_kind is")])
def test_a_kind_that_cant_be_is_refused(asked, message):
    with pytest.raises(idn.InputError, match=message):
        idn.IDNet().fit(CUBE, labels=0 * TRUE + 1 / 3, label_kind=asked)


def test_a_polygon_is_one_plot_and_a_pure_patch_of_a_map_is_many():
    grid = np.full((12, 12), np.nan)
    grid[:3, :3], grid[:3, 3:5], grid[8:, :2] = 0.4, 0.7, 1  # two fields, and a training polygon
    grid[8:, 8:], grid[7, 8:] = 1, [0.2, 0.3, 0.5, 0.6]  # a map's lake and its shore
    places = np.argwhere(np.isfinite(grid))
    plots = plot_numbers(np.insert(places, 0, 0, axis=1), grid[*places.T][:, None])
    assert sorted(np.unique(plots, return_counts=True)[1]) == [1] * 20 + [6, 8, 9]
    assert len(set(plot_numbers(np.array([[0, 1, 1], [1, 1, 1]]), np.full((2, 1), 0.5)))) == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_polygon_stays_in_one_fold(seed):
    rng, grid = np.random.default_rng(seed), np.full((32, 32, 1), np.nan)
    for y, x in rng.integers(0, 26, (8, 2)):
        grid[y : y + 6, x : x + 6] = rng.uniform(0.1, 0.9)
    labels = labelled_pixels([CUBE], grid, seed, [])
    masks = np.array(list(folds(labels, fingerprints(labels.pixels), 4)))
    assert len(masks) == 4 and (masks.sum(0) == 1).all()
    assert all(len(set(masks.argmax(0)[labels.plots == plot])) == 1 for plot in labels.plots)


def test_the_pixels_of_a_few_polygons_are_not_taken_for_many_plots(few_label_steps):
    given = np.full((32, 32, 3), np.nan)
    for y, x in (0, 0), (0, 20), (20, 10):
        given[y : y + 10, x : x + 10] = TRUE[y : y + 10, x : x + 10].mean(["y", "x"])
    net = idn.IDNet(**QUICK).fit(CUBE, library=LIBRARY, labels=given)
    assert "300 labelled pixels count as 3 plots" in " ".join(net.notes)
    # Taken pixel by pixel, they would teach that the spectrum says nothing.
    assert net.unmix(CUBE).abundance.std(["y", "x"]).min() > 0.6 * TRUE.std(["y", "x"]).min()


def test_pure_points_join_the_library_and_a_wrong_one_is_named_and_left_out(tmp_path):
    given = PURE.copy()
    y, x = np.argwhere(given.values[..., 0] == 1)[0]
    given[y, x] = [0, 0, 1]
    net = idn.IDNet(**BRIEF, label_folds=2).fit(CUBE, library=1e4 * LIBRARY, labels=given)
    net.save(tmp_path / "model")
    result = idn.IDNet.load(tmp_path / "model").unmix(CUBE)
    assert "joined the library" in result.notes and not net.parts.survey.on
    assert np.allclose(result.spectra, TRUTH.spectra, atol=0.05)
    wrong = result.label_name[result.label_p_wrong > 0.5]
    assert wrong.values.tolist() == [f"row {y}, column {x}"]
    assert ((result.label_estimate * result.label_abundance).sum("endmember") > 0.7).mean() > 0.9
    assert "Nothing was checked" in idn.verdict(result)[0]
    assert "pure points" in " ".join(idn.verdict(result))
    with pytest.raises(idn.InputError, match="can't be cross-fitted"):
        net.audit(CUBE, given)


@pytest.mark.parametrize(
    ("count", "library", "classes"),
    [
        (None, None, NAMES),
        (None, None, ["grass"]),
        (3, LIBRARY[:2], ["water"]),
        (None, TRUTH.spectra.values, NAMES),
    ],
    ids=["alone", "one class", "a further class", "unnamed spectra"],
)
@pytest.mark.statistical
def test_pure_points_give_their_classes_spectra_whatever_else_is_known(count, library, classes):
    given = PURE.sel(endmember=classes)
    net = idn.IDNet(count, **QUICK).fit(
        CUBE, library=library, labels=given.where(given.any("endmember"))
    )
    found = net.unmix(CUBE[:1]).spectra
    assert len(found) == 3 and "joined the library" in " ".join(net.notes)
    true = TRUTH.spectra.assign_coords(endmember=NAMES).sel(endmember=classes)
    assert np.allclose(found.sel(endmember=classes), true, atol=0.06)


@pytest.mark.statistical
def test_wrong_labels_are_named_by_their_ids_and_do_no_harm(tmp_path):
    places = np.argwhere((RANK < 40).values)
    values = TRUE.values[*places.T]
    wrong = np.argsort(-values.max(1))[:2]
    values[wrong] = np.roll(values[wrong], 1, 1)
    rows = (",".join(map(str, [f"P{n}", *places[n], *values[n]])) for n in range(40))
    (tmp_path / "plots.csv").write_text("\n".join(["id,row,col,soil,grass,water", *rows]))
    given = idn.read_labels(tmp_path / "plots.csv", CUBE)
    result = idn.IDNet(**SHORT, label_folds=2).fit(CUBE, library=LIBRARY, labels=given).unmix(CUBE)
    named = result.label_name[result.label_p_wrong > 0.5].values
    assert set(named) == {f"'P{n}' (line {n + 2})" for n in wrong}
    assert all(name in " ".join(idn.verdict(result)) for name in named)
    assert "If they are right" in cautions(result)
    assert abs(result.abundance - TRUE).mean() < 0.02 and result.label_rmse.max() < 0.04
    assert result.abundance_sd.mean() < 0.04
    turned = labelled_pixels([CUBE], given[::-1], 0, [])
    assert all(title.startswith("row ") for title in turned.titles)


@pytest.mark.parametrize("given", [TRUE.where(RANK < 30), PURE], ids=["plots", "pure"])
@pytest.mark.statistical
def test_swapped_columns_are_cautioned(given, few_label_steps):
    swapped = given.assign_coords(endmember=["grass", "soil", "water"])
    result = idn.IDNet(**QUICK).fit(CUBE, library=LIBRARY, labels=swapped).unmix(CUBE[:2])
    assert "what they call soil looks like grass" in cautions(result)


@pytest.mark.parametrize("seed", range(5))
def test_names_are_contradicted_by_any_permutation_and_not_by_noise(seed):
    rng, names = np.random.default_rng(seed), {"endmember": list("abcd")}
    true = rng.dirichlet(np.full(4, 0.5), 40)
    estimates = xr.DataArray(true + rng.normal(0, 0.1, true.shape), names, ("label", "endmember"))
    order = rng.permutation(4)
    labels = estimates.copy(data=np.where(rng.random(true.shape) < 0.1, np.nan, true[:, order]))
    moved = [("abcd"[k], "abcd"[j]) for k, j in enumerate(order) if k != j]
    assert mistaken_names(labels, estimates) == moved
    assert not mistaken_names(estimates.copy(data=true), estimates)
    assert not mistaken_names(estimates.copy(data=rng.permutation(true)), estimates)


@pytest.mark.statistical
def test_labels_that_the_map_cant_foretell_are_cautioned(few_label_steps):
    shuffled = TRUE.copy(data=TRUE.values[::-1, ::-1]).where(RANK < 60)
    net = idn.IDNet(**BRIEF, label_folds=2).fit(CUBE, library=LIBRARY, labels=shuffled)
    assert "Good to use" not in idn.verdict(result := net.unmix(CUBE))[0]
    assert "the map adds little" in cautions(result) or "look wrong" in cautions(result)
    vague = net.validate(CUBE, TRUE.where(RANK > 900))
    vague["rmse"], vague["coverage"] = vague.abundance.std("label"), 0 * vague.coverage + 0.9
    assert "the map adds little" in cautions(result, vague)
