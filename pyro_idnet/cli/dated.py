"""What `series` and `change` share: their record, and what they say of their checks."""

from __future__ import annotations

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import xarray as xr

from ..errors import ShiftWarning
from ..ground_truth import with_scores
from ..trust import findings

if TYPE_CHECKING:
    from ..idnet import IDNet

CHECKED_PIXELS = 2500


def of_fit(net: IDNet, cube: xr.DataArray, scores: xr.Dataset | None) -> xr.Dataset:
    """A result with the fit's spectra and record. Scores need the checks of some pixels too."""
    if scores is None:
        return net.unmix(cube[:1, :1].compute())
    height, width = cube.shape[:2]
    across = min(width, math.ceil(math.sqrt(height * width / CHECKED_PIXELS)))
    down = math.ceil(height * math.ceil(width / across) / CHECKED_PIXELS)
    return net.unmix(cube[::down, ::across].compute())


def origin(
    args: Namespace, found: xr.Dataset, fitted: xr.Dataset, scores: xr.Dataset | None
) -> dict[str, object]:
    """What a result records of its fit. Scores on labels decide the fit's checks."""
    record = {key: fitted.attrs[key] for key in ("preset", "seed", "notes")}
    record["settings"] = json.dumps(json.loads(fitted.settings) | {"spatial": args.spatial})
    if scores is not None:
        own = [finding for finding in findings(found) if finding.check.startswith("date_")]
        own += findings(with_scores(fitted.drop_vars("unexplained"), scores))
        record["checks"] = json.dumps([finding._asdict() for finding in own])
    return record


@contextmanager
def unwarned() -> Iterator[None]:
    """The verdict tells of a shift between the dates, so Python need not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShiftWarning)
        yield
