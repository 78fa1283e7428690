import numpy as np
import pytest
from made_up import make_cube, make_result

from pyro_idnet.trust import verdict


@pytest.fixture
def result():
    return make_result(*make_cube((10, 10)), names=["soil", "grass", "water"])


def cautions(result):
    summary, *lines = verdict(result)
    assert all(line.startswith(("ok: ", "note: ", "CAUTION: ")) for line in lines)
    raised = [line for line in lines if line.startswith("CAUTION")]
    assert summary.startswith(("Use with care", "Do not use") if raised else "Good to use")
    return " ".join(raised)


def labelled(result, coverage):
    return result.assign(
        label_abundance=(("label", "endmember"), np.full((100, 3), 1 / 3)),
        label_rmse=("endmember", np.full(3, 0.1)),
        label_coverage=("endmember", np.full(3, coverage)),
    )


def test_a_sound_result_passes(result):
    assert not cautions(result)
    assert "91% of the time" in " ".join(verdict(result))


def test_the_unexplained_share_counts_only_pixels_with_data(result):
    result.unexplained[:5] = np.nan
    result.unexplained[5] = 1
    assert "can't explain 20.0%" in cautions(result)


@pytest.mark.parametrize(("coverage", "is_cautioned"), [(0.6, True), (0.995, False)])
def test_only_intervals_that_are_too_narrow_are_cautioned(result, coverage, is_cautioned):
    result.calibration.loc[0.9] = coverage
    assert ("too narrow" in cautions(result)) == bool(cautions(result)) == is_cautioned


def test_a_step_that_has_been_taken_is_not_advised(result):
    result.calibration.loc[0.9] = 0.6
    assert "--refine" in verdict(result)[0]
    assert not cautions(result.assign_attrs(settings='{"refine": true}'))
    assert "--labels" not in verdict(labelled(result, 0.9))[0]


def test_wide_intervals_are_a_note(result):
    result.abundance_lower.loc[{"endmember": "grass"}] = 0
    result.abundance_upper.loc[{"endmember": "grass"}] = 0.6
    assert not cautions(result) and "0.60 for grass" in " ".join(verdict(result))


@pytest.mark.parametrize(
    ("figures", "step"),
    [
        ({"neighbour_share": 0.6}, "--library"),
        ({"corner_sd": 0.2}, "--library"),
        ({"library_misfit": 0.05}, "--labels"),
        ({"neighbour_share": 0.6, "library_misfit": 0.01}, None),
        ({"band_pattern": 3.0}, "more materials"),
        ({"corner_sd": 0.02}, None),
        ({"count_gap": 2.0}, "other numbers"),
        ({"count_gap": 30.0}, None),
    ],
)
def test_signs_of_a_wrong_model_caution_until_labels_decide(result, figures, step):
    result = result.assign(figures)
    assert bool(cautions(result)) == bool(step)
    assert (step or "Nothing was checked against ground truth") in verdict(result)[0]
    assert not cautions(labelled(result, 0.9))
    assert "too narrow" in cautions(labelled(result, 0.7))


def test_the_worst_grade_is_for_a_result_that_is_mostly_wrong(result):
    assert verdict(labelled(result, 0.7))[0].startswith("Use with care")
    assert verdict(labelled(result, 0.3))[0].startswith("Do not use")
    result.unexplained[1:] = 1
    assert verdict(labelled(result, 0.9))[0].startswith("Do not use")


def test_a_saved_models_checks_are_kept_apart_from_this_scenes(result):
    _, *lines = verdict(result.assign_attrs(model="model.safetensors"))
    subjects = [line.split(": ")[1] for line in lines]
    assert subjects == ["This scene", "This scene", "The scene of the saved model"]


def test_the_papers_preset_is_never_passed(result):
    assert "paper's preset" in cautions(result.assign_attrs(preset="paper"))


def test_missing_diagnostics_are_left_out(result):
    assert len(verdict(result.drop_vars(["calibration", "unexplained"]))) == 2


def test_a_result_without_data_is_not_passed(result):
    assert "No pixel" in cautions(result.where(False))


def test_a_lazy_result_gets_the_same_verdict(result):
    assert verdict(result.chunk(y=3)) == verdict(result)
