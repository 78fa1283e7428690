"""The manual's code runs, and its links lead somewhere.

A page's blocks run in order, in a folder of small made-up files, with every fit cut to a few
steps. Its Python blocks share one namespace. One whose first line is a comment such as
`# my_parts.py` is also saved under that name, for the commands that follow.
"""

import ast
import re
import shutil
import sys
from dataclasses import fields, replace
from pathlib import Path
from textwrap import dedent

import manual_files
import pyro
import pytest
from manual_shell import Shell
from pyro.infer import MCMC

from pyro_idnet import IDNet, settings
from pyro_idnet.inference.no_u_turn import Chain

ROOT = Path(__file__).parents[1]
INDEXES = [ROOT / folder / "README.md" for folder in (".", "examples", "benchmarks")]
PAGES = [*INDEXES, *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"  # test_tutorial.py runs it, on its own data
FENCE = re.compile(
    r"^[ >]*(?P<mark>`{3,}|~{3,})(?P<language>[^\n]*)\n(?P<code>.*?)^[ >]*(?P=mark) *$",
    re.MULTILINE | re.DOTALL,
)
CODE, NOT_CODE = {"python", "sh"}, {"text"}
DRAWS = 4


def blocks(page):
    """Each is padded to its place in the page, so that a traceback shows the page's own lines."""
    text = page.read_text("utf-8")
    return [
        (block["language"], "\n" * text.count("\n", 0, block.start("code")) + dedent(block["code"]))
        for block in FENCE.finditer(text)
    ]


def has_code(page):
    return page != TUTORIAL and any(language in CODE for language, _ in blocks(page))


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    manual_files.write(folder)
    return folder


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for module in tmp_path.glob("*.py"):  # another page may give the name to other code
        sys.modules.pop(module.stem, None)


@pytest.fixture
def few_steps(monkeypatch):
    for preset, full in settings.PRESETS.items():
        short = replace(full, warmup_steps=2, epochs=1, epoch_steps=2, final_steps=2)
        short = replace(short, sample_size=256, starts=2, extra_epochs=0)
        monkeypatch.setitem(settings.PRESETS, preset, short)
    # Stages that no setting shortens, and that would take most of the time.
    monkeypatch.setattr("pyro_idnet.inference.hyperparameters.STEPS", 1)
    monkeypatch.setattr("pyro_idnet.inference.diagnostics.PARETO_PIXELS", 2)
    monkeypatch.setattr("pyro_idnet.inference.laplace.STEPS", 1)
    monkeypatch.setattr("pyro_idnet.inference.laplace.MOST_DRAWS", 8)
    start_chain, compare = MCMC.__init__, IDNet.compare_with_nuts

    def short_chain(self, kernel, num_samples, warmup_steps=None, *args, **kwargs):
        start_chain(self, kernel, DRAWS, DRAWS, *args, **kwargs)

    def short_comparison(self, pixels, draws=None, **kwargs):
        return compare(self, pixels, DRAWS, **kwargs)

    def short_posterior(self, cube, draws=500, **kwargs):
        if kwargs.get("method") == "nuts":
            draws, kwargs = DRAWS, kwargs | {"warmup": 0}
        return posterior(self, cube, min(draws, 50), **kwargs)

    def short_sbc(self, scenes=None, pixels=None):
        return sbc(self, 1, DRAWS, DRAWS)

    posterior, sbc, run = IDNet.posterior, IDNet.sbc, Chain.run
    monkeypatch.setattr(IDNet, "sbc", short_sbc)
    monkeypatch.setattr(Chain, "run", lambda *args: run(*args[:-1], 1))
    monkeypatch.setattr(IDNet, "posterior", short_posterior)
    monkeypatch.setattr(MCMC, "__init__", short_chain)
    monkeypatch.setattr(IDNet, "compare_with_nuts", short_comparison)


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=name)
def test_code_blocks_run(page, folder, few_steps):
    namespace = {"__name__": "__main__"}
    with pyro.get_param_store().scope(), Shell() as shell:
        for language, code in blocks(page):
            if language == "sh":
                shell.run(code)
            elif language == "python":
                if saved := re.match(r"\s*# (\w+\.py)\n", code):
                    (folder / saved[1]).write_text(code, "utf-8")
                exec(compile(code, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_block_is_of_an_unknown_language(page):
    assert {language for language, _ in blocks(page)} <= CODE | NOT_CODE
    assert "```" not in prose(page)


@pytest.mark.parametrize(
    "line",
    [
        "idnet info missing.hdr",
        "idnet info scene.hdr --no-such-flag",
        "idnet info scene.hdr && curl",
        "./dev nothing",
        "pip install '.[nothing]'",
        "python benchmarks/gpu.py --no-such-flag",
        "python examples/nothing.py",
    ],
)
def test_a_wrong_command_is_caught(line, folder):
    with pytest.raises((AssertionError, SystemExit)):
        Shell().run(line)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_quoted_errors_are_real():
    trees = (ast.parse(path.read_text("utf-8")) for path in ROOT.glob("pyro_idnet/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    cells = re.findall(r"^\| (`.*?) \|", prose(ROOT / "docs/errors.md"), re.MULTILINE)
    quotes = re.findall("`(.*?)`", " ".join(cells))
    assert quotes
    assert [quote for quote in quotes if quote not in messages] == []


def test_api_page_names_every_setting():
    page = prose(ROOT / "docs/api.md")
    assert [each.name for each in fields(settings.Settings) if f"`{each.name}`" not in page] == []
