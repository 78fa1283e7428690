import os
from pathlib import Path

import pytest

# Set before NumPy and torch load, and inherited by subprocesses. At the tests' sizes
# more threads only fight each other, and those of parallel test workers.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


@pytest.fixture(scope="session", autouse=True)
def few_checked_pixels():
    """The check of the guide on its usual number of pixels is a third of a brief fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyro_idnet.inference.diagnostics.PARETO_PIXELS", 8)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real files and benchmark scenes that lies beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip(f"needs third-party data in {folder}, which is not part of the repository")
    return folder


@pytest.fixture
def few_label_steps(monkeypatch):
    """No setting shortens learning from labels, which is most of a brief fit with them."""
    monkeypatch.setattr("pyro_idnet.inference.hyperparameters.STEPS", 1)


@pytest.fixture
def seeded():
    import torch

    torch.manual_seed(0)
