"""Each example runs at its tiny size with its solutions, and answers with a picture and a sentence.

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

from pyro_idnet.metrics import nrmse

FOLDER = Path(__file__).parents[1] / "examples"
EXAMPLES = sorted(FOLDER.glob("*.py"), key=lambda path: int(path.stem.partition("_")[0]))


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
def test_each_exercise_has_a_solution_with_code_and_an_answer(example):
    exercises, solutions = example.read_text("utf-8").split("# ## Solutions\n")
    asked = re.findall(r"^# (\d)\. ", exercises.split("# ## Exercises\n")[1], re.MULTILINE)
    solution = r"^# \*\*(\d)\.\*\*\n+# %%\n.+?\n# %% \[markdown\]\n# [^*]"
    assert len(asked) in (2, 3)
    assert re.findall(solution, solutions, re.MULTILINE | re.DOTALL) == asked


@pytest.mark.statistical
def test_the_lesson_from_nothing_matches_the_preset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope(), torch.random.fork_rng([]):
        lesson = runpy.run_path(str(FOLDER / "10_from_nothing.py"))
    truth, ours, preset, _ = lesson["maps"].values()
    assert nrmse(preset, ours) < nrmse(truth, preset) / 4


def test_index_lists_every_example():
    index = (FOLDER / "README.md").read_text("utf-8")
    assert re.findall(r"\]\((\w+\.py)\)", index) == [example.name for example in EXAMPLES]
