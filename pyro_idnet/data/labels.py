"""Labels as users have them, made into the pixels whose fractions are known."""

from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..thresholds import MAX_LABEL_EXCESS, MAX_LABELS, MIN_WHOLE_SHARE, TILE_SIDE
from .blocks import BLOCK_VALUES, has_data
from .plots import plot_numbers, titles

DIMS = "y", "x", "endmember"


class Labels(NamedTuple):
    pixels: np.ndarray  # (N, L), in random order
    fractions: np.ndarray  # (N, K), NaN where unknown
    places: np.ndarray  # (N, 3): the cube, the row and the column
    names: list[str] | None  # of the K materials, if the labels have any
    plots: np.ndarray = np.zeros(0, int)  # (N,) a number that the pixels of one polygon share
    titles: np.ndarray = np.zeros(0, str)  # (N,) what to call each
    kind: str = "plots"  # or "pure", if they were picked for being so

    def rows(self, which: np.ndarray) -> "Labels":
        arrays = "pixels", "fractions", "places", "plots", "titles"
        return self._replace(**{name: getattr(self, name)[which] for name in arrays})

    @property
    def tiles(self) -> np.ndarray:
        """A number for the square of the image that each lies in."""
        return np.unique(self.places // [1, TILE_SIDE, TILE_SIDE], axis=0, return_inverse=True)[1]

    @property
    def whole(self) -> bool:
        """Whether the labelled materials fill the pixels, as far as the labels show."""
        sums = self.fractions.sum(1)
        sums = sums[np.isfinite(sums)]
        return self.fractions.shape[1] > 1 and (not len(sums) or sums.mean() >= MIN_WHOLE_SHARE)

    def refuse(self, wrong: np.ndarray, fault: str, cure: str) -> None:
        """Raise `InputError` if any label is wrong, and say where the first few are."""
        if wrong.any():
            places = sorted(map(tuple, self.places[wrong, 1:].tolist()))
            first = ", ".join(map(str, places[:5]))
            raise InputError(
                f"{len(places):,} of the labels {fault}, at (row, column) {first}"
                f"{' and more' if len(places) > 5 else ''}. {cure}"
            )


def labelled_pixels(
    cubes: Sequence[xr.DataArray], given: Any, seed: int, notes: list[str], bands: int | None = None
) -> Labels:
    """The labelled pixels that have data. Several cubes take a list, with None for no labels."""
    several = isinstance(given, Sequence) and all(np.ndim(g) > 1 or g is None for g in given[:1])
    listed = list(given) if several and len(given) == len(cubes) else [given]
    if len(listed) != len(cubes):
        raise InputError(
            f"There are {len(cubes)} cubes. Give a list of as many labels, with None for a cube "
            "that has none."
        )
    grids = {n: _grid(grid, cubes[n]) for n, grid in enumerate(listed) if grid is not None}
    names, grids = _on_shared_names(grids)
    found = [(n, *run) for n, grid in grids.items() for run in _known(grid)]
    if not sum(len(values) for _, _, values in found):
        raise InputError("The labels are all NaN. Give the fractions of at least one pixel.")
    places = np.concatenate([np.insert(place, 0, n, axis=1) for n, place, _ in found])
    fractions = np.concatenate([values for _, _, values in found])
    _check(Labels(fractions[:, :0], fractions, places, names))

    chosen = np.random.default_rng(seed).permutation(len(places))[:MAX_LABELS]
    if len(chosen) < len(places):
        notes.append(f"Of {len(places):,} labelled pixels, {MAX_LABELS:,} were taken at random.")
    places, fractions, kept = places[chosen], fractions[chosen], len(chosen) / len(places)
    plots = plot_numbers(places, fractions, kept)
    labels = Labels(
        spectra_at(cubes, places), fractions, places, names, plots, titles(listed, places, plots)
    )
    valid = has_data(labels.pixels, bands)
    if not valid.any():
        labels.refuse(~valid, "lie on pixels without data", "Check their grid, and the mask.")
    if not valid.all():
        notes.append(f"{(~valid).sum():,} labels lie on pixels without data, and were left out.")
    return labels.rows(valid)


def fingerprints(pixels: np.ndarray) -> np.ndarray:
    """A number for each spectrum, by which it is known again in any crop of its cube."""
    rows = np.ascontiguousarray(pixels, "<f4")
    digests = b"".join(blake2b(row, digest_size=8).digest() for row in rows)
    return np.frombuffer(digests, "<i8").copy()


def _grid(given: Any, cube: xr.DataArray) -> xr.DataArray:
    """(y, x, endmember) on the cube's grid. A table of N rows labels N pixels."""
    if isinstance(given, xr.Dataset):
        given = given.to_dataarray("endmember")
    try:
        grid = xr.DataArray(given) if not isinstance(given, xr.DataArray) else given
    except (TypeError, ValueError):
        grid = xr.DataArray()
    if grid.ndim not in (2, 3) or grid.dtype.kind not in "fiub" or not grid.size:
        raise InputError(
            "Give the labels as numbers of shape (rows, columns, materials), with NaN where "
            "they are unknown. `read_labels` makes them from a file."
        )
    materials = "endmember" if "endmember" in grid.dims else grid.dims[-1]
    others = [dim for dim in grid.dims if dim != materials]
    others = ["y", "x"] if set(others) == {"y", "x"} else others
    coords = {
        new: grid[old].values
        for old, new in [*zip(others, DIMS, strict=False), (materials, "endmember")]
        if old in grid.coords and (old == new or new == "endmember")
    }
    data = grid.transpose(*others, materials).data
    grid = xr.DataArray(data if grid.ndim == 3 else data[:, None], coords, DIMS)
    for axis in "y", "x":
        grid = _aligned(grid, cube, axis)
    if grid.shape[:2] != cube.shape[:2]:
        raise InputError(
            f"The labels have {grid.shape[0]} rows and {grid.shape[1]} columns, and the cube has "
            f"{cube.shape[0]} and {cube.shape[1]}. Give them on its grid, with the materials last."
        )
    return grid


def _aligned(grid: xr.DataArray, cube: xr.DataArray, axis: str) -> xr.DataArray:
    """Where both have coordinates, those decide: either may have been cropped or flipped."""
    if axis not in grid.indexes or axis not in cube.indexes:
        return grid
    ours, theirs = grid.indexes[axis], cube.indexes[axis]
    if ours.equals(theirs) or {ours.dtype.kind, theirs.dtype.kind} - set("fiu"):
        return grid
    if ours.is_unique:
        spacing = np.abs(np.diff(theirs)).min() if len(theirs) > 1 else 0
        place = ours.sort_values().get_indexer(theirs, "nearest", tolerance=0.01 * spacing)
        if (place >= 0).any():
            found = grid.sortby(axis).drop_vars(axis).isel({axis: place.clip(0)})
            return found.where(xr.DataArray(place >= 0, dims=axis))
    if any(np.array_equal(index, np.arange(len(index))) for index in (ours, theirs)):
        return grid
    raise InputError(
        f"The labels' {axis} runs from {ours[0]:g} to {ours[-1]:g}, on another grid than the "
        f"cube's, from {theirs[0]:g} to {theirs[-1]:g}. Use read_labels(file, like=cube)."
    )


def _on_shared_names(
    grids: dict[int, xr.DataArray],
) -> tuple[list[str] | None, dict[int, xr.DataArray]]:
    named = [grid for grid in grids.values() if grid["endmember"].dtype.kind in "USO"]
    if len(named) < len(grids):
        if named or len({grid.shape[-1] for grid in grids.values()}) > 1:
            raise InputError("The cubes' labels differ in their materials. Name them in each.")
        return None, grids
    names: dict[str, str] = {}
    keyed = {}
    for number, grid in grids.items():
        given = grid["endmember"].values.astype(str).tolist()
        keys = [name_key(name) for name in given]
        if len(set(keys)) < len(keys):
            raise InputError(f"The labels name a material twice: {', '.join(given)}. Merge them.")
        names |= {key: name for key, name in zip(keys, given, strict=True) if key not in names}
        keyed[number] = grid.assign_coords(endmember=keys)
    return list(names.values()), {n: g.reindex(endmember=list(names)) for n, g in keyed.items()}


def name_key(name: str) -> str:
    return name.strip().casefold()


def _known(grid: xr.DataArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The (row, column) and the fractions of each pixel with a label, some rows at a time."""
    step = max(1, BLOCK_VALUES // grid[0].size)
    for top in range(0, len(grid), step):
        values = np.asarray(grid[top : top + step].values, np.float32)
        known = ~np.isnan(values).all(-1)
        yield np.argwhere(known) + np.array([top, 0]), values[known]


def _check(labels: Labels) -> None:
    values = labels.fractions
    labels.refuse(
        (np.abs(values - 0.5) > 0.5 + MAX_LABEL_EXCESS).any(1),
        "are not between 0 and 1",
        "Divide percentages by 100, and give NaN where a fraction is unknown.",
    )
    too_much = np.nansum(values, 1) > 1 + MAX_LABEL_EXCESS
    labels.refuse(too_much, "sum to far more than 1", "Give each material's share of the pixel.")


def spectra_at(cubes: Sequence[xr.DataArray], places: np.ndarray) -> np.ndarray:
    """Only the runs of rows that hold a label are read."""
    pixels = np.empty((len(places), cubes[0].shape[-1]), np.float32)
    for number, cube in enumerate(cubes):
        here = np.flatnonzero(places[:, 0] == number)
        runs = places[here, 1] // max(1, BLOCK_VALUES // cube[0].size)
        for run in np.unique(runs):
            which = here[runs == run]
            rows, columns = places[which, 1:].T
            block = cube[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].values
            pixels[which] = block[rows - rows.min(), columns - columns.min()]
    return pixels
