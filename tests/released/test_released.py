"""What earlier versions saved, and the names that they made public, still work."""

from pathlib import Path

import numpy as np
import pytest

import pyro_idnet as idn

RELEASED = Path(__file__).parent


@pytest.mark.parametrize(
    "model", sorted(RELEASED.glob("*.safetensors")), ids=lambda path: path.stem
)
def test_a_model_of_each_released_format_gives_its_recorded_result(model):
    recorded = np.load(model.with_suffix(".npz"))
    result = idn.IDNet.load(model).unmix(recorded["cube"], full=True)
    for name in set(recorded) - {"cube"}:
        assert np.allclose(result[name], recorded[name], atol=1e-4), name
