"""How far to trust a result, in a few plain lines."""

import json
from collections.abc import Callable

import numpy as np
import xarray as xr

from .findings import LEVEL, Finding, points
from .ground_truth import checked, with_scores
from .label_checks import OF_LABELS, OF_SCORES
from .thresholds import (
    MAX_BAND_PATTERN,
    MAX_CORNER_SD,
    MAX_LIBRARY_MISFIT,
    MAX_NEIGHBOUR_SHARE,
    MAX_RIVAL_SHARE,
    MAX_UNEXPLAINED_SHARE,
    MIN_COUNT_GAP,
    MIN_COVERAGE,
    MIN_RIVAL_GAIN,
)

__all__ = ["verdict"]

MIXINGS = "linear", "bilinear", "post-nonlinear", "Hapke", "Kubelka-Munk"
UNCHECKED = "Nothing was checked against ground truth."
LABELS = "Give some random pixels' known fractions with --labels or `labels=`"
LIBRARY = "Give the materials' spectra with --library or `library=`, or some pixels' fractions."


Check = Callable[[xr.Dataset], Finding | None]


def verdict(result: xr.Dataset, scores: xr.Dataset | None = None) -> list[str]:
    """Say how far to trust a result, in a few plain lines.

    The limits of the checks are rules of thumb. Only a fit with labels is checked against the
    truth, and the summary says whether this one was.

    Args:
        result: What `IDNet.unmix`, `series` or `change` gives, or the opened netCDF file of one.
            The lazy maps that the checks need are computed.
        scores: What `IDNet.validate` or `IDNet.audit` gives. They then decide the verdict, in
            place of the fit's own labels.

    Returns:
        A summary, and then a line for each check that the result has the figures for. The summary
        starts with "Good to use", "Use with care" or "Do not use", and gives the next step. Each
        other line starts with "ok", "note" or "CAUTION". A caution means that the intervals may not
        hold.

    Example:
        >>> summary, *checks = idn.verdict(result)
        >>> cautions = [line for line in checks if line.startswith("CAUTION")]
    """
    found = findings(with_scores(result, scores))
    return [summary(found), *(f"{finding.kind}: {finding.text}" for finding in found)]


def summary(found: list[Finding]) -> str:
    measured = any(finding.measured for finding in found)
    if not (cautions := [finding for finding in found if finding.kind == "CAUTION"]):
        if measured:
            return "Good to use, on pixels like the labelled ones."
        return f"Good to use. {UNCHECKED} {LABELS} to do that."
    worst = max(cautions, key=lambda finding: finding.fatal)
    grade = "Do not use." if worst.fatal else "Use with care: the intervals may not hold."
    return f"{grade} {worst.step}" if measured else f"{grade} {worst.step} {UNCHECKED}"


def findings(result: xr.Dataset) -> list[Finding]:
    """This scene's findings and then the fit's, each with the most useful step first."""
    if "checks" in result.attrs:  # a series or a change, whose dates were checked as it was made
        return [Finding(**finding) for finding in json.loads(result.attrs["checks"])]
    names = ["abundance_sd", "abundance_lower", "abundance_upper", "unexplained", "confusion"]
    names += ["label_abundance", "label_rmse", "label_coverage", "converged", "mixing_residual"]
    names += ["count_gap", "neighbour_share", "corner_sd", "library_misfit", "band_pattern"]
    names += ["calibration", "missing_bands", "label_p_wrong", "label_name", "label_uncorrected"]
    names += ["label_estimate", *(str(name) for name in result if str(name).startswith("score_"))]
    result = result[[name for name in names if name in result]].compute()
    if result.abundance_upper.isnull().all():
        step = "Check the mask and the fill value."
        return [Finding("CAUTION", "No pixel with data was found to check.", step, fatal=True)]

    def run(*checks: Check) -> list[Finding]:
        found = {check.__name__.strip("_"): check(result) for check in checks}
        return [finding._replace(check=name) for name, finding in found.items() if finding]

    scores = run(*OF_SCORES)
    scene = [*scores, *run(_unexplained, _missing, _errors)]
    own = run(*OF_LABELS)
    if scores:  # which are independent of the fit, and of this scene
        own = [f._replace(kind="note", measured=False) for f in own]
    fit = [*run(_preset, _converged), *own]
    signs = run(_count, _rival, _corners, _neighbours, _library, _bands, _calibration, _confusion)
    if any(finding.measured for finding in scores + fit):  # Labels show what these only suggest.
        signs = [f._replace(kind="note") if f.kind == "CAUTION" else f for f in signs]
    fit += signs
    if result.attrs.get("model"):
        scene = [f._replace(text=f"This scene: {f.text}") for f in scene]
        fit = [f._replace(text=f"The scene of the saved model: {f.text}") for f in fit]
    return scene + fit


