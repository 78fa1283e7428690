"""Which materials a fit has, and its start: from the image, a library, or both."""

from dataclasses import replace

import numpy as np

from ..data.labels import Labels
from ..data.names import default_names, is_unnamed
from ..data.plots import classes
from ..data.sampling import Sample
from ..endmembers import Start, naming
from ..endmembers.catalogue import select
from ..endmembers.correction import corrected
from ..endmembers.count import count_in
from ..endmembers.from_image import start_from_image
from ..endmembers.from_library import start_from_library
from ..endmembers.library import Bundles, Library, copies, on_scale
from ..endmembers.mismatch import band_shift, baselines, shifted
from ..endmembers.partial import completed
from ..endmembers.screening import check_count, screen_orthogonal_outliers, unusable
from ..errors import InputError
from ..settings import Settings
from ..thresholds import BLENDS, MAX_ENDMEMBERS, MIN_PIXELS_EACH

LEFT_OUT, KEPT = "were left out of the fit", "count only under the noise's heavy tails"


class Materials:
    """Each `from_` method gives the start, and leaves the rest of its findings here."""

    def __init__(
        self, sample: Sample, settings: Settings, seed: int, notes: list[str], labels: Labels | None
    ) -> None:
        self.sample = sample  # without the pixels that would mislead the fit
        self.settings, self.seed, self.notes, self.labels = settings, seed, notes, labels
        self.names: list[str] = []
        self.bundles: list[np.ndarray] = []  # each material's pure spectra, if it has any
        self.library: Library | None = None
        self.count_gap = np.zeros(0)  # as `Count` has it, if the number of materials was estimated
        self.matched: list[int] = []  # the materials among which the labels' names were shared out
        self.outliers: list[Sample] = []
        self.measured_noise = 0.0
        self.fate = LEFT_OUT  # of those, as the notes tell it

    def from_image(self, n_endmembers: int | None) -> Start:
        least = 0 if self.labels is None else self.labels.fractions.shape[1]
        if n_endmembers is not None and n_endmembers < least:
            raise _too_few(n_endmembers, least)
        if n_endmembers is None and self.labels is not None and self.labels.whole:
            n_endmembers = least
        check_count(n_endmembers, self.sample.pixels.shape[1])
        self._screen(n_endmembers)
        rare = None
        if n_endmembers is None:
            estimate = count_in(self.sample, self.seed)
            room = len(self.sample.pixels) // MIN_PIXELS_EACH
            n_endmembers = min(max(estimate.n_endmembers, least + 1), MAX_ENDMEMBERS, room)
            self.notes.append(f"Estimated {n_endmembers} endmembers: {estimate.evidence}.")
            if n_endmembers == estimate.n_endmembers and np.isfinite(estimate.gap):
                self.count_gap = np.array([estimate.gap])
        if self.settings.search:
            odd, rare = screen_orthogonal_outliers(self.sample, n_endmembers, self.seed)
            self._set_aside(
                odd,
                f"{odd.sum()} sampled pixels hold something beyond the {n_endmembers} endmembers, "
                f"and {self.fate}. Ask for one more if it is a material.",
            )
        self.names = default_names(n_endmembers)
        start, self.bundles = start_from_image(
            self.sample, n_endmembers, self.settings, self.seed, rare=rare
        )
        return start

    def from_bundles(self, n_endmembers: int | None, given: Bundles, around: bool) -> Start:
        """The spectra of labelled tuples, or centres to pick bundles of pixels `around`."""
        if n_endmembers not in (None, len(given)):
            raise InputError(
                f"{n_endmembers} endmembers were asked for, and {len(given)} given. "
                "Leave the number out."
            )
        check_count(len(given), self.sample.pixels.shape[1])
        self._screen(1)
        self.names = list(given)
        bundles = list(on_scale(given, self.sample.pixels, self.notes).values())
        start, self.bundles = start_from_image(
            self.sample, len(given), self.settings, self.seed, bundles, around
        )
        return start

    def from_library(
        self, n_endmembers: int | None, given: Bundles, positions: np.ndarray, may_shift: bool
    ) -> Start:
        """More materials than it has are found in the image, and fewer are chosen from it."""
        if self.labels is not None and self.labels.names:  # refuse a wrong name before the search
            room = max((n_endmembers or 0) - len(given), 0) + sum(map(is_unnamed, given))
            naming.check_names(naming.in_their_names(self.labels, list(given)), list(given), room)
        points = self._pure_points(list(given))
        new = {name: own for name, own in points.items() if name not in given}
        if n_endmembers is not None and n_endmembers > len(given):
            library = self._completed(n_endmembers, given, new)
        else:
            library = self._calibrated(self._present(n_endmembers, given), positions, may_shift)
        joined = {
            name: np.concatenate([members, points[name]])
            for name, members in library.bundles.items()
            if name in points and name in given
        }
        library = library._replace(bundles=library.bundles | joined)
        return self._start(
            library, given | new | {n: np.vstack([given[n], points[n]]) for n in joined}, positions
        )

    def from_pure_points(self, n_endmembers: int | None, positions: np.ndarray) -> Start:
        """A start with the pure points for a library. The image gives what they lack."""
        assert self.labels is not None and self.labels.names is not None
        points, names = self._pure_points([]), self.labels.names
        if n_endmembers is not None and n_endmembers < len(names):
            raise _too_few(n_endmembers, len(names))
        if len(points) > 1 and len(points) == (n_endmembers or len(names)):
            library = Library.known(self._present(None, points))
        else:
            library = self._completed(n_endmembers, {}, points)
        return self._start(library, points, positions)

    def _pure_points(self, names: list[str]) -> Bundles:
        """The spectra of the labels that were picked as pure, in the spelling of these names."""
        if (labels := self.labels) is None or labels.kind != "pure":
            return {}
        pixels, kinds = labels.pixels[:, : self.sample.pixels.shape[1]], classes(labels.fractions)
        names = naming.as_in_library(labels, names)
        found = {name: pixels[kinds == k][:BLENDS].astype(float) for k, name in enumerate(names)}
        return {name: own for name, own in found.items() if len(own)}

    def _completed(self, n_endmembers: int | None, given: Bundles, points: Bundles) -> Library:
        """Unlike a library, the points are in the image's units already."""
        if given and points:
            given = on_scale(given, self.sample.pixels, self.notes)
        if len(given | points) == n_endmembers:
            return Library.known(self._present(None, given | points))
        found = self.from_image(n_endmembers)
        library = completed(given | points, found, self.bundles, self.sample.pixels, self.notes)
        return library._replace(bundles=library.bundles | points)

    def _start(self, library: Library, given: Bundles, positions: np.ndarray) -> Start:
        points = self._pure_points(list(given))
        if counts := [f"{len(points[n])} of {n}" for n in library.bundles if n in points]:
            self.notes.append(f"Labelled pure pixels joined the library: {', '.join(counts)}.")
        self.names, self.bundles = list(library.bundles), list(library.bundles.values())
        copied = np.stack([copies(self.sample.pixels, given[n]) for n in self.names if n in given])
        foreign = np.pad(~copied.any(1), (0, len(self.names) - len(copied)))
        self.library, others = library._replace(foreign=foreign), np.asarray(~copied.any(0))
        if others.sum() >= MIN_PIXELS_EACH * len(self.names) and not others.all():
            self.notes.append(
                f"{(~others).sum()} pixels are in the library, and were left out of the fit."
            )
            self.sample = self.sample.rows(others)
        return start_from_library(
            self.sample, self.library, positions, self.settings, self.seed, self.measured_noise
        )

    def with_pure_pixels(self, start: Start, positions: np.ndarray) -> Start:
        """The start anew, if the image corrects the library. Mixing must be linear for it to."""
        if self.library is None or self.library.found.any() or not self.library.foreign.any():
            return start
        if not start.gap or "baseline" in start.gap or start.gain > 0 or not start.light:
            return start
        if not (library := corrected(self.library, self.sample, self.notes)):
            return start
        self.bundles = list(library.bundles.values())
        anew = start_from_library(
            self.sample, library, positions, self.settings, self.seed, self.measured_noise
        )
        return replace(anew, covariates=start.covariates, ordinary=start.ordinary)

    def _screen(self, n_endmembers: int | None) -> None:
        odd = unusable(self.sample, n_endmembers)
        self._set_aside(
            odd, f"{odd.sum()} of {len(odd)} sampled pixels were outliers, and {self.fate}."
        )

    def _set_aside(self, odd: np.ndarray, note: str) -> None:
        if odd.any():
            self.notes.append(note)
            self.outliers.append(self.sample.rows(odd))
            self.sample = self.sample.rows(~odd)

    def _present(self, n_endmembers: int | None, given: Bundles) -> Bundles:
        wanted = min(len(given), MAX_ENDMEMBERS) if n_endmembers is None else n_endmembers
        if len(given) == 1:
            raise InputError(
                "The library has one material, and a mixture needs at least 2. Give the number of "
                "endmembers, and the others will be found in the image."
            )
        check_count(wanted, self.sample.pixels.shape[1], known=True)
        self._screen(1)
        return self._selected(n_endmembers, given) if wanted < len(given) else given

    def _calibrated(self, given: Bundles, positions: np.ndarray, may_shift: bool) -> Library:
        """On the image's band axis, and in its units."""
        pixels, shift = self.sample.pixels.astype(float), 0.0
        if self.settings.library_gap:
            if may_shift and (shift := band_shift(given, pixels, positions)):
                given = {name: shifted(bundle, shift) for name, bundle in given.items()}
            pixels = pixels - baselines(given, pixels, positions)
        return Library.known(on_scale(given, pixels, self.notes))._replace(shift=shift)

    def _selected(self, n_endmembers: int | None, given: Bundles) -> Bundles:
        """The labels' materials, and as many others as the image shows or were asked for."""
        labels = self.labels
        named = naming.in_their_names(labels, list(given)) if labels and labels.names else []
        chosen = {name: given[name] for name in named if name in given}
        if n_endmembers is not None and n_endmembers < len(chosen):
            raise _too_few(n_endmembers, len(chosen))
        if n_endmembers is None and labels and labels.whole and len(chosen) > 1:
            return chosen
        shown = select(given, self.sample, n_endmembers, self.seed, self.notes)
        return dict(list((chosen | shown).items())[: n_endmembers or MAX_ENDMEMBERS])

    def named(self, start: Start, labels: Labels, in_order: bool) -> Start:
        """Give the labels' names to unnamed materials, and with `in_order` their order too."""
        size, names = labels.fractions.shape[1], self.names
        if in_order:
            wanted, free = labels.names or [], list(range(len(names)))
        else:
            wanted = naming.in_their_names(labels, names)
            free = [k for k, n in enumerate(names) if is_unnamed(n) and n not in wanted]
        new = [k for k, name in enumerate(wanted) if in_order or name not in names]
        naming.check_names([wanted[k] for k in new], [] if in_order else names, len(free))
        if len(new) == len(names) and start.known:  # spectra without names are in the labels' order
            self.names = wanted
            return start
        estimates = naming.first_estimates(start, labels.pixels)[:, free]
        places = [free[k] for k in naming.closest(labels.fractions[:, new], estimates)]
        self.matched = free if new else []
        if not in_order:
            given = {place: wanted[k] for place, k in zip(places, new, strict=True)}
            self.names = [given.get(place, name) for place, name in enumerate(names)]
            return start
        order = places + [k for k in free if k not in places]
        spare = [name for name in names[::-1] if name not in wanted][: len(names) - size]
        self.names = wanted + spare[::-1]
        return self.reordered(start, order)

    def reordered(self, start: Start, order: list[int]) -> Start:
        self.bundles = self.bundles and [self.bundles[k] for k in order]
        return naming.reordered(start, order)


def _too_few(asked: int, labelled: int) -> InputError:
    return InputError(
        f"{asked} endmembers were asked for, and the labels have {labelled} materials. "
        "Leave the number out."
    )
