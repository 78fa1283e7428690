"""`--labels`: pixels whose fractions are known, to fit with or to score a saved fit."""

from __future__ import annotations

import math
from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..errors import InputError
from ..io.dates import as_dates
from ..io.stack import date_of
from ..thresholds import MAX_LABEL_EXCESS
from . import regions

if TYPE_CHECKING:
    from ..idnet import IDNet

Image = int | xr.DataArray  # the number of one date, or a stack to find each plot's nearest in


def image_of(args: Namespace, stack: xr.DataArray) -> Image:
    """The date that --label-date names, or else the stack, whose dates the plots' own choose."""
    if not args.label_date:
        return stack
    if np.isnat(date := as_dates([args.label_date])[0]):
        raise InputError(f"--label-date {args.label_date} is no date. Give one such as 2021-06-18.")
    return int(np.abs(stack.time.values - date).argmin())


def date_of_two(args: Namespace, cubes: list[xr.DataArray]) -> Image:
    """The date of a change's labels: BEFORE, unless the plots and both cubes have dates."""
    if args.label_date or not args.labels:
        return int(args.label_date == "after")
    from ..io.labels.read import as_wanted, on_dates
    from ..io.labels.visits import Undated

    times = np.array([date_of(*pair) for pair in zip(args.cubes, cubes, strict=True)])
    if not np.isnat(times).any() and times[0] != times[1]:
        stack = cubes[0].expand_dims(time=times)
        with suppress(Undated):
            on_dates(args.labels, stack, as_wanted(None, args.label_classes, args.label_column))
            return stack
    print("The labels were taken to describe BEFORE (--label-date).", flush=True)
    return 0


def to_fit(
    args: Namespace,
    cubes: list[xr.DataArray],
    library: xr.DataArray | None,
    on: Image | None = None,
) -> list[xr.DataArray | None] | None:
    """The labels as `fit` takes them. Of several dates, `on` tells which they describe."""
    for name in "label_classes", "label_column", "label_date", "label_kind":
        if vars(args).get(name) and not args.labels:
            raise InputError(f"--{name.replace('_', '-')} describes --labels. Give that too.")
    if not args.labels or args.model:
        return None
    names = None if library is None else list(dict.fromkeys(library.material.values.tolist()))
    if names and (args.endmembers or 0) > len(names):
        names = None  # the labels may name the materials that the image is to give
    return _read(args, cubes, names, on)


def score(
    args: Namespace, net: IDNet, cubes: list[xr.DataArray], on: Image | None = None
) -> xr.Dataset | None:
    """A saved model's scores on the labels, or their audit."""
    if not args.model or not args.labels:
        return None
    names = net.unmix(cubes[0][:1, :1]).endmember.values.tolist()
    labels = _read(args, cubes, names, on)
    if args.audit:
        from ..io.zones import read_regions

        design = args.audit["plan"]
        if args.audit["strata"]:
            design = read_regions(args.audit["strata"], like=cubes[0])
        zones = regions.read(args, cubes[0]) if args.regions else None
        scores = net.audit(cubes[0], labels[0], zones, design=design)
    else:
        scores = net.validate(cubes, labels)
    print(*scores.notes.splitlines(), *_table(scores), sep="\n", flush=True)
    return scores


def _read(
    args: Namespace, cubes: list[xr.DataArray], materials: list[str] | None, on: Image | None
) -> list[xr.DataArray | None]:
    from ..io.labels.read import as_wanted, on_dates, on_each

    options = {"materials": materials, "classes": args.label_classes, "column": args.label_column}
    if isinstance(on, xr.DataArray):
        found, notes = on_dates(args.labels, on, as_wanted(**options))
    else:
        found, notes = on_each(args.labels, cubes if on is None else [cubes[on]], **options)
    for number, labels in enumerate(found):
        if labels is not None and materials is not None:
            foreign = (labels.sum("endmember", skipna=False) < 1 - MAX_LABEL_EXCESS).compute()
            if count := int(foreign.sum()):
                notes.append(f"{count:,} pixels hold much of another material, and were left out.")
                found[number] = labels.where(~foreign).assign_attrs(labels.attrs)
    print(f"{args.labels}: labels", *notes, sep="\n  ", flush=True)
    if not isinstance(on, int):
        return found
    return [found[0] if i == on else None for i in range(len(cubes))]


def _table(scores: xr.Dataset) -> list[str]:
    names = [str(name) for name in scores.endmember.values]
    width = max(map(len, ["material", *names]))
    lines = [f"{'material':{width}}  labels    rmse    bias  coverage"]
    columns = (scores[name].values for name in ("n_labels", "rmse", "bias", "coverage"))
    for name, count, rmse, bias, coverage in zip(names, *columns, strict=True):
        held = "unknown" if math.isnan(coverage) else f"{coverage:.0%}"
        lines.append(f"{name:{width}}  {count:6.0f}  {rmse:6.3f}  {bias:+6.3f}  {held:>8}")
    return lines
