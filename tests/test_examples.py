"""Each example runs at its tiny size, and answers with a picture and a sentence.

They run beside an emulated GPU, which also shows that a machine with one can run them.
"""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest
import torch
from emulated_gpu import emulated_gpu

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_answers(example, tmp_path, monkeypatch, capsys):
    if "tensorly" in example.read_text("utf-8"):
        pytest.importorskip("tensorly")
    monkeypatch.setenv("IDNET_TINY", "1")
    # Stages that no setting shortens, and that are slow on the emulated GPU.
    monkeypatch.setattr("pyro_idnet.inference.hyperparameters.STEPS", 1)
    monkeypatch.setattr("pyro_idnet.inference.diagnostics.PARETO_PIXELS", 2)
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope(), torch.random.fork_rng([]), emulated_gpu():
        runpy.run_path(str(example), run_name="__main__")
    plt.close("all")

    assert plt.imread(f"{example.stem}.png").std() > 0
    printed = capsys.readouterr().out
    assert re.search(r"\d.*\.$", printed, re.MULTILINE)
    assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_ends_with_exercises(example):
    _, exercises = example.read_text("utf-8").split("# ## Exercises\n")
    assert "# %%" not in exercises
    assert len(re.findall(r"^# \d\. ", exercises, re.MULTILINE)) in (2, 3)


def test_index_lists_every_example():
    index = EXAMPLES[0].with_name("README.md").read_text("utf-8")
    assert re.findall(r"\]\((\w+\.py)\)", index) == [example.name for example in EXAMPLES]
