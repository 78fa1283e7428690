"""What each spectrum of a library is called, and which material it is of."""

import re
from collections import Counter

from ..errors import InputError
from .collection import Member
from .stored import Stored

CLASS_TITLES = (
    r"^(class|material)(es|s)?$",
    r"class|material|categor|level|label|group|type|land.?cover",
)

Labels = dict[str, list[str]]


def names_and_materials(
    files: dict[Member, Stored], column: str | None, notes: list[str]
) -> tuple[list[str], list[str]]:
    names = [name or f"spectrum {i + 1}" for i, name in enumerate(_names(files))]
    labels = _labels(files)
    if column is None:
        column = _class_column(labels)
        if column is None and _folders_are_classes(files):
            column = "folder"
        if column is None:
            return names, _one_spelling(names, notes)
        others = [title for title in labels if title != column]
        also = f"; the other columns are {', '.join(others[:20])}" if others else ""
        notes.append(f"Classes were taken from {column!r}{also} (--classes).")
    labels.setdefault("name", names)
    if column.lower() not in labels:
        raise InputError(f"The library has no column {column!r}. It has: {', '.join(labels)}.")
    classes = [label or name for label, name in zip(labels[column.lower()], names, strict=True)]
    return names, classes if column.lower() == "name" else _one_spelling(classes, notes)


def _one_spelling(classes: list[str], notes: list[str]) -> list[str]:
    """Classes that differ only in case or spacing get their most common spelling."""

    def key(name: str) -> str:
        return " ".join(name.replace("_", " ").casefold().split())

    usual: dict[str, str] = {}
    for name, _ in Counter(classes).most_common():
        usual.setdefault(key(name), name)
    if slips := [name for name in dict.fromkeys(classes) if usual[key(name)] != name]:
        pairs = ", ".join(f"{name!r} as {usual[key(name)]!r}" for name in slips[:10])
        notes.append(f"Spellings of one class were joined: {pairs}.")
    return [usual[key(name)] for name in classes]


def _names(files: dict[Member, Stored]) -> list[str]:
    """A title that files share says what was measured, and the files' names say of what."""
    own = [stored.names or [""] * stored.shape[0] for stored in files.values()]
    if len(files) == 1:
        return own[0]
    titles = Counter(names[0] for names in own if len(names) == 1)
    found = []
    for (member, stored), names in zip(files.items(), own, strict=True):
        stem = member.path.stem
        if len(names) == 1 and (not names[0] or (stored.is_titled and titles[names[0]] > 1)):
            names = [stem]
        found += [name or f"{stem} {i + 1}" for i, name in enumerate(names)]
    return found


def _labels(files: dict[Member, Stored]) -> Labels:
    each = [{t.lower(): values for t, values in s.labels.items()} for s in files.values()]
    if len(files) == 1:
        return each[0]
    for (member, stored), labels in zip(files.items(), each, strict=True):
        # Files differ in their title for the classes, and each may hold a single class.
        plain = next((title for title in labels if re.search(CLASS_TITLES[0], title)), None)
        if title := plain or _class_column(labels):
            labels.setdefault("class", labels[title])
        labels.setdefault("folder", [member.folder or ""] * stored.shape[0])
        labels.setdefault("file", [member.path.stem] * stored.shape[0])
    blanks = [[""] * stored.shape[0] for stored in files.values()]
    return {
        title: [v for own, blank in zip(each, blanks, strict=True) for v in own.get(title, blank)]
        for title in dict.fromkeys(["class", *(title for labels in each for title in labels)])
        if any(title in labels for labels in each)
    }


def _class_column(labels: Labels) -> str | None:
    likely = [title for words in CLASS_TITLES for title in labels if re.search(words, title)]
    return next((title for title in likely if len(set(labels[title])) > 1), None)


def _folders_are_classes(files: dict[Member, Stored]) -> bool:
    """Subfolders are classes, unless they are USGS's chapters, days in the field, or file types."""
    folders = {member.folder for member in files if member.folder}
    others = r"(?i)chapter|\d{4}|(^|/)(day|asd|sed|sig|txt|csv|raw|data)[\W\d_]*($|/)"
    is_plain = all(stored.shape[0] == 1 for stored in files.values())
    return is_plain and len(folders) > 1 and not any(re.search(others, f) for f in folders)
