"""Replace the files in an output folder as a set, or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from ..errors import InputError

PARTIAL, READY, LISTING = ".idnet-partial", ".idnet-ready", ".idnet-files"


def require_writable(folder: Path) -> None:
    """Make the folder, and prove that it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Can't write to the folder {folder}: {cause}. Choose another.") from None


def require_space(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise OSError(errno.ENOSPC, f"{size / 1e6:,.0f} MB are needed and {free / 1e6:,.0f} free")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are on the disk.

    Renaming it to READY is the one step that commits. If the process dies while the files are
    being moved, the next run moves the rest.
    """
    require_writable(folder)
    stage = folder / PARTIAL
    _move_in(folder)
    shutil.rmtree(stage, ignore_errors=True)
    try:
        stage.mkdir()
        yield stage
        names = sorted(path.name for path in stage.iterdir())
        (stage / LISTING).write_text("\n".join(names))
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder. Move it out of the way.")
            with open(stage / name, "r+b") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only now
        stage.rename(folder / READY)
        _move_in(folder)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"Can't write the results to {folder}: {error.strerror}. Earlier results there are "
            "unchanged. If the disk is full, free some space or choose another folder."
        ) from None
    except KeyboardInterrupt:
        _move_in(folder)
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _move_in(folder: Path) -> None:
    """Move in the files that are READY, if there are any."""
    ready = folder / READY
    if not ready.exists():
        return
    if (ready / LISTING).exists():
        new, old = _listed(ready), _listed(folder)
        for path in folder.iterdir():
            # QGIS keeps statistics and overviews beside a map, which would now be wrong.
            parent = path.name.removesuffix(".aux.xml").removesuffix(".ovr")
            if parent in old - new or (parent != path.name and parent in new):
                path.unlink()
        for name in [*new, LISTING]:
            if (ready / name).exists():
                (ready / name).replace(folder / name)
    ready.rmdir()


def _listed(folder: Path) -> set[str]:
    listing = folder / LISTING
    return set(listing.read_text().splitlines()) if listing.exists() else set()
