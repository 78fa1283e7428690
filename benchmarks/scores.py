"""The benchmark's scores of arrays whose endmembers are already in the truth's order."""

from collections.abc import Mapping

import numpy as np

from pyro_idnet import metrics
from scenes import Scene

EDGE = 0.005  # A bound this near to 0 or 1 counts as reaching it, as no Dirichlet interval does.


def rmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(truth - estimate))))


def by_peak(abundance: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The abundances that go with the same spectra, once each is scaled to a peak of 1."""
    weights = abundance * spectra.max(-1)
    return weights / weights.sum(-1, keepdims=True)


def accuracy(truth: Scene, result: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Each error that the truth and the result's variables allow."""
    abundance, spectra = result["abundance"], result["spectra"]
    scores = {
        "nrmse_a": metrics.nrmse(truth.abundance, abundance),
        "rmse_a": rmse(truth.abundance, abundance),
        "rmse_a_peak": rmse(truth.abundance, by_peak(abundance, spectra)),
        "sad": metrics.sad(truth.spectra, spectra),
    }
    if truth.pixel_spectra is not None and "pixel_spectra" in result:
        scores["nrmse_m"] = metrics.nrmse(truth.pixel_spectra, result["pixel_spectra"])
        scores["sam_m"] = metrics.sam(truth.pixel_spectra, result["pixel_spectra"])
    if "reconstruction" in result:
        scores["nrmse_y"] = metrics.nrmse(truth.cube, result["reconstruction"])
    return scores


def interval_scores(truth: np.ndarray, result: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Of the result's intervals, whose level is taken to be 90%."""
    lower, upper = result["abundance_lower"], result["abundance_upper"]
    mixed = (result["abundance"] > 0.05) & (result["abundance"] < 0.95)
    lower, upper = lower * (lower >= EDGE), np.maximum(upper, upper > 1 - EDGE)
    inside = (lower <= truth) & (truth <= upper)
    return {
        "coverage": float(inside.mean()),
        "coverage_mixed": float(inside[mixed].mean()),
        "width": float(np.mean(upper - lower)),
        "interval_score": metrics.interval_score(truth, lower, upper),
    }


def region_coverage(
    truth: np.ndarray, regions: np.ndarray | None, area: dict, edge: float
) -> float:
    """The share of regions and materials whose true mean abundance lies in its interval."""
    labels = np.zeros(truth.shape[:2]) if regions is None else regions
    members = [truth[labels == label] for label in np.unique(labels)]
    means = [pixels.mean(0, dtype=float) for pixels in members]
    sizes = np.array([[len(pixels)] for pixels in members])
    lower, upper = area["area_lower"] / sizes, area["area_upper"] / sizes
    return metrics.coverage(means, lower, upper, edge=edge)
