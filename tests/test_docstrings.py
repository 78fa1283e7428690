"""Each public name has a docstring that describes its arguments, and the examples run."""

import doctest
import inspect
import re
from dataclasses import replace
from pathlib import Path

import pyro
import pytest
import torch
from files import envi
from quick import BRIEF

import pyro_idnet as idn
from pyro_idnet import settings


def public(owner, prefix):
    """What a module exports, and the methods that our own classes give each exported class."""
    if inspect.ismodule(owner):
        names = owner.__all__
    else:
        ours = [kind for kind in owner.__mro__ if kind.__module__.startswith("pyro_idnet.")]
        names = sorted({name for kind in ours for name in vars(kind) if name[0] != "_"})
    for name in names:
        member = getattr(owner, name)
        if inspect.ismodule(member) or inspect.isclass(member):
            yield from public(member, f"{prefix}.{name}")
        if callable(member) or isinstance(member, property):
            yield f"{prefix}.{name}", member


PUBLIC = dict(public(idn, "idn"))
EXAMPLES = {name: x.__doc__ for name, x in PUBLIC.items() if ">>>" in (x.__doc__ or "")}


def arguments(member):
    if isinstance(member, property):
        return []
    function = member.__init__ if inspect.isclass(member) else member
    if not getattr(function, "__module__", "").startswith("pyro_idnet."):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


def described(member):
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(member) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


def test_the_walk_reaches_functions_methods_and_fields():
    assert {"idn.io.describe", "idn.IDNet.load", "idn.parts.Noise.whiten"} <= set(PUBLIC)
    assert "epochs" in arguments(PUBLIC["idn.Settings"])
    assert "spectra" in arguments(PUBLIC["idn.endmembers.Start"])


def test_every_public_name_has_a_docstring():
    texts = {n: x.__doc__ if inspect.isclass(x) else inspect.getdoc(x) for n, x in PUBLIC.items()}
    assert [name for name, text in texts.items() if not text] == []


def test_every_argument_is_described_and_no_other():
    found = {name: (arguments(x), described(x)) for name, x in PUBLIC.items()}
    assert {name: pair for name, pair in found.items() if pair[0] != pair[1]} == {}


def test_every_main_call_has_an_example():
    calls = [n for n, x in PUBLIC.items() if inspect.isroutine(x) and not n.startswith("idn.parts")]
    assert [name for name in calls if name not in EXAMPLES] == []


def test_the_reference_shows_every_exported_name():
    pages = Path(__file__).parents[1].glob("docs/reference/*.rst")
    text = "".join(page.read_text("utf-8") for page in pages)
    whole = re.findall(r"automodule:: pyro_idnet(\S+)\n +:members:", text)
    listed = re.findall(r"auto\w+:: \S*?(\w+)$", text, re.MULTILINE)
    exported = [name.rpartition(".") for name in PUBLIC if name.rpartition(".")[0] not in PUBLIC]
    missing = [
        x for owner, _, x in exported if owner.removeprefix("idn") not in whole and x not in listed
    ]
    assert exported and missing == []


def run(name, docstring, namespace):
    """The names that the example leaves. Doctest prints any failure."""
    example = doctest.DocTestParser().get_doctest(docstring, namespace, name, None, None)
    with pyro.get_param_store().scope(), torch.random.fork_rng([]):
        outcome = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert outcome.attempted and not outcome.failed
    return example.globs


@pytest.fixture(scope="module")
def namespace(tmp_path_factory):
    """What the package's own example leaves, with short fits, in a folder with a `scene.hdr`."""
    folder = tmp_path_factory.mktemp("examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        short = replace(settings.PRESETS["default"], **BRIEF, starts=1, shared_error=False)
        patch.setitem(settings.PRESETS, "default", short)
        names = run("idn", idn.__doc__, {"__name__": __name__})
        envi(folder / "scene.img", names["cube"].values)
        yield names


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, namespace):
    run(name, EXAMPLES[name], namespace)
