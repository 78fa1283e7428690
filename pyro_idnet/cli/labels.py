"""`--labels`: pixels whose fractions are known, to fit with or to validate a saved fit."""

from argparse import Namespace

import xarray as xr

from ..errors import InputError
from ..thresholds import MAX_LABEL_EXCESS


def read(args: Namespace, cubes: list[xr.DataArray], materials: list[str] | None) -> xr.DataArray:
    from ..io.labels import read_labels

    if len(cubes) > 1:
        raise InputError(
            "--labels go with one cube. Fit on the cube that they lie in, then give the others "
            "with --model."
        )
    labels = read_labels(
        args.labels,
        like=cubes[0],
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


def print_scores(scores: xr.Dataset) -> None:
    names = [str(name) for name in scores.endmember.values]
    width = max(map(len, ["material", *names]))
    print(f"{'material':{width}}  labels    rmse    bias  coverage")
    columns = (scores[name].values for name in ("n_labels", "rmse", "bias", "coverage"))
    for name, count, rmse, bias, coverage in zip(names, *columns, strict=True):
        print(f"{name:{width}}  {count:6.0f}  {rmse:6.3f}  {bias:+6.3f}  {coverage:8.0%}")
