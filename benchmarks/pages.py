"""The tables' places in the README and the manual.

A page asks for a table with a line `<!-- table: NAME -->`, followed by `<!-- /table -->`.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from cells import parse

PLACE = re.compile(r"(<!-- table: (\S+) -->\n)(.*?)(<!-- /table -->)", re.DOTALL)


def fill(pages: Iterable[Path], tables: dict[str, str], overwrite: bool = False) -> list[str]:
    """Put the tables in their places, and return the names of those that were held back.

    A place keeps its table if there is no new one, or, unless `overwrite`, if the new one has less.
    """
    held = []

    def replace(place: re.Match) -> str:
        opening, name, old, closing = place.groups()
        if name not in tables:
            return place[0]
        if has_less(tables[name], old) and not overwrite:
            held.append(name)
            return place[0]
        return f"{opening}\n{tables[name]}\n\n{closing}"

    for page in pages:
        text = page.read_text(encoding="utf-8")
        if (filled := PLACE.sub(replace, text)) != text:
            write_atomically(page, filled)
    return held


def has_less(new: str, old: str) -> bool:
    """Whether the new table lacks one of the old one's cells, or rests on fewer seeds."""
    texts = {(row, column): text for row, column, text in parse(new)}
    for row, column, text in parse(old):
        if (row, column) not in texts:
            return True
        if "seeds" in (row, column) and int(texts[row, column].split()[0]) < int(text.split()[0]):
            return True
    return False


def write_atomically(path: Path, text: str) -> None:
    draft = path.with_suffix(".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)
