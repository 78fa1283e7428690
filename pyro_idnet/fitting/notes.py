"""What a fit says of itself."""

from ..parts import Parts


def describe(parts: Parts) -> list[str]:
    varying = "vary from pixel to pixel" if len(parts.endmembers.origin) else "are fixed"
    light = f"varies by {parts.illumination.sd():.0%}" if parts.illumination.on else "is even"
    fitted = (
        f"Fitted {parts.n_endmembers} endmembers with {type(parts.mixing).__name__}: "
        f"spectra {varying}, and illumination {light}."
    )
    return [fitted, *_gap(parts)]


def _gap(parts: Parts) -> list[str]:
    if not parts.gap.on:
        return []
    kinds = (name.removeprefix("library_") for name in parts.gap.sites)
    sizes = (f"{kind} {size:.1%}" for kind, size in zip(kinds, parts.gap.sizes(), strict=True))
    return [
        f"The image differs from the library by: {', '.join(sizes)}. Each material's brightness "
        f"is taken to be unknown by {parts.brightness.sd:.0%}."
    ]
