"""A fit is saved whole, and a file that is not one is named."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
import xarray as xr
from quick import brief_fit, scene

import pyro_idnet as idn


@pytest.fixture(scope="module", params=["default", "paper"])
def saved(request, tmp_path_factory):
    """A fit, its cube and its file."""
    cube, path = scene("canopy").cube, tmp_path_factory.mktemp("saved") / "model"
    net = brief_fit(cube, preset=request.param)
    net.save(path)
    return net, cube, path


def test_a_saved_model_gives_the_same_result_in_a_new_process(saved, tmp_path):
    net, cube, path = saved
    shutil.copy(path, tmp_path)
    np.save(tmp_path / "cube", cube)
    code = "np.save('a', idn.IDNet.load('model', 'cpu').unmix(np.load('cube.npy')).abundance_upper)"
    command = [sys.executable, "-c", f"import numpy as np, pyro_idnet as idn; {code}"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "a.npy"), net.unmix(cube).abundance_upper)
    xr.testing.assert_identical(
        idn.IDNet.load(tmp_path / "model", "cpu").unmix(cube), net.unmix(cube)
    )


def test_damaged_foreign_and_newer_models_are_named(saved, tmp_path):
    path = tmp_path / "model"
    path.write_bytes(saved[2].read_bytes()[:-100])
    with pytest.raises(idn.InputError, match="not a whole"):
        idn.IDNet.load(path)
    for metadata, message in (None, "not a whole"), ({"format_version": 99}, "Upgrade"):
        header = metadata and {"pyro_idnet": json.dumps(metadata)}
        safetensors.torch.save_file({"weight": torch.ones(1)}, path, header)
        with pytest.raises(idn.InputError, match=message):
            idn.IDNet.load(path)
