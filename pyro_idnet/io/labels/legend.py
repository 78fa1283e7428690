"""From the names in a file to the materials of the result."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError, listed
from .names import key, match_names, stem
from .records import quoted

MAX_MATERIALS = 256
UNLABELLED = {"unclassified", "unlabelled", "unlabeled", "unknown", "nodata", "maskedpixels", ""}


def matched(titles: Sequence[str], materials: Sequence[str] | None, path: Path) -> dict[int, int]:
    """The material that each title names, for those that name one."""
    found = match_names(titles, materials or [])
    for title, each in zip(titles, found, strict=True):
        if materials and len(each) > 1:
            raise InputError(
                f"In {path}, {title!r} could be any of {quoted(materials[i] for i in each)}. "
                "Spell it as the library does."
            )
    return {i: each[0] for i, each in enumerate(found) if each}


def of_fractions(
    titles: Sequence[str], materials: Sequence[str] | None, path: Path, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """The result's names, and for each title its index among them, or -1."""
    if materials is None:
        names = [stem(title) for title in titles]
        index = np.array([[key(each) for each in names].index(key(name)) for name in names])
    else:
        names, index = list(materials), _index(titles, materials, path, notes)
    for i in index[index >= 0]:
        if (index == i).sum() > 1:
            raise InputError(
                f"{path} gives {names[i]!r} more than once: "
                f"{quoted(np.array(titles)[index == i])}. Keep one."
            )
    if absent := [name for i, name in enumerate(names) if i not in index]:
        notes.append(f"The file gives no fractions of {quoted(absent)}, which stay unknown.")
    _note_renamed(titles, names, index, notes)
    return _counted(names, path), index


def of_classes(
    classes: Sequence[str], materials: Sequence[str] | None, path: Path, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """Match the names of classes to materials. Several classes may be one material."""
    given = [i for i, name in enumerate(classes) if key(name) not in UNLABELLED]
    if blank := {name for name in classes if key(name) in UNLABELLED} - {""}:
        notes.append(f"The class {quoted(sorted(blank))} was taken as unlabelled.")
    if not given:
        raise InputError(f"{path} labels no pixel of the image: nothing in it has a class.")
    titles, index = [classes[i] for i in given], np.full(len(classes), -1)
    if materials is None:
        spellings = {key(title): title for title in reversed(titles)}
        names = _counted(list(dict.fromkeys(spellings[key(title)] for title in titles)), path)
        index[given] = [names.index(spellings[key(title)]) for title in titles]
    else:
        names = list(materials)
        index[given] = _index(_counted(titles, path), materials, path, notes)
    _note_renamed(classes, names, index, notes)
    return names, index


def class_names(
    numbers: Sequence[int], named: Mapping[int, str], path: Path, is_needed: bool, notes: list[str]
) -> list[str]:
    """The name of each class number, which is empty for one that is to stay unlabelled."""
    if not named and is_needed:
        raise InputError(
            f"{path} numbers its classes ({listed(list(map(str, numbers)))}), but doesn't name "
            "them. Give the names with `classes`, as {1: 'soil', 2: 'grass'}."
        )
    if not named:
        notes.append("The classes have no names, and are called by their numbers (`classes`).")
        named = {number: f"class {number}" for number in numbers if number > 0}
    if unnamed := [str(number) for number in numbers if not named.get(number)]:
        notes.append(f"Class numbers without a name were taken as unlabelled: {listed(unnamed)}.")
    return [named.get(number, "") for number in numbers]


def _index(
    titles: Sequence[str], materials: Sequence[str], path: Path, notes: list[str]
) -> np.ndarray:
    found = matched(titles, materials, path)
    if not found:
        raise InputError(
            f"{path} names none of the library's materials. It has {quoted(titles)}, and the "
            f"library {quoted(materials)}. Rename them to match."
        )
    if others := [title for i, title in enumerate(titles) if i not in found]:
        notes.append(f"The library has no {quoted(others)}, whose labels were left out.")
    return np.array([found.get(i, -1) for i in range(len(titles))])


def _counted(names: list[str], path: Path) -> list[str]:
    if len(names) > MAX_MATERIALS:
        raise InputError(
            f"{path} has {len(names):,} classes or materials, and the limit is {MAX_MATERIALS}. "
            "Merge some, or name another `column`."
        )
    return names


def _note_renamed(
    titles: Sequence[str], names: list[str], index: np.ndarray, notes: list[str]
) -> None:
    pairs = [(title, names[i]) for title, i in zip(titles, index, strict=True) if i >= 0]
    if changed := [f"{title!r} as {name!r}" for title, name in pairs if key(title) != key(name)]:
        notes.append(f"Names were read: {listed(changed)}.")
