"""The materials as a user has named and merged them. The model keeps its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.names import is_unnamed
from ..errors import InputError


class Groups(NamedTuple):
    """K groups, each the sum of some of the model's P materials."""

    names: list[str]
    members: list[list[int]]
    shares: list[float]  # of each of the P in the fitted scene, which weigh their spectra

    @classmethod
    def of_each(cls, names: list[str]) -> "Groups":
        return cls(list(names), [[k] for k in range(len(names))], [1.0] * len(names))

    @property
    def merged(self) -> np.ndarray:
        """(K,) which have several members."""
        return np.array([len(members) > 1 for members in self.members])

    @property
    def matrix(self) -> np.ndarray:
        """(K, P) with 1 where a material is in a group."""
        every = np.arange(len(self.shares))
        return np.array([np.isin(every, members) for members in self.members], np.float32)

    @property
    def weights(self) -> np.ndarray:
        """(K, P) each material's share of its group."""
        weights = self.matrix * np.array(self.shares, np.float32)
        return weights / weights.sum(1, keepdims=True)  # type: ignore[no-any-return]

    def summed(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """A NaN spoils its own group alone."""
        return np.stack([values.take(members, axis).sum(axis) for members in self.members], axis)

    def unmerged(self, values: np.ndarray) -> np.ndarray:
        """Regroup (..., P) figures that don't add up, with NaN for a group of several."""
        return np.where(self.merged, np.nan, self.summed(values))

    def regrouped(self, wanted: Mapping[str, Any]) -> "Groups":
        """Each new group takes the place of the first that it holds."""
        if not isinstance(wanted, Mapping) or not wanted:
            raise InputError(
                'Give each new name with its materials, as {"bare": ["dirt", "road"]}.'
            )
        names: dict[int, str] = {}
        for name, chosen in wanted.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"{name!r} can't name a material. Give the new name as text.")
            for place in self._places(name, chosen):
                if names.setdefault(place, name) != name:
                    raise InputError(
                        f"{self.names[place]} is put in both {names[place]} and {name}. Keep one."
                    )
        groups: dict[str, list[int]] = {}
        for place, (old, members) in enumerate(zip(self.names, self.members, strict=True)):
            if place not in names and old in wanted:
                raise InputError(
                    f"A material is called {old} already. Name it too among those of the new "
                    f"{old}, or choose another name."
                )
            groups.setdefault(names.get(place, old), []).extend(members)
        if len(groups) < 2:
            raise InputError("That merges all the materials into one. Leave at least two.")
        return self._replace(names=list(groups), members=list(groups.values()))

    def changes(self, before: "Groups") -> list[str]:
        """A note for each group that is new."""
        lines = []
        for name, members in zip(self.names, self.members, strict=True):
            pairs = zip(before.names, before.members, strict=True)
            if (old := [each for each, own in pairs if own[0] in members]) != [name]:
                verb = "Merged {} into {}." if len(old) > 1 else "Renamed {} to {}."
                lines.append(verb.format(" and ".join(old), name))
        return lines

    def _places(self, name: str, chosen: Any) -> list[int]:
        listed = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else list(chosen)
        if not listed:
            raise InputError(f"{name} is given no material. Name at least one for it.")
        return [self._place(str(each)) for each in listed]

    def _place(self, wanted: str) -> int:
        """The number in a name comes before a place in the list, which merging changes."""
        for name in wanted, f"material {wanted}":
            if name in self.names:
                return self.names.index(name)
        is_numbered = any(map(is_unnamed, self.names))
        if not is_numbered and wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"There is no material {wanted!r}. Choose from {', '.join(self.names)}.")
