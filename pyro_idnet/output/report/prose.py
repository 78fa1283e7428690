"""Sentences that were written for a terminal, set for a page."""

import re
from collections.abc import Iterable

from markupsafe import Markup, escape


def with_code(text: str, names: Iterable[str]) -> Markup:
    """Escaped, with `code` and --flags marked up. The materials' `names` stay as they are."""
    odd = sorted((name for name in names if "`" in name or "--" in name), key=len, reverse=True)
    spared = "".join(f"{re.escape(escape(name))}|" for name in odd)
    pattern = rf"{spared}`([^`\n]+)`|(?<![\w-])(--[a-z][a-z-]*)"

    def marked(found: re.Match[str]) -> str:
        return f"<code>{found[found.lastindex]}</code>" if found.lastindex else found[0]

    return Markup(re.sub(pattern, marked, str(escape(text))))
