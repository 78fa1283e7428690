"""The `idnet` command."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from ..errors import InputError, TrainingError, explaining_memory
from .parser import parse
from .startup import quick_imports

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log on Windows can't hold every region's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Each command is a module, imported only now, so that `--help` and `info` start at once.
        with quick_imports():
            command = import_module(f".{args.command}", __name__)
        with explaining_memory():
            command.run(args)
    except KeyboardInterrupt:
        return _fail("interrupted. Run the same command again to go on.", status=130)
    except BrokenPipeError:  # the reader has had enough, as `head` does
        return 141
    except (InputError, TrainingError, OSError) as error:
        return _fail(str(error))
    return 0


def _fail(message: str, status: int = 1) -> int:
    print(f"idnet: {message}", file=sys.stderr)
    return status
