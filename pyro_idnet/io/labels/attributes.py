"""The fractions that a file's records give, in columns of their own or as a class."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from . import legend, names
from .fractions import Choice, choose
from .quantities import Quantities, checked, pivoted, quantities
from .records import Records, is_blank, quoted

CLASS = (
    r"(lc|lulc|cover|landcover|landuse|veg|vegetation|surface|macro)?"
    r"(class(es)?|classif\w*|label|material|endmember|category|species|landcover|lulc|lc|level\d)"
    r"(name?|na|id|code|no|value|type)?|(cover|veg|vegetation|surface)type?|gridcode|dn|m?c(id|name|info)"
)
MACROCLASS = r"macroclass|mc(id|name|info)"  # in QGIS's training files, the class counts polygons
TRAINING = {"classvalue", "red", "green", "blue"}
EXACT = 0.005  # how near to 1 the sums of amounts must be
REMARK = r"note|comment|remark|desc(ription)?$|cmt$"


@dataclass
class Wanted:
    materials: Sequence[str] | None
    classes: Mapping[int, str]
    column: str | None
    images: np.ndarray | None = None  # the dates of a stack, or of one image
    image: int = 0  # the one whose labels are wanted


@dataclass
class Attributes:
    names: list[str]
    values: np.ndarray  # (record, material), NaN where unknown
    are_classes: bool


def read_attributes(
    records: Records, skip: set[int], spots: Sequence[object], wanted: Wanted, notes: list[str]
) -> Attributes:
    """`skip` has the columns that place the records, and `spots` is equal where the place is."""
    others = [i for i in range(len(records.titles)) if i not in skip]
    column, is_sure = _class_column(records, others, wanted)
    numeric = quantities(records, _may_be_fractions(records, others, column), wanted.materials)
    amounts = [i for i, title in enumerate(numeric.titles) if _is_amount(title)]
    known = list(legend.matched(numeric.titles, wanted.materials, records.path))
    choice = choose(numeric.titles, numeric.values, known, fixed=numeric.fixed)
    chosen = [numeric.titles[i] for i in choice.columns]
    has_class = column is not None and not known
    if has_class and not (is_sure and wanted.materials):
        has_class = not choice.is_whole
    # Numbers that don't sum to 1, beside a plain class, are often the plot's band values.
    is_marked = not wanted.materials and any(map(names.is_marked, chosen))
    are_likelier = bool(chosen) and (is_marked or not is_sure)
    if column is not None and has_class and len(amounts) == 1:
        notes.append(f"Each row gives one material of a plot, under {records.titles[column]!r}.")
        used = [column, numeric.columns[amounts[0]]]
        numeric = pivoted(numeric, amounts[0], _classes(records, column, wanted, notes), spots)
        every = range(len(numeric.titles))
        choice = choose(numeric.titles, numeric.values, every, fixed=numeric.fixed)
    elif column is not None and (wanted.column or (has_class and not are_likelier)):
        notes.append(f"The classes were taken from {records.titles[column]!r} (`column`).")
        _note_unused(records, others, [column], notes)
        return _of_classes(records, _classes(records, column, wanted, notes), wanted, notes)
    elif choice.columns:
        _refuse_amounts(numeric, choice, wanted)
        used = [numeric.columns[i] for i in choice.columns]
    else:
        _refuse_amounts(numeric, choice, wanted)
        library = f" The library has {quoted(wanted.materials)}." if wanted.materials else ""
        raise InputError(
            f"{records.path} has no column of fractions, and none that is plainly a class, among "
            f"{quoted(records.titles)}.{library} Title a column of fractions with its material, "
            "or name the class with `column`."
        )
    _note_unused(records, others, used, notes)
    titles = [numeric.titles[i] for i in choice.columns]
    materials, index = legend.of_fractions(titles, wanted.materials, records.path, notes)
    has_all = wanted.materials is not None and 1 < len(materials) == len(titles) == sum(index >= 0)
    values = np.full((len(records), len(materials)), np.nan, np.float32)
    values[:, index[index >= 0]] = checked(numeric, choice, has_all, notes)[:, index >= 0]
    return Attributes(materials, values, False)


def _refuse_amounts(numeric: Quantities, choice: Choice, wanted: Wanted) -> None:
    """Concentrations and weights would pass for percentages wherever they stay under 100."""
    records, titles, values = numeric.records, numeric.titles, numeric.values
    measured = {i: bare for i, title in enumerate(titles) if (bare := names.without_unit(title))}
    meant = names.match_names(list(measured.values()), wanted.materials or [])
    chosen = [titles[i] for i in choice.columns if i not in measured]
    is_named = any(names.match_names(chosen, wanted.materials or []))
    are_fractions = is_named or any(map(names.is_marked, chosen))
    # Weights that make up 100 g are percentages, but amounts may sum to about that by chance.
    sums = np.nansum(values[:, choice.columns], 1) / choice.scale
    is_whole = choice.is_whole and (
        not set(measured) & set(choice.columns) or np.median(np.abs(sums - 1)) < EXACT
    )
    if measured and not is_whole and (any(meant) or not are_fractions):
        raise InputError(
            f"In {records.path}, {quoted(titles[i] for i in measured)} are amounts, and not "
            "fractions. Divide each by its sample's total, or by the amount in the library's pure "
            "material, and take the unit out of the title. Delete a column that is no material."
        )


def _may_be_fractions(records: Records, others: list[int], column: int | None) -> list[int]:
    """ArcGIS's training files keep each class's number and colour beside its name."""
    keys = {i: names.key(records.titles[i]) for i in others if i != column}
    is_training = column is not None and set(keys.values()) >= TRAINING
    return [i for i, key in keys.items() if not (is_training and key in TRAINING)]


def _is_amount(title: str) -> bool:
    return bool(title) and names.words(title) <= names.FRACTION_WORDS


def _class_column(records: Records, others: list[int], wanted: Wanted) -> tuple[int | None, bool]:
    """The likeliest column of classes, and whether its title or its cells leave no doubt."""
    if wanted.column is not None:
        found = names.match_names(records.titles, [wanted.column])
        exact = [i for i, title in enumerate(records.titles) if title == wanted.column]
        for i in exact + [i for i, match in enumerate(found) if match]:
            return i, True
        raise InputError(
            f"{records.path} has no column {wanted.column!r}. It has {quoted(records.titles)}."
        )
    cells = {i: [c for c in dict.fromkeys(records.columns[i]) if not is_blank(c)] for i in others}
    codes = [i for i in others if cells[i] and all(_code(c) is not None for c in cells[i])]
    worded = [i for i in others if any(re.search(r"[^\W\d_]{2}", cell) for cell in cells[i][:50])]
    if wanted.materials is not None:
        some = {i: cells[i][: legend.MAX_MATERIALS] for i in worded}
        hits = {i: sum(map(bool, names.match_names(some[i], wanted.materials))) for i in worded}
        if any(hits.values()):
            return max(hits, key=lambda i: (hits[i], hits[i] / len(cells[i]))), True
    order = codes + worded if wanted.classes else worded + codes
    if titled := [i for i in order if re.fullmatch(CLASS, names.key(records.titles[i]))]:

        def merit(i: int) -> tuple[bool, ...]:
            is_named = i in codes and all(_code(c) in {0, *wanted.classes} for c in cells[i])
            is_macro = bool(re.match(MACROCLASS, names.key(records.titles[i])))
            return is_named and bool(wanted.classes), is_macro

        return max(titled, key=merit), True
    if wanted.classes:
        likely = [i for i in codes if all(_code(c) in {0, *wanted.classes} for c in cells[i])]
        likely = [i for i in likely if not names.is_other(records.titles[i])] or likely
        return (likely[0], True) if len(likely) == 1 else (None, False)
    # Plots are named with digits, and classes seldom are.
    likely = [i for i in worded if not re.search(r"\d", "".join(cells[i]))]
    likely = [i for i in likely if not re.match(REMARK, records.titles[i].lower())]
    plain = [i for i in likely if not names.may_be_other(records.titles[i])]
    likely = plain or [i for i in likely if names.key(records.titles[i]) == "name"]
    return (likely[0] if len(likely) == 1 else None), False


def _code(cell: str) -> int | None:
    return int(cell.split(".")[0]) if re.fullmatch(r"-?\d{1,18}(\.0*)?", cell) else None


def _classes(records: Records, column: int, wanted: Wanted, notes: list[str]) -> list[str]:
    """Each record's class by name, which is empty if it has none."""
    cells = ["" if is_blank(cell) else " ".join(cell.split()) for cell in records.columns[column]]
    codes = {cell: code for cell in set(cells) if (code := _code(cell)) is not None}
    if len(codes) < len(set(cells) - {""}) or set(codes) & set(wanted.materials or ()):
        return cells
    numbers, is_needed = sorted(set(codes.values())), wanted.materials is not None
    named = legend.class_names(numbers, wanted.classes, records.path, is_needed, notes)
    by_number = dict(zip(numbers, named, strict=True))
    return [by_number[codes[cell]] if cell else "" for cell in cells]


def _of_classes(records: Records, cells: list[str], wanted: Wanted, notes: list[str]) -> Attributes:
    classes = list(dict.fromkeys(cells))
    materials, index = legend.of_classes(classes, wanted.materials, records.path, notes)
    by_class = dict(zip(classes, index, strict=True))
    each = np.array([by_class[cell] for cell in cells])
    values = (each[:, None] == np.arange(len(materials))).astype(np.float32)
    values[each < 0] = np.nan
    return Attributes(materials, values, True)


def _note_unused(records: Records, others: list[int], used: list[int], notes: list[str]) -> None:
    unused = [i for i in others if i not in used and (records.titles[i] or any(records.columns[i]))]
    if unused:
        titles = ", ".join(repr(records.titles[i] or f"column {i + 1}") for i in unused[:50])
        notes.append(f"Columns that were not taken as materials were left out: {titles}.")
