"""Which of a table's columns say where its records are."""

import json
import re
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import shapely

from ...errors import InputError
from .geojson import DAMAGE
from .grid import as_crs
from .names import key
from .records import Records, is_blank, quoted
from .vector import checked

_BEFORE = (
    r"(gps|plot|point|map|utm|site|sample|station|adj|cent(er|re|roid)|decimal|coord|pos|wgs84)*"
)
_AFTER = r"(coord(inate)?|m|met(er|re)s|utm(\d\d?[ns]?)?|dd|deg(rees)?|decimal|wgs84|epsg\d+|[ne])*"
_PIXEL = r"(pixel|px|pix|image|img|file)"
_INDEX = r"(index|idx|no|nr|number)?"
# The titles of the horizontal and the vertical coordinate, in the order in which they are tried.
TITLES = {
    "degrees": (f"{_BEFORE}(lon|long|lng|longitude){_AFTER}", f"{_BEFORE}lat(itude)?{_AFTER}"),
    "map": (f"{_BEFORE}(x|e|east|easting){_AFTER}", f"{_BEFORE}(y|n|north|northing){_AFTER}"),
    "pixel": (
        f"{_PIXEL}?(col|column){_INDEX}|{_PIXEL}x|x{_PIXEL}",
        f"{_PIXEL}?(row|line){_INDEX}|{_PIXEL}y|y{_PIXEL}",
    ),
    "line": ("sample", "line"),
}
# Survey apps put the question's name before or after the word.
ASKED = r"(?i)(?<![a-z])(?:(lon|long|lng|longitude)|lat|latitude)(?![a-z])"
NOT_THE_PLOT = r"(?i)start|end|device|photo"
GEOMETRY = (
    r"(?is)(srid=\d+;\s*)?((multi)?(point|polygon)|geometrycollection)\s*z?m?\s*\([\s(]*[-+\d.pm]"
    r'|\{.*"coordinates"'
)
# Latitude and longitude as maps show them, or with a height and an error as ODK writes them
GEOPOINT = r"(-?\d+\.\d+)(?:, ?| )(-?\d+\.\d+)(?: -?[\d.]+ [\d.]+)?"
OUTLINE = r"(?i)polygon(?!\W*(empty|coordinates\W*\[\]))"
MAX_TRIED = 10  # cells of a column, to tell what it holds
MAX_NESTED = 16  # GEOS reads collections by recursion


def coordinate_columns(titles: list[str]) -> dict[str, tuple[int, int]]:
    keys, found = [key(title) for title in titles], {}
    for kind, patterns in TITLES.items():
        x, y = ([i for i, title in enumerate(keys) if re.fullmatch(p, title)] for p in patterns)
        if x and y:  # the longest, since 'n' may also be a count
            found[kind] = max(x, key=lambda i: len(keys[i])), max(y, key=lambda i: len(keys[i]))
    if not {"degrees", "map"} & set(found) and len(asked := asked_columns(titles)) == 1:
        return {"degrees": asked[0]} | found
    return found


def asked_columns(titles: list[str]) -> list[tuple[int, int]]:
    """The longitudes and latitudes whose titles are alike but for that word."""
    questions: dict[str, dict[bool, int]] = {}
    for i, title in enumerate(titles):
        for word in list(re.finditer(ASKED, title))[-1:]:
            question = title[: word.start()] + title[word.end() :]
            questions.setdefault(question, {})[bool(word[1])] = i
    pairs = {q: (own[True], own[False]) for q, own in questions.items() if len(own) == 2}
    return [p for q, p in pairs.items() if not re.search(NOT_THE_PLOT, q)] or list(pairs.values())


def geometry_columns(records: Records) -> list[int]:
    """The columns of WKT or GeoJSON, and else those of ODK's points."""

    def holding(pattern: str) -> list[int]:
        tops = (islice(filter(None, cells), MAX_TRIED) for cells in records.columns)
        return [i for i, top in enumerate(tops) if any(re.match(pattern, c[:400]) for c in top)]

    shapes, points = holding(GEOMETRY), holding(f"{GEOPOINT}$")
    return shapes + sorted(points, key=lambda i: bool(re.search(NOT_THE_PLOT, records.titles[i])))


def has_outlines(records: Records) -> bool:
    """Whether a column holds polygons, which say more than their centres beside them."""
    cells = (cell for i in geometry_columns(records)[:1] for cell in records.columns[i])
    return any(re.search(OUTLINE, cell[:400]) for cell in cells)


def with_geometries(records: Records, notes: list[str]) -> Records:
    """A table as a layer, if a column holds its geometries. That column is then no attribute."""
    if records.geometries is not None or not (found := geometry_columns(records)):
        return records
    cells, title = records.columns[found[0]], records.titles[found[0]]
    geometries = np.empty(len(records), object)
    for row, cell in enumerate(cells):
        try:
            with np.errstate(all="ignore"):
                geometries[row] = None if is_blank(cell) else _geometry(cell)
        except (*DAMAGE, RecursionError):
            raise InputError(
                f"{records.path}, {records.places[row]}: {cell[:40]!r} under {title!r} is no "
                "geometry, or is cut short. Mend it, or leave the cell empty."
            ) from None
    codes = {code[1] for cell in cells if (code := re.match(r"(?i)srid=(\d+);", cell))}
    codes |= {"4326" for cell in cells if re.fullmatch(GEOPOINT, cell)}
    notes.append(f"The places were taken from {title!r}.")
    kept = [i for i in range(len(records.titles)) if i not in found]
    titles, columns = [records.titles[i] for i in kept], [records.columns[i] for i in kept]
    crs = stated_crs(records, codes)
    return checked(replace(records, titles=titles, columns=columns, geometries=geometries, crs=crs))


def _geometry(cell: str) -> Any:
    if point := re.fullmatch(GEOPOINT, cell):
        return shapely.Point(float(point[2]), float(point[1]))
    if cell.startswith("{"):
        content = json.loads(cell)
        return shapely.geometry.shape(content.get("geometry") or content)
    if cell.upper().count("COLLECTION") > MAX_NESTED:
        raise ValueError
    return shapely.from_wkt(re.sub(r"(?i)^srid=\d+;", "", cell))


def stated_crs(records: Records, otherwise: set[str]) -> Any:
    """From a column of EPSG codes, or else the codes that were found elsewhere."""
    column = records.find("epsg(code)?|crs|srid|srs")
    stated = (set() if column is None else set(records.columns[column]) - {""}) or otherwise
    if len(stated) > 1:
        raise InputError(f"{records.path} mixes CRSs: {quoted(sorted(stated))}. Use one.")
    return as_crs(next((int(code) if code.isdecimal() else code for code in stated), None))
