"""`--part` and `--refine`."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from quick import BRIEF, scene

import pyro_idnet as idn
from pyro_idnet.cli import main
from pyro_idnet.cli.own_parts import own_parts

QUICK = [f"--set={name}={value}" for name, value in BRIEF.items()]
SOURCE = """
import pyro_idnet as idn

class Dimmed(idn.parts.Mixing):
    def __init__(self, by=1.0):
        super().__init__()
        self.by = by

    def forward(self, a, M):
        return self.by * a @ M
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dimming.py").write_text(SOURCE)
    (tmp_path / "broken.py").write_text("1 / 0")
    np.save("cube.npy", scene(side=16).cube.values)
    yield tmp_path
    sys.modules.pop("dimming", None)


def test_a_model_with_a_users_part_is_fitted_and_applied_by_the_command(folder):
    assert (
        main(["unmix", "cube.npy", "-o", "a", "-p3", "--part=dimming.py:Dimmed(0.9)", *QUICK]) == 0
    )
    again = [sys.executable, "-m", "pyro_idnet.cli", "unmix", "cube.npy", "-o", "b"]
    again += ["--model", "a/model.safetensors"]
    refused = subprocess.run(again, capture_output=True, text=True, check=False)
    assert refused.returncode
    assert "--part FILE.py:Dimmed" in refused.stderr
    subprocess.run([*again, "--part", "dimming:Dimmed"], check=True, capture_output=True)
    first, second = (xr.load_dataset(folder / name / "result.nc") for name in "ab")
    assert "Dimmed" in first.notes
    assert np.allclose(first.abundance, second.abundance, atol=1e-5)
    assert np.allclose(first.rmse, second.rmse, atol=1e-5)


def test_refine_writes_the_refined_maps(folder):
    assert main(["unmix", "cube.npy", "-o", "out", "-p3", "--refine", *QUICK]) == 0
    net, cube = idn.IDNet.load("out/model.safetensors"), idn.read_cube("cube.npy")
    written = xr.load_dataset(folder / "out/result.nc").abundance_sd.transpose("y", "x", ...)
    assert np.allclose(written, net.unmix(cube, refine=True).abundance_sd, atol=1e-5)
    assert not np.allclose(written, net.unmix(cube).abundance_sd, atol=1e-4)


def test_shipped_parts_need_no_module():
    parts = own_parts(["HapkeMixing(incidence=45)", "StudentTNoise(3)"])
    assert type(parts["mixing"]) is idn.parts.HapkeMixing
    assert parts["noise"].degrees == 3


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["dimming.py"], "names no class"),
        (["absent.py:Dimmed"], "There is no file"),
        (["broken.py:Dimmed"], "ZeroDivisionError"),
        (["dimming.py:idn"], "has no part idn"),
        (["dimming.py:Dimmed(open('x'))"], "Give plain numbers"),
        (["dimming.py:Dimmed", "LinearMixing"], "two parts for the mixing"),
    ],
)
def test_a_wrong_part_gets_a_message(texts, message):
    with pytest.raises(idn.InputError, match=message):
        own_parts(texts)
