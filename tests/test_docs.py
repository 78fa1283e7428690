"""The manual's Python runs, and its links lead somewhere."""

import ast
import re
from dataclasses import fields, replace
from pathlib import Path

import pyro
import pytest
from pyro.infer import MCMC

from pyro_idnet import IDNet, settings, simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DRAWS = 4


def python_blocks(page):
    """Each is padded to its place in the page, so that a traceback shows the page's own lines."""
    text = page.read_text("utf-8")
    blocks = (block for block in FENCE.finditer(text) if block[1] == "python")
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def scene_folder(tmp_path, monkeypatch):
    """The working folder, with a small `scene.hdr` in it."""
    cube = simulate.scene(shape=(24, 24), n_endmembers=3, bands=40).cube
    cube.values.astype("<f4").tofile(tmp_path / "scene.img")
    (tmp_path / "scene.hdr").write_text(
        "ENVI\nlines = 24\nsamples = 24\nbands = 40\ndata type = 4\ninterleave = bip\n"
        "byte order = 0\nwavelength units = nm\n"
        f"wavelength = {{{', '.join(map(str, cube.wavelength.values))}}}\n"
    )
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def few_steps(monkeypatch):
    for preset, full in settings.PRESETS.items():
        short = replace(full, warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5)
        monkeypatch.setitem(settings.PRESETS, preset, short)
    start_chain, compare = MCMC.__init__, IDNet.compare_with_nuts

    def short_chain(self, kernel, num_samples, warmup_steps=None, *args, **kwargs):
        start_chain(self, kernel, DRAWS, DRAWS, *args, **kwargs)

    def short_comparison(self, pixels, draws=None, **kwargs):
        return compare(self, pixels, DRAWS, **kwargs)

    monkeypatch.setattr(MCMC, "__init__", short_chain)
    monkeypatch.setattr(IDNet, "compare_with_nuts", short_comparison)


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=name)
def test_python_blocks_run(page, scene_folder, few_steps):
    namespace = {"__name__": "__main__"}
    with pyro.get_param_store().scope():
        for block in python_blocks(page):
            exec(compile(block, page, "exec"), namespace)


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
