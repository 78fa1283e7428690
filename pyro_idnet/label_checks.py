"""The checks of a verdict that rest on labels: the fit's own, and independent ones."""

from statistics import NormalDist

import numpy as np
import xarray as xr

from .findings import LEVEL, Finding, points
from .ground_truth import LabelScores, are_pure, label_scores, mistaken_names, named, suspects
from .thresholds import MIN_COVERAGE


def _labels(result: xr.Dataset) -> Finding | None:
    if not (scores := label_scores(result, "label_")):
        return None
    level = result.abundance_upper.attrs.get("level", LEVEL)
    where = f"the fit's {scores.n_labels:,} labelled pixels, in cross-validation"
    return _held(
        scores, where, level, "Look for wrong labels, and add more from all over the scene."
    )


def _scores(result: xr.Dataset) -> Finding | None:
    if not (scores := label_scores(result, "score_")):
        return None
    where = f"{scores.n_labels:,} labelled pixels that the estimates didn't learn from"
    return _held(scores, where, result.score_coverage.level, "Fit again with these labels.")


def _held(scores: LabelScores, where: str, level: float, step: str) -> Finding:
    n_labels, rmse, coverage, spread = scores
    text = (
        f"On {where}, the typical error is {points(rmse)} percentage points (the RMSE is "
        f"{rmse:.3f}), and {level:.0%} intervals hold the label {coverage:.0%} of the time"
    )
    chance = NormalDist().inv_cdf((1 + LEVEL) / 2) * (level * (1 - level) / n_labels) ** 0.5
    if coverage < level - max(LEVEL - MIN_COVERAGE, chance):
        return Finding("CAUTION", f"{text}: they are too narrow.", step, True, coverage < level / 2)
    if n_labels >= 10 and rmse > 0.9 * spread > 1e-4:  # with fewer, their spread is mostly chance
        text += f". One constant for each material is off by {points(spread)}: the map adds little."
        return Finding("CAUTION", text, "Check the labels' places, date and names.", True)
    return Finding("ok", f"{text}.", measured=True)


def _label_names(result: xr.Dataset) -> Finding | None:
    if (
        "label_uncorrected" not in result or "library_misfit" not in result
    ):  # no names to contradict
        return None
    return _contradiction(result.label_abundance, result.label_uncorrected)


def _score_names(result: xr.Dataset) -> Finding | None:
    if "score_estimate" not in result:
        return None
    return _contradiction(result.score_abundance, result.score_estimate)


def _contradiction(labels: xr.DataArray, estimates: xr.DataArray) -> Finding | None:
    if not (pairs := mistaken_names(labels, estimates)):
        return None
    alike = ", and ".join(f"what they call {ours} looks like {theirs}" for ours, theirs in pairs)
    step = "Check the labels' columns or classes against the library's names."
    return Finding("CAUTION", f"The labels contradict the materials' names: {alike}.", step)


def _wrong_labels(result: xr.Dataset) -> Finding | None:
    if not (names := suspects(result)):
        return None
    text = f"Labels that look wrong were left out of the fit and its scores: {named(names)}."
    if are_pure(result):
        return Finding("note", text)
    # A slip can't be told from a gross error of the map, so what matters is what they would move.
    error = (result.label_abundance - result.label_uncorrected).where(result.label_p_wrong >= 0.5)
    shift = float(abs(error.sum("label")).max()) / result.sizes["label"]
    scores = label_scores(result, "label_")
    text += f" If they are right, a material's share is off by about {points(shift)} points."
    if scores and shift < 2 * scores.rmse / scores.n_labels**0.5:
        return Finding("note", text, measured=True)
    step = "Check the labels that look wrong. If they are right, audit the areas."
    return Finding("CAUTION", text, step, bool(scores))


def _pure_points(result: xr.Dataset) -> Finding | None:
    if not are_pure(result):
        return None
    text = f"The {result.sizes['label']:,} labels are pure points, which check no mixture or area."
    if "label_estimate" in result:
        own = (result.label_abundance.fillna(0) * result.label_estimate).sum(
            "endmember", skipna=False
        )
        text += f" Held out, they come out as {float(own.mean()):.0%} their own class."
    return Finding("note", text)


def _audit(result: xr.Dataset) -> Finding | None:
    """Whether the model agrees with the audit, in the regions that have audited areas."""
    if "score_area" not in result or not (audited := result.score_area.notnull()).any():
        return None
    ours, theirs = (
        [result[f"score_{name}{end}"] for end in ("", "_lower", "_upper", "_sd")]
        for name in ("area", "model_area")
    )
    # Among so many areas, the worst one is allowed to be further off by chance.
    limit = NormalDist().inv_cdf(1 - (1 - LEVEL) / 2 / int(audited.sum()))
    apart = (abs(ours[0] - theirs[0]) / np.hypot(ours[3], theirs[3]).clip(1e-9)).fillna(0)
    one = {"score_region": int(apart.max("endmember").values.argmax())}

    def share(figures: list[xr.DataArray], k: int) -> str:
        values = (100 * x[one].values[k] / result.score_pixels[one].item() for x in figures[:3])
        return "{:.1f}% ({:.1f} to {:.1f})".format(*values)

    names = result.endmember.values
    cells = [
        f"{names[k]} {share(ours, k)}, and by the model {share(theirs, k)}"
        for k in np.flatnonzero(audited[one]).tolist()
    ]
    where = " in the region where the two differ most" * (len(audited) > 1)
    text = f"The audit of {int(result.score_plots.sum()):,} plots finds{where}: {named(cells)}."
    if unvisited := int(result.score_unvisited):
        text += f" Planned plots without a label: {unvisited:,}."
    if apart.max() > limit:
        return Finding("CAUTION", f"{text} The two disagree.", "Report the audited areas.", True)
    return Finding("ok", text, measured=True)


OF_LABELS = _label_names, _labels, _wrong_labels, _pure_points
OF_SCORES = _score_names, _scores, _audit