def beats(residual: float, other: float) -> bool:
    """Whether a mixing function is clearly the better, by mean squares in units of the noise."""
    floor = min(1.0, residual)
    return other - residual > MIN_RIVAL_GAIN and residual - floor < MAX_RIVAL_SHARE * (
        other - floor
    )


def _preset(result: xr.Dataset) -> Finding | None:
    if result.attrs.get("preset") != "paper":
        return None
    text = "The paper's preset gives intervals that are often far too wide or too narrow."
    return Finding("CAUTION", text, "Use the default preset for error bars.")


def typical_errors(result: xr.Dataset) -> list[tuple[str, float, bool]]:
    """Each material's RMS error, and whether labels measured it, or else the model expects it."""
    expected = (result.abundance_sd**2).mean(["y", "x"]) ** 0.5
    measured = np.nan * expected if (known := checked(result)) is None else known.rmse
    errors, names = measured.fillna(expected).values.tolist(), map(str, result.endmember.values)
    return list(zip(names, errors, measured.notnull().values.tolist(), strict=True))


def _converged(result: xr.Dataset) -> Finding | None:
    if _known(result, "converged").all():
        return None
    return Finding("CAUTION", "The fit has not converged.", "Raise what the fit's notes name.")


def _count(result: xr.Dataset) -> Finding | None:
    if not (gap := _known(result, "count_gap")).size:
        return None
    if gap[0] >= MIN_COUNT_GAP:
        return Finding("ok", "The materials that were counted stand well clear of what is left.")
    text = (
        "The number of materials is in doubt, since the last one that was counted is only "
        f"{gap[0]:.1f} times as strong as the next."
    )
    return Finding("CAUTION", text, "Try other numbers with -p or `IDNet(n)`, or give a library.")


def _rival(result: xr.Dataset) -> Finding | None:
    if "mixing_residual" not in result or "fitted" not in result.mixing.values:
        return None
    residuals = result.mixing_residual.to_series()
    best, fitted = residuals.idxmin(), residuals["fitted"]
    if not beats(residuals[best], fitted):
        return Finding("ok", "No other mixing function that was tried fits clearly better.")
    text = (
        f"The pixels fit {best} mixing better, with a residual of {residuals[best] ** 0.5:.2f} "
        f"noise sds against {fitted**0.5:.2f}."
    )
    return Finding("CAUTION", text, f"Fit with {best} mixing, and compare.")


def _corners(result: xr.Dataset) -> Finding | None:
    if not (sd := _known(result, "corner_sd")).size or sd[0] < MAX_CORNER_SD / 2:
        return None
    text = (
        "Few pixels are pure, so other sets of spectra fit about as well. Each spectrum is taken "
        f"to be off by {sd[0]:.0%} of the way to any other, and may be no real material's."
    )
    return Finding("CAUTION", text, LIBRARY)


def _neighbours(result: xr.Dataset) -> Finding | None:
    """A library's classes leave room for drift, so with one this predicts nothing."""
    if "library_misfit" in result or not (share := _known(result, "neighbour_share")).size:
        return None
    if share[0] <= MAX_NEIGHBOUR_SHARE:
        return Finding("ok", "Neighbouring pixels have little of their residuals in common.")
    text = (
        f"Neighbours share {min(share[0], 1):.0%} of a pixel's departure from the mean spectra, so "
        "spectra drift across the scene, or a material is missing."
    )
    return Finding("CAUTION", text, LIBRARY)


