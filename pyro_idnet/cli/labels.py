"""`--labels`: pixels whose fractions are known, to fit with or to validate a saved fit."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import TYPE_CHECKING

import xarray as xr

from ..errors import InputError
from ..thresholds import MAX_LABEL_EXCESS

if TYPE_CHECKING:
    from ..idnet import IDNet


def to_fit(
    args: Namespace, cubes: list[xr.DataArray], library: xr.DataArray | None, on: int | None = None
) -> xr.DataArray | list[xr.DataArray | None] | None:
    """The labels as `fit` takes them. Of several cubes, `on` is the one that they describe."""
    for name in "label_classes", "label_column", "label_date":
        if vars(args).get(name) and not args.labels:
            raise InputError(f"--{name.replace('_', '-')} describes --labels. Give that too.")
    if not args.labels or args.model:
        return None
    names = None if library is None else list(dict.fromkeys(library.material.values.tolist()))
    if names and (args.endmembers or 0) > len(names):
        names = None  # the labels may name the materials that the image is to give
    labels = _read(args, _labelled(cubes, on), names)
    return labels if on is None else [labels if i == on else None for i in range(len(cubes))]


def score(args: Namespace, net: IDNet, cubes: list[xr.DataArray], on: int | None = None) -> None:
    cube = _labelled(cubes, on)
    names = net.unmix(cube[:1, :1]).endmember.values.tolist()
    _print_scores(net.validate(cube, _read(args, cube, names)))
    print("These scores are only printed. The verdict and the files know nothing of them.")


def _labelled(cubes: list[xr.DataArray], on: int | None) -> xr.DataArray:
    if on is None and len(cubes) > 1:
        raise InputError(
            "--labels go with one cube. Fit on the cube that they lie in, then give the others "
            "with --model."
        )
    return cubes[on or 0]


def _read(args: Namespace, cube: xr.DataArray, materials: list[str] | None) -> xr.DataArray:
    from ..io.labels import read_labels

    labels = read_labels(
        args.labels,
        like=cube,
        materials=materials,
        classes=args.label_classes,
        column=args.label_column,
    )
    notes = labels.attrs.get("assumptions", "").splitlines()
    if materials is not None:
        foreign = (labels.sum("endmember", skipna=False) < 1 - MAX_LABEL_EXCESS).compute()
        if count := int(foreign.sum()):
            notes.append(f"{count:,} pixels hold much of another material, and were left out.")
            labels = labels.where(~foreign)
    print(f"{args.labels}: labels", *notes, sep="\n  ", flush=True)
    return labels


def _print_scores(scores: xr.Dataset) -> None:
    names = [str(name) for name in scores.endmember.values]
    width = max(map(len, ["material", *names]))
    print(f"{'material':{width}}  labels    rmse    bias  coverage")
    columns = (scores[name].values for name in ("n_labels", "rmse", "bias", "coverage"))
    for name, count, rmse, bias, coverage in zip(names, *columns, strict=True):
        held = "unknown" if math.isnan(coverage) else f"{coverage:.0%}"
        print(f"{name:{width}}  {count:6.0f}  {rmse:6.3f}  {bias:+6.3f}  {held:>8}")
