import os
import shutil
from pathlib import Path

import pytest

# Set before NumPy and torch load, and inherited by subprocesses. At the tests' sizes
# more threads only fight each other, and those of parallel test workers.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

BROWSERS = {"chromium": ["chromium", "google-chrome"], "firefox": ["firefox", "firefox-esr"]}


@pytest.fixture(scope="session", autouse=True)
def few_checked_pixels():
    """The check of the guide on its usual number of pixels is a third of a brief fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyro_idnet.inference.diagnostics.PARETO_PIXELS", 8)
        yield


@pytest.fixture(scope="session", autouse=True)
def few_newton_steps():
    """A fit of a few steps only shows that the code runs, and so needs no exact mode either."""
    from pyro_idnet.inference import laplace, svi

    train = svi.Trainer.train

    def trained(trainer, *arguments):
        with pytest.MonkeyPatch.context() as patch:
            if trainer.settings.final_steps <= 4:
                patch.setattr(laplace, "STEPS", min(laplace.STEPS, 1))
                patch.setattr(laplace, "MOST_DRAWS", laplace.DRAWS)
            return train(trainer, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(svi.Trainer, "train", trained)
        yield train


@pytest.fixture
def all_newton_steps(few_newton_steps, monkeypatch):
    monkeypatch.setattr("pyro_idnet.inference.svi.Trainer.train", few_newton_steps)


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


@pytest.fixture(scope="module", params=BROWSERS)
def browser(request):
    from playwright.sync_api import sync_playwright

    if not (program := next(filter(None, map(shutil.which, BROWSERS[request.param])), None)):
        pytest.skip(f"needs {request.param} on the PATH")
    channel = "moz-firefox" if request.param == "firefox" else None  # not Playwright's own build
    with sync_playwright() as playwright:
        yield getattr(playwright, request.param).launch(executable_path=program, channel=channel)
