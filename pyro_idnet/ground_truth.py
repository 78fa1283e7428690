"""What a result holds of known fractions: the fit's own labels, and independent scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from .errors import InputError

SCORED = "abundance", "estimate", "lower", "upper", "rmse", "bias", "coverage"


class LabelScores(NamedTuple):
    """Over all the materials."""

    n_labels: int
    rmse: float
    coverage: float
    spread: float  # the RMSE of giving every pixel the labels' mean


def with_scores(result: xr.Dataset, scores: xr.Dataset | None) -> xr.Dataset:
    """What `validate` or `audit` gave becomes variables whose names begin with `score_`."""
    if scores is None:
        return result
    if not isinstance(scores, xr.Dataset) or not set(SCORED) <= set(scores):
        raise InputError("Give as `scores` what `net.validate` or `net.audit` returns.")
    if not scores.endmember.to_index().equals(result.endmember.to_index()):
        raise InputError("The scores are of other materials than the result. Use one net for both.")
    own = scores.drop_vars("endmember")
    added = {}
    for name, x in own.variables.items():
        dims = [dim if dim == "endmember" else f"score_{dim}" for dim in x.dims]
        values = x.values.astype("i4") if x.dtype == bool else x.values
        added[f"score_{name}"] = xr.Variable(dims, values, x.attrs)
    added["score_coverage"].attrs |= {key: scores.attrs[key] for key in ("level", "notes", "cubes")}
    earlier = [name for name in result.variables if str(name).startswith("score_")]
    return result.drop_vars(earlier).assign(added)


def checked(result: xr.Dataset, prefix: str | None = None) -> xr.Dataset | None:
    """The labels beside their estimates: the independent ones, or else the fit's own plots."""
    prefix = prefix or ("score_" if "score_coverage" in result else "label_")
    if f"{prefix}rmse" not in result or (prefix == "label_" and are_pure(result)):
        return None
    found = xr.Dataset({name: result[prefix + name] for name in SCORED if prefix + name in result})
    found = found.rename({"score_label": "label"}) if prefix == "score_" else found
    return found if found.rmse.notnull().any() else None


def are_pure(result: xr.Dataset) -> bool:
    return "label_abundance" in result and result.label_abundance.attrs.get("kind") == "pure"


def label_scores(result: xr.Dataset, prefix: str | None = None) -> LabelScores | None:
    """None too if every material was merged, and so has no intervals at the fit's own labels."""
    found = checked(result, prefix)
    if found is None or "coverage" not in found or found.coverage.isnull().all():
        return None
    known = found.abundance.notnull()
    weights = known.sum("label")
    variance = ((found.abundance - found.abundance.mean("label")) ** 2).mean("label")
    return LabelScores(
        int(known.any("endmember").sum()),
        float((found.rmse**2).weighted(weights).mean()) ** 0.5,
        float(found.coverage.weighted(weights).mean()),
        float(variance.weighted(weights).mean()) ** 0.5,
    )


def mistaken_names(labels: xr.DataArray, estimates: xr.DataArray) -> list[tuple[str, str]]:
    """Each labelled material that is plainly another of the estimates, with that other."""
    from scipy.optimize import linear_sum_assignment  # only now, since it is slow to load

    ours, theirs = (x.transpose(..., "endmember").values for x in (labels, estimates))
    rows, columns = (np.flatnonzero(np.isfinite(x).any(0)) for x in (ours + theirs, theirs))
    cost = np.stack([np.nansum((ours[:, [k]] - theirs[:, columns]) ** 2, 0) for k in rows] or [[]])
    best = columns[linear_sum_assignment(cost)[1]]
    if not (moved := np.flatnonzero(best != rows)).size:
        return []
    as_named, renamed = (
        cost[moved, np.searchsorted(columns, x[moved])].sum() for x in (rows, best)
    )
    # A poor map, or one with few labels, gains a little from some renaming by chance.
    if renamed > as_named / 3 or as_named < 1:
        return []
    names = labels.endmember.values.astype(str)
    return list(zip(names[rows[moved]].tolist(), names[best[moved]].tolist(), strict=True))


def suspects(result: xr.Dataset) -> list[str]:
    if "label_p_wrong" not in result:
        return []
    return suspect_names(result.label_name.values, result.label_p_wrong.values)


def suspect_names(names: np.ndarray, wrong: np.ndarray) -> list[str]:
    """The names of the labels that are likelier wrong than right, the likeliest first."""
    order = np.argsort(-wrong, kind="stable")[: (wrong >= 0.5).sum()]
    return list(dict.fromkeys(names[order].astype(str).tolist()))


def named(names: Sequence[str], most: int = 8) -> str:
    return "; ".join(names[:most]) + f"; and {len(names) - most:,} more" * (len(names) > most)
