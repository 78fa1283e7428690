"""The names of a class map's numbers, from the files that GDAL, QGIS and ArcGIS put beside it."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ...errors import InputError
from ..formats import cells
from .names import key
from .records import quoted
from .vector import read_dbf

NAME = r"(class|category|landcover|cover|lc)?(name?s?|label|type)?|material|description"
MIN_MAX_USAGE, NAME_USAGE = "5", "2"  # what GDAL says that a field of the table is for

Table = dict[str, list[str]]


def category_names(path: Path, column: str | None) -> dict[int, str]:
    if sidecar := cells.beside(path, f"{path.name}.aux.xml"):
        try:
            root = ElementTree.fromstring(cells.read_text(sidecar).strip())
        except ElementTree.ParseError as error:
            raise InputError(f"{sidecar} is damaged ({error}). Mend or delete it.") from None
        table = root.find("PAMRasterBand/GDALRasterAttributeTable")
        if table is not None and (named := _from_xml(table, column, sidecar)):
            return named
        if listed := root.findall("PAMRasterBand/CategoryNames/Category"):
            return {i: (category.text or "").strip() for i, category in enumerate(listed)}
    if sidecar := cells.beside(path, f"{path.name}.vat.dbf"):
        return _from_table(read_dbf(sidecar), column, sidecar)
    return {}


def _from_xml(element: ElementTree.Element, column: str | None, path: Path) -> dict[int, str]:
    rows = [[(cell.text or "").strip() for cell in row] for row in element.findall("Row")]
    table: Table = {}
    roles: dict[str | None, str] = {}
    for i, field in enumerate(element.findall("FieldDefn")):
        title = field.findtext("Name", "")
        table[title] = [row[i] if i < len(row) else "" for row in rows]
        roles.setdefault(field.findtext("Usage"), title)
    if MIN_MAX_USAGE in roles:
        table = {"value": table[roles[MIN_MAX_USAGE]]} | table
    elif "value" not in map(key, table):
        first, step = float(element.get("Row0Min", 0)), float(element.get("BinSize", 1))
        table["value"] = [str(first + step * i) for i in range(len(rows))]
    return _from_table(table, column or roles.get(NAME_USAGE), path)


def _from_table(table: Table, column: str | None, path: Path) -> dict[int, str]:
    values = next((table[title] for title in table if key(title) == "value"), [])
    worded = [title for title in table if None in map(cells.number, table[title])]
    found = [title for title in worded if re.fullmatch(NAME, key(title))] or worded
    if column is not None and not (found := [t for t in table if key(t) == key(column)]):
        raise InputError(f"{path} has no column {column!r}. It has {quoted(table)}.")
    pairs = zip(map(cells.number, values), table[found[0]] if found else [], strict=False)
    return {int(value): name for value, name in pairs if value is not None and value.is_integer()}
