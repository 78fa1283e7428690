"""Which files in a folder are our own results. No others are ever replaced or removed."""

import filecmp
import hashlib
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

LISTING = ".idnet-files"
HASHED_BYTES = 2**20

# Each name, with its file's fingerprint. The folder of one of several cubes ends in a slash.
Listing = dict[str, str]


def listed(folder: Path) -> Listing:
    path = folder / LISTING
    lines = path.read_text("utf-8", "surrogateescape").split("\n") if path.is_file() else []
    return {name: mark for name, _, mark in (line.partition("\t") for line in lines) if name}


def write_listing(folder: Path, listing: Listing) -> None:
    lines = (f"{name}\t{mark}" for name, mark in sorted(listing.items()))
    (folder / LISTING).write_text("\n".join(lines), "utf-8", "surrogateescape")


def fingerprint(path: Path) -> str:
    """A digest of a file's size and both ends, which survives a copy as its time does not."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        start = file.read(HASHED_BYTES)
        file.seek(max(len(start), size - HASHED_BYTES))
        return f"{size}-{hashlib.sha256(start + file.read()).hexdigest()[:16]}"


def is_ours(path: Path, listing: Listing) -> bool:
    if path.name not in listing or path.is_symlink() or not path.is_file():
        return False
    mark = listing[path.name]
    return not mark or mark == fingerprint(path)  # the first releases listed names alone


def _copies_ours(path: Path) -> bool:
    """The first releases didn't list a campaign's model, which each cube's folder also holds."""
    copies = (listing.with_name(path.name) for listing in path.parent.glob(f"*/{LISTING}"))
    return any(is_ours(x, listed(x.parent)) and filecmp.cmp(x, path, False) for x in copies)


def is_among(path: Path, inputs: Iterable[Path]) -> bool:
    """An ENVI file counts with its header, since either may be the one that was named."""
    pair = [path.with_suffix(end) for end in (".img", ".hdr") if path.suffix in (".img", ".hdr")]
    files = [file for file in pair or [path] if file.exists()]
    return any(os.path.exists(other) and file.samefile(other) for other in inputs for file in files)


def require_replaceable(folder: Path, names: Iterable[str], inputs: Collection[Path] = ()) -> None:
    listing = listed(folder)
    for path in (folder / name for name in names):
        if not os.path.lexists(path):
            continue
        if path.is_dir():
            raise InputError(f"{path} is a folder. Move it out of the way.")
        if is_among(path, inputs):
            why = "is an input of this run"
        elif is_ours(path, listing) or (not listing and _copies_ours(path)):
            continue
        elif path.name.endswith(".aux.xml") and path.name.removesuffix(".aux.xml") in listing:
            continue  # GDAL keeps its statistics there, which go with the map
        elif path.name in listing:
            why = "was changed after idnet wrote it"
        else:
            why = "is not a result of idnet"
        raise InputError(
            f"The results would replace {path}, which {why}. "
            "Choose another output folder, or move that file."
        )


def is_users(path: Path) -> bool:
    """Whether there is a file that we didn't write, or that was changed since."""
    return os.path.lexists(path) and not is_ours(path, listed(path.parent))


def remove_stale(folder: Path, kept: Collection[str], written: Collection[str] = ()) -> None:
    """Remove our earlier results, but for those that are `kept` or about to be `written` anew."""
    listing, paths = listed(folder), list(folder.iterdir())
    stale = {p.name for p in paths if p.name not in {*kept, *written} and is_ours(p, listing)}
    for path in paths:
        # QGIS keeps statistics and overviews beside a map, which would now be wrong.
        parent = path.name.removesuffix(".aux.xml").removesuffix(".ovr")
        if parent in stale or (parent != path.name and parent in written and parent in listing):
            path.unlink()
        elif f"{path.name}/" in listing.keys() - kept and path.is_dir() and not path.is_symlink():
            remove_stale(path, ())
            (path / LISTING).unlink(missing_ok=True)
            with suppress(OSError):  # it holds files of the user's
                path.rmdir()
