"""The tutorial's blocks run in order, from an empty folder, with the fits cut to a few steps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from manual_shell import Shell
from test_docs import TUTORIAL, blocks, few_steps  # noqa: F401

import pyro_idnet as idn

EXACT_OUTPUTS = 2  # those before the first fit


@pytest.mark.usefixtures("few_steps")
def test_tutorial_runs_as_shown(tmp_path, monkeypatch, capsys):
    pytest.importorskip("tensorly", reason="needs the examples extra")
    monkeypatch.chdir(tmp_path)
    shown = []
    with Shell() as shell:
        for language, code in blocks(TUTORIAL):
            if language == "sh":
                shell.run(code)
            elif language == "python":  # each is a script of its own
                exec(compile(code, TUTORIAL, "exec"), {"__name__": "__main__"})
            else:
                shown.append(code.strip("\n").splitlines())
    plt.close("all")

    printed = capsys.readouterr().out.splitlines()
    assert [line for lines in shown[:EXACT_OUTPUTS] for line in lines if line not in printed] == []
    assert plt.imread("tutorial-map.png").std() > 0

    cube = idn.read_cube("pines.tif")
    training, validation = (
        idn.read_labels(name, like=cube).notnull().all("endmember")
        for name in ("training.csv", "validation.csv")
    )
    assert (training.sum(), validation.sum(), (training & validation).sum()) == (60, 690, 0)

    areas = pd.read_csv("second/regions.csv")
    assert list(areas.material) == ["crops", "grass", "woods"]
    assert (areas.area_lower < areas.area_upper).all()
    np.testing.assert_allclose(areas.area.sum(), 810 * 0.36, rtol=0.02)
