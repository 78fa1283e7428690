"""Python files as Markdown pages: a lesson with its results, or any other as a listing.

The lessons run in this process. A notebook kernel for each would import torch as many times.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pyro
import torch

CELL = re.compile(r"^# %%(.*)\n((?:(?!# %%).*\n?)*)", re.MULTILINE)


def listing_page(name: str, code: str) -> str:
    """A page that only links lead to."""
    return f"---\norphan: true\nnosearch: true\n---\n# `{name}`\n\n{fenced('python', code)}"


def lesson_page(script: Path, folder: Path, run: bool = True) -> str:
    """Run a `# %%` script in a new folder, and put after each cell what it printed and drew.

    The solutions are folded away, and the page offers the script and a notebook of it.
    """
    text, blocks = script.read_text("utf-8"), []
    if not text.startswith("# %% [markdown]\n# # "):
        raise ValueError(f"{script} must start with a Markdown cell that holds its title.")
    namespace = {"__name__": "__main__", "__file__": str(script)}
    with sandbox(folder):
        for cell in CELL.finditer(text):
            if "[markdown]" in cell[1]:
                blocks.append(re.sub(r"(?m)^# ?", "", cell[2]))
                continue
            blocks.append(fenced("python", cell[2]))
            if run:
                # The padding makes a traceback show the script's own lines.
                code = "\n" * text.count("\n", 0, cell.start(2)) + cell[2]
                blocks += results(code, script, namespace, folder)
    if run and not (folder / f"{script.stem}.png").exists():
        raise ValueError(f"{script} must save a picture as {script.stem}.png.")
    notebook = folder / f"{script.stem}.ipynb"
    jupytext.write(jupytext.reads(text, "py:percent"), notebook)
    number = script.stem.partition("_")[0]
    blocks[0] = blocks[0].replace("# ", f"# {number}. ", 1)
    offer = (
        f"Download this lesson as {{download}}`a notebook <{link_to(notebook, script)}>` or as "
        f"{{download}}`a script <{script.name}>`."
    )
    lesson, heading, solutions = "\n\n".join(blocks).partition("## Solutions\n")
    folded = f"{heading}\n<details><summary>Show them</summary>\n{solutions}\n\n</details>"
    return f"{lesson}{folded if heading else ''}\n\n{offer}"


def results(code: str, script: Path, namespace: dict, folder: Path) -> Iterator[str]:
    """What a cell prints, and the pictures that it saves."""
    earlier = pictures(folder)
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, script, "exec"), namespace)
    if printed.getvalue():
        yield fenced("{code-block} text\n:class: printed\n", printed.getvalue())
    for path, _ in sorted(pictures(folder) - earlier):
        link = link_to(path, script)
        yield f"```{{image}} {link}\n:alt: The picture drawn above\n:width: 100%\n```"


def link_to(path: Path, page: Path) -> str:
    return Path(os.path.relpath(path, page.parent)).as_posix()


@contextmanager
def sandbox(folder: Path) -> Iterator[None]:
    """Keep one lesson's files, parameters and figures from the next."""
    folder.mkdir(parents=True)
    plt.switch_backend("agg")
    plt.close("all")
    with chdir(folder), pyro.get_param_store().scope(), torch.random.fork_rng([]), plt.rc_context():
        yield


def pictures(folder: Path) -> set[tuple[Path, int]]:
    return {(path, path.stat().st_mtime_ns) for path in folder.glob("*.png")}


def fenced(kind: str, text: str) -> str:
    """The fence is longer than any that the text may hold."""
    return "\n".join(["`````" + kind, text.strip("\n"), "`````"])
