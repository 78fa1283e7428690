"""`--part`: a user's own parts, named by where to import them from."""

import ast
import os
import re
import sys
from argparse import Namespace
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from .. import parts as shipped
from ..errors import InputError
from ..fitting.validation import KINDS

FORM = re.compile(r"(?:(?P<module>[^(]+):)?(?P<name>\w+)(?P<call>\(.*\))?", re.DOTALL)
OF_TIME = {"calibration": shipped.Calibration, "dynamics": shipped.Dynamics}
EXAMPLE = "as in --part my_parts.py:Saturating or --part 'HapkeMixing(incidence=45)'"


def own_parts(texts: list[str], saved: bool = False) -> dict[str, Any]:
    """Each part of the fit by its role, which its base class tells.

    For a `saved` model, a bare name only imports the class, which then gets its saved arguments.
    """
    return _by_role(texts, KINDS, saved)


def parts_of_time(args: Namespace) -> dict[str, Any]:
    chosen = _by_role(args.part, OF_TIME, False)
    usable = {"series": OF_TIME, "change": ["calibration"]}.get(args.command, ())
    if idle := [role for role in chosen if role not in usable]:
        raise InputError(f"idnet {args.command} has no {idle[0]}. Leave that --part out.")
    return chosen


def _by_role(texts: list[str], kinds: Mapping[str, Any], saved: bool) -> dict[str, Any]:
    chosen = {}
    for text in texts:
        kind, call = _named(text.strip())
        role = next((role for role, base in kinds.items() if issubclass(kind, base)), None)
        if role is None or (saved and not call):
            continue
        part = _made(text, kind, call or "()")
        if role in chosen:
            raise InputError(f"--part gives two parts for the {role}. Keep one.")
        chosen[role] = part
    return chosen


def _named(text: str) -> tuple[type, str | None]:
    if not (found := FORM.fullmatch(text)):
        raise InputError(f"--part {text} names no class. Give a module and a class, {EXAMPLE}.")
    module = _imported(found["module"]) if found["module"] else shipped
    kind = getattr(module, found["name"], None)
    if not isinstance(kind, type) or not issubclass(kind, (*KINDS.values(), *OF_TIME.values())):
        raise InputError(
            f"{module.__name__} has no part {found['name']}. Name a subclass of one in "
            f"pyro_idnet.parts, {EXAMPLE}."
        )
    return kind, found["call"]


def _made(text: str, kind: type, arguments: str) -> Any:
    try:
        call: Any = ast.parse(f"part{arguments}", mode="eval").body
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        return kind(*map(ast.literal_eval, call.args), **keywords)
    except (AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"--part {text} can't be made ({error}). Give plain numbers, text or lists, {EXAMPLE}."
        ) from None


def _imported(name: str) -> Any:
    """A file, or a module that is installed or in the working folder. Its code runs."""
    file = Path(name) if name.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"There is no file {file}. Check the path given to --part.")
    folder = str(file.resolve().parent) if file else os.getcwd()
    sys.path.insert(0, folder)
    try:
        return import_module(file.stem if file else name)
    except Exception as error:  # it is the user's code, and may raise anything
        raise InputError(f"Can't import {name} ({error!r}). Mend it, or check its name.") from None
    finally:
        sys.path.remove(folder)
