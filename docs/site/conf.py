"""Sphinx's settings for `./dev docs`.

The source folder is the whole repository, so that a relative link means what it does on GitHub.
"""

import inspect
import logging
import os
import re
import shutil
import sys
import traceback
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

import pyro_idnet

sys.path.insert(0, str(Path(__file__).parent))
from scripts import lesson_page, listing_page

# Otherwise the theme's colour scheme turns on every library's chatter, when it is imported.
logging.basicConfig(level=logging.WARNING)

ROOT = Path(__file__).parents[2]
LESSONS = sorted(ROOT.glob("examples/[0-9]*.py"), key=lambda path: int(path.stem.split("_")[0]))
QUICK = "IDNET_QUICK_SITE" in os.environ  # the lessons are shown, and not run


def manual(names: str) -> list[str]:
    return [f"docs/{name}" for name in names.split()]


# A page of docs/ that is missing here fails the build.
NAVIGATION = {
    "Analysts": manual(
        "tutorial files libraries labels label-files regions outputs report naming uncertainty "
        "questions audits series large-scenes"
    ),
    "Modelers": manual("primer-unmixing model default workflow extending inference"),
    "Teachers": [
        *manual("primer-inference"),
        "examples/README",
        *(f"examples/{path.stem}" for path in LESSONS),
    ],
    "Reference": manual("api reference/index errors glossary benchmarks"),
    "Development": [*manual("contributing"), "benchmarks/README"],
}


def linked_sources(pages: list[Path]) -> set[Path]:
    """The Python files that these pages link to, and that exist."""
    links = (
        (page.parent / link).resolve()
        for page in pages
        for link in re.findall(r"\]\(([\w./-]+\.py)\)", page.read_text("utf-8"))
    )
    return {path for path in links if path.is_file()}


INDEXES = [ROOT / folder / "README.md" for folder in (".", "examples", "benchmarks")]
PAGES = [*INDEXES, *ROOT.glob("docs/*.md"), *LESSONS]
SOURCES = {*PAGES, *linked_sources(PAGES), *ROOT.glob("docs/reference/*.rst")}

project, release = "pyro-idnet", pyro_idnet.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown", ".rst": "restructuredtext"}
include_patterns = sorted(path.relative_to(ROOT).as_posix() for path in SOURCES)
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath", "strikethrough"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_theme_options = {"announcement": "Quick build: the lessons were not run." * QUICK}
html_static_path, html_css_files = ["static"], ["site.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a browser won't fetch the excerpts from a folder
copybutton_exclude = ".linenos, .gp, .go"


def as_markdown(app: Sphinx, name: str, source: list[str]) -> None:
    """Make pages of the Python files, and hang the navigation on the front page."""
    path = Path(app.env.doc2path(name))
    if path in LESSONS:
        print(f"Lesson {path.name}", flush=True)
        try:
            source[0] = lesson_page(path, Path(app.doctreedir, path.stem), run=not QUICK)
        except Exception:  # Sphinx would report a crash of its own, without the lesson's line
            getLogger(__name__).error(traceback.format_exc(), location=name)
            source[0] = f"# {path.name} failed"
    elif path.suffix == ".py":
        source[0] = listing_page(path.relative_to(ROOT).as_posix(), source[0])
    elif name == root_doc:
        for caption, pages in NAVIGATION.items():
            lines = "", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""
            source[0] += "\n".join(lines)


def part_signature(
    app: Sphinx, what: str, name: str, member: Any, options: object, signature: str, _: str
) -> tuple[str, None] | None:
    """Give a part the arguments of its `__init__`. Autodoc finds those of `Part.__new__`."""
    if what != "class" or signature != "(*args, **kwargs)":
        return None
    _self, *arguments = inspect.signature(member.__init__).parameters.values()
    named = [x.replace(annotation=x.empty) for x in arguments if x.name not in ("args", "kwargs")]
    return str(inspect.Signature(named)), None


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", as_markdown)
    app.connect("autodoc-process-signature", part_signature)
    app.connect("build-finished", write_index)
