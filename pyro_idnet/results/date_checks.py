"""Each date checked on its own, from the sample that the dates' shared sites were learned from."""

import json
import warnings

import numpy as np
import torch
import xarray as xr

from ..data.blocks import has_data
from ..data.shifts import shifts
from ..errors import ShiftWarning, listed
from ..findings import Finding
from ..fitting.fit import Fit
from ..thresholds import MAX_UNEXPLAINED_SHARE, TRIAL_PIXELS
from ..trust import LEVEL, findings
from . import maps
from .dating import Learned

TITLES = {
    "date_seen": "share of the sampled places that have data",
    "date_unexplained": "share of those that the model can't explain",
    "date_calibration": "share of the signal by which the date differs from the typical one",
    "date_shift": "pixels by which the image seems shifted against the other dates",
}


def checked(fit: Fit, learned: Learned, names: list[str], preset: str) -> xr.Dataset:
    """Each date's figures. The attribute `checks` has the verdict on them and on the fit."""
    readings, spectra = learned.readings, learned.calibration.departures.spectra.float()
    present = readings.seen | readings.unexplained
    typical = learned.calibration.calibrated(spectra.expand(len(names), -1, -1), slice(None))
    moved = shifts(learned.tiles[..., : fit.parts.bands])
    figures = (
        present.sum(1) / present.any(0).sum().clamp(min=1),
        readings.unexplained.sum(1) / present.sum(1),
        (typical - spectra).norm(dim=(1, 2)) / spectra.norm(),
        np.hypot(*moved.T),
    )
    result = xr.Dataset(
        {
            name: ("time", np.asarray(values, np.float32), {"long_name": title})
            for (name, title), values in zip(TITLES.items(), figures, strict=True)
        }
    )
    found = [*_shifted(moved, names), *_unexplained(result, names), *_calibrated(result, names)]
    for finding in found:
        if finding.check == "date_shift":
            warnings.warn(f"{finding.text} {finding.step}", ShiftWarning, stacklevel=6)
    found += _of_fit(fit, learned, preset)
    return result.assign_attrs(checks=json.dumps([finding._asdict() for finding in found]))


def _shifted(moved: np.ndarray, names: list[str]) -> list[Finding]:
    if not len(dates := np.flatnonzero(np.hypot(*moved.T) >= 1 / 3)):
        return []
    which = listed(
        f"{names[t]} ({moved[t, 0]:+.1f} rows, {moved[t, 1]:+.1f} columns)" for t in dates
    )
    text = f"These dates seem shifted against the others, so that edges show as change: {which}."
    return [Finding("CAUTION", text, "Co-register the images.", check="date_shift")]


def _unexplained(result: xr.Dataset, names: list[str]) -> list[Finding]:
    shares, check = result.date_unexplained.values, "date_unexplained"
    if np.isnan(shares).all():
        text, step = "No place has data on two dates.", "Check the mask and the fill value."
        return [Finding("CAUTION", text, step, fatal=True, check=check)]
    if not len(dates := np.flatnonzero(shares > MAX_UNEXPLAINED_SHARE)):
        text = f"On its worst date, the model explains {1 - np.nanmax(shares):.1%} of the pixels."
        return [Finding("ok", text, check=check)]
    which = listed(f"{names[t]} ({shares[t]:.0%})" for t in dates)
    text = (
        f"The model can't explain some pixels on these dates, and counts them as unseen: {which}."
    )
    step = "Look at those dates for cloud, snow or a missing material."
    return [Finding("CAUTION", text, step, fatal=bool(np.nanmean(shares) > 1 / 2), check=check)]


def _calibrated(result: xr.Dataset, names: list[str]) -> list[Finding]:
    sizes = result.date_calibration.values
    text = (
        f"The dates were calibrated against each other by {sizes.mean():.1%} of the signal on "
        f"average, and by {sizes.max():.1%} at most ({names[sizes.argmax()]})."
    )
    return [Finding("note", text, check="date_calibration")]


@torch.no_grad()
def _of_fit(fit: Fit, learned: Learned, preset: str) -> list[Finding]:
    """From some pixels of each date, as they would be on the typical one."""
    parts, each = fit.parts, max(4 * TRIAL_PIXELS // len(learned.tiles), 1)
    rows = []
    for date, tiles in enumerate(learned.tiles):
        pixels = tiles[has_data(tiles, parts.bands)]
        if len(pixels := pixels[:: len(pixels) // each + 1]):
            typical = learned.dated.read.rows(pixels, date)[:, : pixels.shape[1]].cpu().numpy()
            rows.append(np.where(np.isfinite(pixels), typical, np.nan))
    if not rows:
        return []
    cube = xr.DataArray(np.concatenate(rows)[:, None], dims=("y", "x", "band"))
    result = maps.of_rows(fit, cube, learned.plain, LEVEL, False).drop_vars("unexplained")
    return [
        x._replace(text=f"Taking each date by itself: {x.text}") if x.check == "errors" else x
        for x in findings(result.assign_attrs(preset=preset))
    ]