def _library(result: xr.Dataset) -> Finding | None:
    if "library_misfit" not in result:
        return None
    if not (misfit := _known(result, "library_misfit")).size:
        return Finding("note", "The bands are too few to show whether the library suits the image.")
    text = f"Mixtures of the library miss {misfit[0]:.1%} of the signal"
    if misfit[0] <= MAX_LIBRARY_MISFIT:
        return Finding("ok", f"{text}.")
    text += ", so the scene holds more than the library shows, or its materials interact."
    return Finding("CAUTION", text, f"{LABELS}, to correct the estimates.")


def _bands(result: xr.Dataset) -> Finding | None:
    if not (ratio := _known(result, "band_pattern")).size:
        return None
    if ratio[0] <= MAX_BAND_PATTERN:
        return Finding("ok", "The residuals have no more pattern across bands than they should.")
    text = (
        f"The residuals have a pattern across bands, {ratio[0]:.1f} times as strong as the model "
        "allows, so the scene holds something that the materials don't."
    )
    return Finding("CAUTION", text, f"{LABELS}, or try more materials.")


def _confusion(result: xr.Dataset) -> Finding | None:
    if "confusion" not in result:
        return None
    table = result.confusion.transpose("held_out", "endmember").to_pandas()
    # A user may have selected or reordered the endmembers.
    names = [name for name in table.dropna().index if name in table.columns]
    if not names:
        return None
    worst = min(names, key=lambda name: table.loc[name, name])
    others = table.loc[worst].drop(worst).nlargest(1)
    return Finding(
        "note",
        f"Of the library's classes, {worst} is the hardest to tell. Held out, its spectra come out "
        f"as {table.loc[worst, worst]:.0%} {worst}"
        + "".join(f" and {share:.0%} {other}" for other, share in others.items())
        + ".",
    )


def _unexplained(result: xr.Dataset) -> Finding | None:
    if not (flags := _known(result, "unexplained")).size:
        return None
    share = flags.mean()
    amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    text = f"The model can't explain {amount} of the pixels."
    if share > MAX_UNEXPLAINED_SHARE:
        step = "Look in the map `unexplained` for a missing material, cloud or saturation."
        if result.attrs.get("model") and share > 1 / 2:
            step = "Check this scene's units against the model's, or fit the scene itself."
        return Finding("CAUTION", text, step, fatal=share > 1 / 2)
    if share:
        return Finding("ok", f"{text} Leave out those marked `unexplained`.")
    return Finding("ok", "The model explains every pixel that was checked.")


def _missing(result: xr.Dataset) -> Finding | None:
    if not (counts := _known(result, "missing_bands")).any():
        return None
    lacking, answered = result.missing_bands > 0, result.abundance_sd.notnull().any("endmember")
    text = (
        f"Of {len(counts):,} pixels, {int(lacking.sum()):,} lack some bands, which were left out."
    )
    if lost := int((lacking & ~answered).sum()):
        text += f" Too few are left for an answer in {lost:,}."
    return Finding("note", text)


def _calibration(result: xr.Dataset) -> Finding | None:
    if not _known(result, "calibration").size:
        return None
    coverage = np.interp(LEVEL, result.level.values, result.calibration.values)
    text = (
        f"On pixels simulated from the fit, 90% intervals hold the truth {coverage:.0%} of the time"
    )
    if coverage >= MIN_COVERAGE:
        return Finding("ok", f"{text}.")
    if json.loads(result.attrs.get("settings", "{}")).get("refine"):
        return Finding("note", f"{text} before they are refined.")
    return Finding("CAUTION", f"{text}: they are too narrow.", "Use --refine or `refine=True`.")


def _errors(result: xr.Dataset) -> Finding:
    ranked = sorted(typical_errors(result), key=lambda material: material[1])
    best, worst = ranked[0], ranked[-1]
    widths = (result.abundance_upper - result.abundance_lower).mean(["y", "x"])
    level = result.abundance_upper.attrs.get("level", LEVEL)
    return Finding(
        "note",
        f"A pixel's fraction is typically off by {points(best[1])} percentage points for "
        f"{best[0]}, and by {points(worst[1])} for {worst[0]}. The {level:.0%} intervals are "
        f"{widths.values.mean():.2f} wide on average, and {widths.values.max():.2f} for "
        f"{widths.idxmax().item()}, the least certain material.",
    )


def _known(result: xr.Dataset, name: str) -> np.ndarray:
    values = result[name].values if name in result else np.empty(0)
    return values[~np.isnan(values)]
