"""The named arrays of a MATLAB, NumPy, netCDF or HDF5 file, in one form."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..dates import TIMES
from ..stored import Stored, Take, by, take_array

WAVELENGTH = r"^(?!.*(good|bad|fwhm|width|unit))(.*(wave?l|waven|wvl|lambda)|(wls?|waves?|cwl?)$)"
OWN_AXIS = r"^(ramanshifts?|(2|two)theta|energy(k?ev)?|chemicalshift|masstocharge)$"
BAND_CENTRES = r"^(bands?|bandcent\w+|cent(er|re)s?)$"


def simplified(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


@dataclass(eq=False)
class Variable:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    take: Take
    raw: Mapping[str, Any] = field(default_factory=dict)  # attributes as the file spells them
    dims: tuple[str, ...] = ()
    chunks: tuple[int, ...] | None = None
    in_memory: bool = False

    @classmethod
    def of(cls, name: str, values: Any, raw: Mapping[str, Any] | None = None) -> "Variable":
        array = np.atleast_1d(values)
        take = partial(take_array, array)
        return cls(name, array.shape, array.dtype, take, raw or {}, in_memory=True)

    @cached_property
    def key(self) -> str:
        """The name without its group, case or punctuation."""
        return simplified(re.split(r"[/.]", self.name)[-1])

    @cached_property
    def attrs(self) -> dict[str, Any]:
        return {simplified(key): plain(value) for key, value in self.raw.items()}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "fiu"

    @property
    def dates(self) -> int:
        """The length of its time axis, or 0 if it has none."""
        times = (n for n, dim in zip(self.shape, self.dims, strict=False) if dim.lower() in TIMES)
        return next(times, 0)

    @property
    def is_vector(self) -> bool:
        return self.dtype.kind in "fiub" and 1 < self.size == max(self.shape)

    def numbers(self, key: str) -> np.ndarray:
        """The numbers in an attribute, of which there are none if it is text or absent."""
        try:
            return np.ravel(self.attrs.get(key, [])).astype(float)
        except (TypeError, ValueError):
            return np.zeros(0)

    def values(self) -> np.ndarray:
        return self.take(0, slice(None))

    def __str__(self) -> str:
        return f"{self.name} ({by(self.shape)})"


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Variables(list[Variable]):
    """A file's variables. Its own attributes are those of an empty one, which comes first."""

    def named(self, name: str, path: Path) -> Variable:
        found = [v for v in self if v.name == name.strip("/")] or [
            v for v in self if re.split(r"[/.]", v.name)[-1] == name
        ]
        if len(found) != 1:
            held = ", ".join([str(v) for v in self if v.size > 1][:20])
            raise InputError(f"{path} has no single variable {name!r}. It holds: {held}.")
        return found[0]

    def number(self, *keys: str) -> float | None:
        found = [v for key in keys for v in self if v.key == key and v.size == 1 and v.is_numeric]
        return float(found[0].values().item()) if found else None

    def text(self, key: str) -> str | None:
        found = [v for v in self if v.key == key and v.size == 1]
        return str(plain(found[0].values())) if found else None

    def vectors(self, pattern: str, owner: Variable) -> list[Variable]:
        """The vectors whose names match, among the owner's attributes and then the variables."""
        own = [Variable.of(key, value) for key, value in owner.raw.items()]
        shared = [Variable.of(key, value) for v in self[:1] for key, value in v.raw.items()]
        return [v for v in [*own, *self, *shared] if v.is_vector and re.search(pattern, v.key)]

    def wavelengths(self, owner: Variable) -> list[Variable]:
        found = self.vectors(WAVELENGTH, owner) + self.vectors(OWN_AXIS, owner)
        for centres in self.vectors(BAND_CENTRES, owner):
            # Under such a name, small whole numbers count the bands.
            if centres.size < 2**20 and ((v := centres.values()).min() >= 300 or (v % 1).any()):
                found.append(centres)
        return found

    def describe(self, stored: Stored, owner: Variable) -> None:
        """Add what the array's attributes and its neighbours say about bands and values."""
        bands, attrs = stored.shape[2], owner.attrs

        def first(found: list[Variable]) -> np.ndarray | None:
            return next((v.values().ravel().astype(float) for v in found if v.size == bands), None)

        listed = self.wavelengths(owner)
        if fitting := [v for v in listed if v.size == bands]:
            stored.wavelength = first(fitting)
            units = fitting[0].attrs.get("units") or attrs.get("wavelengthunits")
            stored.wavelength_units = str(units or fitting[0].name)
            if re.search(OWN_AXIS, fitting[0].key):
                stored.wavelength_units = f"{fitting[0].name} {units or ''}"
        elif listed:
            stored.notes.append(f"{listed[0]} doesn't fit the {bands} bands, and was set aside.")
        stored.platform = str(self[0].attrs.get("sensor", ""))
        stored.fwhm = first(self.vectors("fwhm|bandwidth|fullwidth", owner))
        stored.good_bands = first(self.vectors("^bbl$|^good(wavel|band)", owner))
        stored.quantity = f"{owner.key} {attrs.get('units', '')}"

        def stated(*keys: str) -> Any:
            values = [np.asarray(attrs[key]) for key in keys if key in attrs]
            usable = [v for v in values if re.fullmatch(r"[-+\d.e\[\]\s]+", str(v))]
            return next((v.astype(float) for v in usable if v.size in (1, bands)), None)

        fill = stated("fillvalue", "dataignorevalue", "missingvalue", "nodata", "nodatavalue")
        stored.fill = None if fill is None else float(fill.flat[0])
        if (factor := stated("scalefactor", "reflectancescalefactor")) is not None and factor.all():
            # CF multiplies by its scale factor, and NEON divides by one of the same name.
            stored.divisor = factor if (factor >= 100).all() else 1 / factor
        elif (full_scale := self.number("maxvalue")) and full_scale > 1:  # Jasper Ridge and Urban
            stored.divisor = full_scale
        if (offset := stated("addoffset")) is not None:
            stored.offset = offset
