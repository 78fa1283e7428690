"""`--regions`: each material's area, or its change, in the user's own regions."""

from argparse import Namespace

import xarray as xr

from ..errors import InputError


def check(args: Namespace, cubes: list[xr.DataArray]) -> list[bool]:
    """Refuse a bad file before the fit, and tell which cubes the regions lie in.

    The regions are not kept, since a campaign's would fill the memory.
    """
    if not args.regions:
        if args.region_column is not None:
            raise InputError("--region-column describes --regions. Give that too.")
        return [False] * len(cubes)
    from ..io.labels.grid import OffImageError

    found, missed = [], {}
    for cube in cubes:
        try:
            regions = read(args, cube)
        except OffImageError as error:  # as some lines of any flight are
            missed[cube.source] = error
        else:
            found.append((cube.source, regions.attrs))
    if not found:
        raise next(iter(missed.values()))
    for source, attrs in found:
        count, where = len(attrs["names"]), f", on {source}" * (len(cubes) > 1)
        title = f"{args.regions}: {count:,} region{'s' * (count > 1)}{where}"
        print(title, *attrs["assumptions"].splitlines(), sep="\n  ", flush=True)
    for source in missed:
        print(f"No region holds a pixel of {source}, so it gets no regions.csv.", flush=True)
    return [cube.source not in missed for cube in cubes]


def read(args: Namespace, cube: xr.DataArray) -> xr.DataArray:
    from ..io.zones import read_regions

    return read_regions(args.regions, like=cube, column=args.region_column)
