"""Field instruments write what the reflectance was computed from, or its error, beside it."""

import re

import numpy as np

WORKING = r"\b(ref|reference|white|target|tgt|rad|irrad|dn|counts?|std|stdev|sd|error|chan)\b"
RATIO = r"refl|tgt\.? ?/ ?ref|target ?/ ?ref"
LOGARITHM = r"\blog|absorbance"


def without_workings(
    columns: dict[int, np.ndarray], titles: list[str], notes: list[str]
) -> tuple[dict[int, np.ndarray], str]:
    """The columns that hold spectra, and what the values are where one column holds the result."""

    def titled(words: str) -> list[int]:
        return [i for i in columns if re.search(words, titles[i].lower())]

    logarithms = [i for i in titled(LOGARITHM) if i in titled(RATIO)]
    ratios = [i for i in titled(RATIO) if i not in logarithms]
    targets, whites = titled(r"\((target|tgt)\.?\)"), titled(r"\(ref(\.|erence)?\)")
    if not (targets or whites or titled(r"^(-log )?reflect\.|^tgt\./ref\.")):
        if len(ratios) != 1:
            return columns, ""
        return {i: columns[i] for i in columns if i in ratios or i not in titled(WORKING)}, ""
    # From here on, the titles are Spectral Evolution's, and the file has one spectrum.
    if ratios:
        return {ratios[0]: columns[ratios[0]]}, "reflectance" + " %" * ("%" in titles[ratios[0]])
    with np.errstate(all="ignore"):
        for target in targets:
            kind = titles[target].split("(")[0]
            for white in (i for i in whites if titles[i].startswith(kind)):
                notes.append(f"{titles[target]!r} was divided by {titles[white]!r}.")
                return {target: columns[target] / columns[white]}, "reflectance"
        if logarithms:
            notes.append(f"Reflectance was computed from {titles[logarithms[0]]!r}.")
            return {logarithms[0]: 10 ** -columns[logarithms[0]]}, "reflectance"
    kept = (targets or whites)[0]
    notes.append(f"The file has no reflectance, so {titles[kept]!r} was read.")
    return {kept: columns[kept]}, "radiance" if "rad" in titles[kept].lower() else "counts"
