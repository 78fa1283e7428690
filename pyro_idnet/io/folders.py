"""The files in a folder that a user named."""

import os
from pathlib import Path

from ..errors import InputError

MAX_ENTRIES = 100_000


def files_under(folder: Path, depth: int) -> list[Path]:
    """In order of their paths, without hidden files, and without the results of earlier runs."""
    found: list[Path] = []
    entries = 0
    for root, folders, names in os.walk(folder):
        entries += len(folders) + len(names)
        if entries > MAX_ENTRIES:
            raise InputError(f"{folder} holds over {MAX_ENTRIES:,} files. Name a folder in it.")
        is_deep = len(Path(root).relative_to(folder).parts) >= depth
        folders[:] = [name for name in folders if not is_deep and not _is_hidden(name)]
        written = _results(Path(root, ".idnet-files"))
        paths = (Path(root, name) for name in names if not _is_hidden(name) and name not in written)
        found += filter(Path.is_file, paths)
    return sorted(found)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX"))


def _results(listing: Path) -> set[str]:
    lines = listing.read_text("utf-8", "replace").split("\n") if listing.is_file() else []
    return {line.partition("\t")[0] for line in lines}
