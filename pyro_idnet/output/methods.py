"""A paragraph that says how a result was made, to paste into a paper."""

import json
import re

import xarray as xr

from ..ground_truth import are_pure, label_scores
from ..trust import LEVEL

CITATION = "Borsoi, Erdoğmuş and Imbiriba 2023"
FITTED = re.compile(r"Fitted (\d+) endmembers with (\w+): spectra (.*), and illumination (.*)\.")
MIXINGS = {
    "LinearMixing": "linear mixing",
    "BilinearMixing": "bilinear mixing",
    "PostNonlinearMixing": "post-nonlinear mixing",
    "HapkeMixing": "Hapke's model of intimate mixing",
    "KubelkaMunkMixing": "Kubelka-Munk mixing",
    "NeuralMixing": "linear mixing with a neural nonlinear term",
}


def methods(result: xr.Dataset) -> str:
    about, notes = result.attrs, result.attrs.get("notes", "").splitlines()
    settings, names = json.loads(about.get("settings", "{}")), result.endmember.values
    level = result.abundance_upper.attrs.get("level", LEVEL)
    sentences = [
        f"The fractions of {len(names)} materials ({', '.join(map(str, names))}) were estimated "
        f"from {result.sizes['band']} bands with {about['software']}, an implementation of ID-Net "
        f"({CITATION}) as a Bayesian model that is fitted by stochastic variational inference.",
        f"The fit used the {about.get('preset', 'default')} preset and the seed "
        f"{about.get('seed', 0)}"
        + ("." if (own := about["changed_settings"]) == "none" else f", with {own}."),
    ]
    if about.get("model"):
        sentences.append("The model was fitted in an earlier run, and applied unchanged.")
    if "library_misfit" in result:
        sentences.append("The materials' spectra came from a spectral library.")
    elif "corner_sd" in result:
        sentences.append("The materials' spectra were estimated from the data.")
    for count, mixing, spectra, light in (x.groups() for x in map(FITTED.match, notes) if x):
        sentences.append(
            f"The model has {count} endmembers and {MIXINGS.get(mixing, f'the mixing {mixing}')}. "
            f"Their spectra {spectra}, and the illumination {light}."
        )
    if any(note.startswith("Merged ") for note in notes):
        sentences.append("Some endmembers were merged after the fit, by adding their fractions.")
    if settings.get("spatial"):
        sentences.append("A spatial prior tied each pixel to its eight neighbours.")
    if settings.get("refine"):
        sentences.append("Each pixel's posterior was refined by sampling under the model.")
    sentences.append(f"The estimates are posterior means, with {level:.0%} credible intervals.")
    if are_pure(result):
        sentences.append("Pixels that were labelled as pure served as spectra of their classes.")
    if scores := label_scores(result, "label_"):
        sentences.append(
            f"They were corrected with {scores.n_labels:,} labelled pixels. In cross-validation on "
            f"those, the root mean square error was {100 * scores.rmse:.1f} percentage points, and "
            f"the intervals held {scores.coverage:.0%} of the labelled fractions."
        )
    if tested := label_scores(result, "score_"):
        sentences.append(
            f"On {tested.n_labels:,} labelled pixels that the estimates had not learned from, the "
            f"root mean square error was {100 * tested.rmse:.1f} percentage points, and the "
            f"intervals held {tested.coverage:.0%} of the labelled fractions."
        )
    if "score_area" in result:
        sentences.append(
            "Audited areas are the map's totals, corrected by the difference estimator (Särndal, "
            "Swensson and Wretman 1992) from that probability sample."
        )
    if not scores and not tested:
        sentences.append("The intervals were not checked against ground truth.")
    return " ".join(sentences)
