"""How a result was made, as attributes of its files."""

import hashlib
import json
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import xarray as xr

from .. import __version__
from ..io.filenames import readable
from ..io.folders import files_under
from ..settings import PRESETS
from .ownership import fingerprint

MAX_HASHED_BYTES = 8 * 10**9  # more would hold up a run that reads only a window
SETS_OF_FILES = ".hdr", ".shp"  # each comes with others of its name


def recorded(result: xr.Dataset, inputs: Iterable[Path]) -> xr.Dataset:
    """The command has begun its checksums earlier, and gives them as an attribute."""
    if "inputs" not in result.attrs:
        with Checksums(inputs) as checksums:
            result = result.assign_attrs(inputs=checksums.lines())
    return result.assign_attrs(
        software=f"pyro-idnet {__version__}",
        date_created=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        changed_settings=changed_settings(result),
    )


def changed_settings(result: xr.Dataset) -> str:
    preset = PRESETS.get(result.attrs.get("preset", ""), PRESETS["default"])
    usual = vars(preset) | {"spatial": False, "refine": False}
    settings = json.loads(result.attrs.get("settings", "{}")).items()
    return ", ".join(f"{name}={x}" for name, x in settings if x != usual.get(name)) or "none"


class Checksums:
    """Worked out in a thread, in the order given, while the run does other things."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.pool, self.is_wanted = ThreadPoolExecutor(1), True
        self.pending: dict[Path, Future[list[str]]] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self.pending and path.exists():
                self.pending[path] = self.pool.submit(self._lines, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.is_wanted = False
        self.pool.shutdown(cancel_futures=True)

    def lines(self, without: Iterable[Path] = ()) -> str:
        """As `sha256sum` prints them."""
        left_out = set(without)
        found = (job.result() for path, job in self.pending.items() if path not in left_out)
        return "\n".join(dict.fromkeys(line for lines in found for line in lines))

    def _lines(self, path: Path) -> list[str]:
        if path.is_dir():
            files = files_under(path, depth=5)
            if sum(file.stat().st_size for file in files) > MAX_HASHED_BYTES:
                return [f"(over {MAX_HASHED_BYTES / 1e9:g} GB: no checksum)  {readable(path)}/"]
            listing = (
                f"{self._of(x)}  {readable(x.relative_to(path).as_posix())}\n" for x in files
            )
            return [f"{hashlib.sha256(''.join(listing).encode()).hexdigest()}  {readable(path)}/"]
        return [f"{self._of(file)}  {readable(file)}" for file in _with_companions(path)]

    def _of(self, path: Path) -> str:
        if path.stat().st_size > MAX_HASHED_BYTES:
            return f"(size and ends: {fingerprint(path)})"
        digest = hashlib.sha256()
        with open(path, "rb", buffering=0) as file:
            # Large pieces, since each waits its turn at the interpreter's lock.
            piece = memoryview(bytearray(min(2**25, path.stat().st_size + 1)))
            while self.is_wanted and (size := file.readinto(piece)):
                digest.update(piece[:size])
        return digest.hexdigest()


def _with_companions(path: Path) -> list[Path]:
    """A header and its data, or the parts of a shapefile."""
    stems = {path.stem, path.name}
    ends = [case(end) for end in SETS_OF_FILES for case in (str.lower, str.upper)]
    # Asked first, since a library's thousands of files can't each list their folder.
    if not any(path.with_name(stem + end).exists() for stem in stems for end in ends):
        return [path] * path.is_file()
    alike = {x for x in path.parent.iterdir() if stems & {x.stem, x.name} and x.is_file()}
    return [path, *sorted(alike - {path})]
