"""A table as its cells: their text from the seeds' rows, and their Markdown."""

from collections.abc import Callable, Iterable

import numpy as np

Cells = Iterable[tuple[str, str, str]]  # the row's label, the column's label and the text
Runs = dict[tuple[str, str], list[dict]]  # the seeds' rows, by scene and task
FAILED = "failed"
EMPTY = "–"


def summary(seeds: list[dict], score: str, pool: Callable = np.median, digits: int = 3) -> str:
    """The pooled score, or nothing where it wasn't measured. A seed that failed is not hidden."""
    if any("error" in row for row in seeds):
        return FAILED
    values = [row[score] for row in seeds if score in row]
    return f"{pool(values):.{digits}f}" if values else ""


def at_seeds_of(ours: list[dict], theirs: list[dict]) -> list[dict]:
    """A peer's rows at all of our seeds, or none, since the seed draws the labels."""
    seeds = {row["seed"] for row in ours}
    shared = [row for row in theirs if row["seed"] in seeds]
    return shared if len(shared) == len(seeds) else []


def seed_counts(counts: dict[str, set[int]]) -> Cells:
    """A last row, from the numbers of seeds that each column's cells rest on."""
    for column, sizes in counts.items():
        yield "seeds", column, " or ".join(map(str, sorted(sizes)))


def transposed(cells: Cells) -> Cells:
    return ((column, row, text) for row, column, text in cells)


def markdown(corner: str, cells: Cells) -> str:
    texts = {(row, column): text for row, column, text in cells}
    if not texts:
        return ""
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*texts, strict=True))
    lines = [[corner, *columns], ["---"] * (1 + len(columns))]
    lines += [[row, *(texts.get((row, column)) or EMPTY for column in columns)] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def parse(table: str) -> Cells:
    """The cells of a Markdown table that aren't empty."""
    lines = [line.strip("| ").split("|") for line in table.splitlines() if line.startswith("|")]
    for row, *texts in lines[2:]:
        for column, text in zip(lines[0][1:], texts, strict=False):
            if text.strip() != EMPTY:
                yield row.strip(), column.strip(), text.strip()
