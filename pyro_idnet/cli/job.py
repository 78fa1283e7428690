"""What a run has finished so far, so that the same command can go on after an interruption."""

import hashlib
import json
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .. import __version__
from ..errors import InputError
from ..io.folders import files_under
from ..output.folder import require_writable

NOT_DATA = ".log", ".out", ".err", ".aux.xml", ".ovr"  # change when a scene is run or looked at


@dataclass(frozen=True)
class Job:
    folder: Path

    @property
    def fit(self) -> Path:
        return self.folder / "model.safetensors"

    def finish(self, output: Path) -> None:
        self._mark(output).touch()

    def finished(self, output: Path) -> bool:
        return (output / "result.nc").exists() and self._mark(output).exists()

    def _mark(self, output: Path) -> Path:
        """Named for the result's own stamp, so that it lapses if that result is replaced."""
        return self.folder / f"{_digest(_stamp(output / 'result.nc'))}.done"


@contextmanager
def open_job(output: Path, inputs: Collection[Path], settings: Any) -> Iterator[Job]:
    """Claim `output`, and take up the job left there if its inputs and settings were the same."""
    stamps = [_stamp(file) for file in _with_sidecars(inputs)]
    root = output / ".idnet-job"
    require_writable(root)
    lock = FileLock(root / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {output}. Wait, or choose another.") from None
    job = Job(root / _digest([__version__, stamps, settings]))
    try:
        for earlier in root.iterdir():
            if earlier.is_dir() and earlier != job.folder:
                shutil.rmtree(earlier)
        job.folder.mkdir(exist_ok=True)
        yield job
        shutil.rmtree(job.folder)
    finally:
        lock.release()
        if not any(root.glob("*/*")):  # nothing to go on from
            shutil.rmtree(root, ignore_errors=True)


def _with_sidecars(paths: Collection[Path]) -> list[Path]:
    """The files, and those named like them, such as the data that a header describes."""
    files, stems = [], defaultdict(set)
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if path.is_dir():
            files += files_under(path, depth=5)
        else:
            stems[path.parent].add(path.name.split(".")[0])
    for folder, own in stems.items():
        files += (f for f in folder.iterdir() if f.name.split(".")[0] in own and f.is_file())
    return sorted(file for file in files if not file.name.endswith(NOT_DATA))


def _stamp(path: Path) -> tuple[Path, int, int]:
    status = path.stat()
    return path.resolve(), status.st_size, status.st_mtime_ns


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str, sort_keys=True).encode()).hexdigest()[:32]
