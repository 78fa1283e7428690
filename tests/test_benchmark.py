import argparse
import json

import numpy as np
import pytest

import run
import scoring
import tables
import variants


def rows(task, scene, **scores):
    """A row for each seed, from a list of values for each score."""
    return [
        {"task": task, "scene": scene, "seed": seed, **dict(zip(scores, values, strict=True))}
        for seed, values in enumerate(zip(*scores.values(), strict=True))
    ]


def test_accuracy_shows_the_median_the_worst_and_any_failure():
    built = tables.build(
        rows("fcls", "samson", rmse_a_peak=[0.1], sad=[0.2], nrmse_a=[9])
        + rows("fcls", "dc1", error=["ValueError()"])
        + rows("default", "dc1", nrmse_a=[0.1, 0.9, 0.2])
    )
    assert built["accuracy"].splitlines() == [
        "| scene | default | fcls |",
        "| --- | --- | --- |",
        "| dc1 `nrmse_a` | 0.200 (0.900) | failed |",
        "| samson `rmse_a_peak` | – | 0.100 (0.100) |",
        "| samson `sad` | – | 0.200 (0.200) |",
        "| seeds | 3 | 1 |",
    ]
    assert not {"intervals", "variants", "ablation"} & built.keys()


def test_the_measured_sets_have_tables_of_their_own():
    built = tables.build(
        rows("default", "berlin", rmse=[0.1, 0.3, 0.2], coverage=[0.8, 0.9, 0.7])
        + rows("no_gap", "berlin", rmse=[0.4], coverage=[0.5])
    )
    assert "| berlin `rmse` | 0.200 (0.300) |" in built["measured"]
    assert "| no_gap | 0.400 / 0.50 | 1 |" in built["measured-ablation"]
    assert not {"accuracy", "intervals"} & built.keys()


def test_filling_a_page_changes_only_the_tables_that_exist(tmp_path):
    def page(first):
        return (
            f"# Title\n<!-- table: time -->\n{first}<!-- /table -->\n"
            "Text\n<!-- table: count -->\nkept\n<!-- /table -->\n"
        )

    path = tmp_path / "page.md"
    path.write_text(page("stale\n"))
    for _ in range(2):
        tables.fill([path], {"time": "| new |", "nuts": "| no place |"})
        assert path.read_text() == page("\n| new |\n\n")


def test_region_coverage_compares_each_regions_own_mean():
    truth = np.array([[[1, 0], [0.5, 0.5], [0.2, 0.8]]])
    area = {
        "area_lower": np.array([[1.4, 0.4], [0.1, 0.85]]),
        "area_upper": np.array([[1.6, 0.6], [0.3, 0.95]]),
    }
    assert scoring.region_coverage(truth, np.array([[1, 1, 2]]), area, edge=0) == 0.75


@pytest.mark.parametrize("name", ["dc3", "dc1:", "dc1:0", "dc1:x", "samson:1"])
def test_an_unknown_scene_is_refused(name):
    with pytest.raises(argparse.ArgumentTypeError, match="choose from"):
        variants.parse(name)


@pytest.mark.parametrize("recipe", ["linear", "dc2"])
def test_a_variant_repeats_and_has_another_material(shared, recipe):
    names = recipe, f"{recipe}:1", f"{recipe}:1"
    published, variant, again = (variants.make(name, shared / "bench") for name in names)
    np.testing.assert_array_equal(variant.cube, again.cube)
    assert variant.abundance.shape == published.abundance.shape
    assert not np.allclose(variant.abundance, published.abundance)
    gaps = np.abs(variant.spectra[:, None] - published.spectra).max(-1)
    assert gaps.min(1).max() > 0.02


def test_partial_runs_combine_in_the_docs(shared, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- table: accuracy -->\n<!-- /table -->\n")
    folders = f"--bench={shared / 'bench'}", f"--results={tmp_path}", f"--docs={tmp_path}"
    for method in ("fcls", "scaled_ls"):
        assert run.main(["--methods", method, "--scenes=linear", "--seeds=0", *folders]) == 0
    assert "| scene | fcls | scaled_ls |" in page.read_text(encoding="utf-8")
    assert json.loads((tmp_path / "fcls-linear-0.json").read_text())["nrmse_a"] < 0.1
