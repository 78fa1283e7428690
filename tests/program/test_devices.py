"""Every tensor follows the module's device."""

import numpy as np
import pyro
import pytest
import torch
from quick import BRIEF, library_of, pixels_of, scene

import pyro_idnet as idn
from pyro_idnet import parts as P
from pyro_idnet.inference.elbo import TermELBO
from pyro_idnet.inference.moments import summarise
from pyro_idnet.program.objective import Batch, Objective
from pyro_idnet.program.simulation import simulate
from pyro_idnet.program.tuples import BundleTuples

CASES = {
    "paper": ("linear", {"preset": "paper"}),
    "bilinear": ("bilinear", {}),
    "canopy": ("canopy", {"mixing": P.BilinearMixing()}),
    "swapped": ("linear", {"mixing": P.HapkeMixing(), "prior": P.LogisticNormalPrior()}),
    "library": ("canopy", {"library": True}),
}


def fitted(case, device):
    kind, options = CASES[case]
    truth, options, library = scene(kind), dict(options), None
    if options.pop("library", False):
        members = truth.pixel_spectra.values[0, :4].transpose(1, 0, 2)
        library = library_of(**dict(zip("abc", members, strict=True)))
    net = idn.IDNet(3, device=device, **BRIEF, **options)
    return net.fit(truth.cube, library=library), truth.cube


@pytest.fixture(scope="module")
def meta_kernels():
    """Shapes only, for the one operation that the meta device lacks."""
    library = torch.library.Library("aten", "IMPL", "Meta")
    library.impl("_standard_gamma_grad", lambda shape, draw: torch.empty_like(draw))
    yield
    library._destroy()


@pytest.mark.parametrize("case", CASES)
def test_a_whole_step_runs_on_the_meta_device(case, meta_kernels):
    """There, any tensor that was left on the CPU raises an error."""
    net, cube = fitted(case, "cpu")
    y = pixels_of(cube, 6)
    parts, meta = net.parts.to("meta"), torch.device("meta")
    tuples = BundleTuples([y.numpy()] * 3, 30, meta).draw(4) if case != "library" else None
    objective = Objective(parts, net.settings)
    with pyro.validation_enabled(False):
        drawn = simulate(parts, 2, 5)
        batch = Batch(y.to(meta), tuples, drawn, drawn)
        loss = TermELBO(True, 100).differentiable_loss(objective.model, objective.guide, batch)
        loss.backward()
        assert summarise(parts, batch.y).reconstruction.is_meta
    learned = [parameter for parameter in parts.parameters() if parameter.requires_grad]
    assert loss.is_meta and all(parameter.grad.is_meta for parameter in learned)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("case", CASES)
def test_cuda_fits_and_agrees_with_the_cpu(case, tmp_path):
    net, cube = fitted(case, "cuda")
    net.save(tmp_path / "model")
    on_cpu = idn.IDNet.load(tmp_path / "model", device="cpu").unmix(cube)
    assert np.allclose(net.unmix(cube).abundance, on_cpu.abundance, atol=1e-3)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_an_absent_gpu_is_named():
    with pytest.raises(idn.InputError, match="no such CUDA GPU"):
        idn.IDNet(device="cuda")
