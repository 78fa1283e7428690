"""The scores of one method in one trial: its accuracy, and whether its intervals hold."""

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

from measured_scoring import measured_scores
from methods import Trial
from peers import PEERS
from pyro_idnet import metrics
from scenes import REAL
from scores import EDGE, accuracy, interval_scores, region_coverage

LEVELS = (50, 80, 90, 95)
BLOCK = 8
TARGET_AREA = (3 / 0.7) ** 2  # HySU's targets are 3 m squares, under pixels of 0.7 m.


def score_method(trial: Trial, method: str) -> dict:
    if trial.scene == "hysu":
        return target_areas(trial, method)
    if trial.measured:
        return measured_scores(trial, method)
    truth = trial.truth.abundance
    unordered = trial.unmix(method)
    order = metrics.align(truth, unordered.abundance)

    def arrays(result: xr.Dataset) -> dict[str, np.ndarray]:
        result = result.isel(endmember=order)
        return {name: values.values for name, values in result.items()}

    result = arrays(unordered)
    scores = accuracy(trial.truth, result)
    if method in PEERS:
        return scores | {"choices": unordered.attrs}
    # A real scene's reference maps are another method's fit, so no interval need hold them.
    if trial.recipe in REAL:
        return scores
    scores |= interval_scores(truth, result)
    error = np.abs(result["abundance"] - truth)
    scores["spearman"] = spearmanr(result["abundance_sd"], error, axis=None).statistic
    if method != "default":
        return scores

    net = trial.net()
    for level in LEVELS:
        at_level = result if level == 90 else arrays(net.unmix(trial.cube, level=level / 100))
        scores[f"coverage_{level}"] = interval_scores(truth, at_level)["coverage"]
    y, x = np.indices(truth.shape[:2]) // BLOCK
    blocks = 1 + y * (x.max() + 1) + x
    for name, regions in {"blocks": blocks, "scene": None}.items():
        area = arrays(net.area(trial.cube, regions=regions))
        scores[f"coverage_{name}"] = region_coverage(truth, regions, area, EDGE)
    return scores


def target_areas(trial: Trial, method: str) -> dict:
    """The area of each HySU target in pixels, with its interval where the method gives one."""
    names = trial.library.spectrum.values[:5].tolist()
    if method in PEERS or method == "spatial":
        areas = xr.Dataset({"area": trial.unmix(method).abundance.sum(("y", "x"))})
    else:
        areas = trial.net(method).area(trial.cube).squeeze("region")
    # A baseline's endmembers have no names, and keep the library's order.
    areas = areas.sel(endmember=names) if "endmember" in areas.coords else areas.head(5)
    scores = {"area_error": float(abs(areas.area / TARGET_AREA - 1).mean()), "targets": names}
    return scores | {name: values.values.tolist() for name, values in areas.items()}
