"""The errors that a user can mend. The command line prints them without a traceback."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# On a CPU, torch has no class of error for it.
OUT_OF_MEMORY = r"(?i)out of memory|can't allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"


class InputError(ValueError):
    """A file, array or setting can't be used. The message names the cause and the cure."""


class TrainingError(RuntimeError):
    """The fit diverged. The message names the term that did, and what to try."""


class ShiftWarning(UserWarning):
    """A date's image seems shifted against the others."""


def listed(items: Iterable[object], count: int | None = None, most: int = 8) -> str:
    """The first few of them for a message. `count` is of all, if only the first are given."""
    texts = list(map(str, items))
    more = (len(texts) if count is None else count) - most
    return ", ".join(texts[:most]) + (f" and {more:,} more" if more > 0 else "")


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn the ways in which torch and NumPy run out of memory into one message."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search(OUT_OF_MEMORY, str(error)):
            raise
        cure = "Use --device cpu, or lower" if "CUDA" in str(error) else "Lower"
        raise InputError(
            f"The run is out of memory. {cure} the settings batch_size and sample_size (--set), "
            "ask for fewer draws or --workers, or read less with --window or --drop."
        ) from error
