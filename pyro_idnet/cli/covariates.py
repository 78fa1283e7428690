"""`--covariate`: what else is known of each pixel, for the parts that name it."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..data.covariates import with_covariates
from ..errors import InputError
from ..io import formats
from ..io.covariates import from_own_column, from_raster, from_table
from ..io.stored import Layout

if TYPE_CHECKING:
    from ..idnet import IDNet

PLACES = "row", "column"


def files(args: Namespace) -> list[Path]:
    return [source for _, source in args.covariate if source.exists()]


def attached(args: Namespace, cubes: list[xr.DataArray]) -> list[xr.DataArray]:
    """A name that is given once serves every cube. Otherwise each cube has its own, in order."""
    sources: dict[str, list[Path]] = {}
    for name, source in args.covariate:
        sources.setdefault(name, []).append(source)
    cubes = list(cubes)
    for name, given in sources.items():
        if len(given) not in (1, len(cubes)) or name in cubes[0].coords.keys() - {"noise_sd"}:
            raise InputError(
                f"--covariate {name} is given {len(given)} times, or is a name that the cube has. "
                f"Give a new name once, or once for each of the {len(cubes)} cubes."
            )
        for number, source in enumerate(given * (len(cubes) // len(given))):
            notes: list[str] = []
            path = args.cubes[min(number, len(args.cubes) - 1)]  # a stack has many dates
            values = _read(args, name, source, cubes[number], path, notes)
            cubes[number] = with_covariates(cubes[number], {name: values})
            _introduce(name, source, values, notes)
    return cubes


def used(args: Namespace, net: IDNet, cubes: list[xr.DataArray]) -> list[xr.DataArray]:
    """Without those that no part names, which would be written among the results."""
    idle = {name for name, _ in args.covariate} - net.parts.covariates.widths.keys()
    if idle:
        print(f"No part names {' or '.join(sorted(idle))} in its forward, so it is unused.")
    return [cube.drop_vars(idle) for cube in cubes]


def _read(
    args: Namespace, name: str, source: Path, cube: xr.DataArray, path: Path, notes: list[str]
) -> Any:
    spans, text = [slice(*span) for span in args.window or [[None]] * 2], str(source)
    is_table = "sample" in cube.coords
    if source.exists():
        if is_table and formats.is_table(source):
            return from_table(source, name, cube["sample"].values.tolist(), notes)
        return from_raster(source, cube, spans, notes)
    if text in PLACES and not is_table:
        return np.indices(cube.shape[:2])[(axis := PLACES.index(text))] + (spans[axis].start or 0)
    try:
        return np.full(cube.shape[:2], float(text), np.float32)
    except ValueError:
        if not is_table:
            raise InputError(
                f"There is no file {source} for the covariate {name}. Give {name}=FILE with a "
                "raster, or a number that serves the whole cube."
            ) from None
    layout = Layout(args.variable, args.axes, args.shape, args.pixel_order)
    return from_own_column(path, text, layout, notes)[spans[0]]


def _introduce(name: str, source: Path, values: np.ndarray, notes: list[str]) -> None:
    if np.isnan(values).all():
        raise InputError(f"The covariate {name} has no values in {source}. Fill them in.")
    if values.ndim < 3 and (lacking := np.isnan(values).sum()):
        notes.append(f"Pixels that lack it get no answer: {lacking:,}.")
    span = f"from {np.nanmin(values):g} to {np.nanmax(values):g}"
    print(f"The covariate {name}: {source}, {span}", *notes, sep="\n  ", flush=True)
