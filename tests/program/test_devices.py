"""Every tensor follows the device: whole fits and every answer on one that is emulated."""

import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from emulated_gpu import emulated_gpu
from made_up import faulty_map
from quick import BRIEF, library_of, pixels_of, scene

import gpu as gpu_check
import pyro_idnet as idn
from pyro_idnet import parts as P
from pyro_idnet.data.inputs import as_cube
from pyro_idnet.inference import svi
from pyro_idnet.output import write_results


class Bounded(P.Mixing):
    """Its latents' transforms hold tensors."""

    def setup(self, start):
        self.register_buffer("most", torch.full((1,), 0.01))

    def forward(self, a, M):
        with idn.scene_wide():
            haze = pyro.sample("haze", dist.Uniform(-self.most, self.most).to_event(1))
        return a @ M + haze + pyro.sample("glint", dist.Uniform(0, self.most).to_event(1))


PLAIN, VARYING = scene(side=16), scene("canopy", side=16)
MEMBERS = VARYING.pixel_spectra.values[0, :4].transpose(1, 0, 2)
LIBRARY = library_of(**dict(zip("abc", MEMBERS, strict=True)))
LABELS = VARYING.abundance.assign_coords(endmember=list("abc")).where(VARYING.abundance.y < 2)
_, FAULTY, PEAKS = faulty_map()
SMALL = {"batch_size": 16, "simulated": 32, "sample_size": 96}
CASES = {
    "bilinear": (scene("bilinear", side=16), {}, {}),
    "canopy": (VARYING, {}, {}),
    "paper": (PLAIN, {"preset": "paper"}, {}),
    "swapped": (
        PLAIN,
        {"mixing": P.HapkeMixing(), "prior": P.LogisticNormalPrior(), "noise": P.StudentTNoise()},
        {},
    ),
    "own latents": (PLAIN, {"mixing": Bounded()}, {}),
    "library": (VARYING, {}, {"library": LIBRARY}),
    "faults": (
        SimpleNamespace(cube=as_cube(FAULTY.reshape(20, 20, -1))),
        {"prior": P.CooccurrencePrior()},
        {"library": PEAKS},
    ),
    "labels": (
        VARYING,
        {"label_feedback": True, "label_folds": 2},
        {"library": LIBRARY, "labels": LABELS},
    ),
}


def fit(case, device):
    truth, options, known = CASES[case]
    return idn.IDNet(3, device=device, **BRIEF, **SMALL, **options).fit(truth.cube, **known)


def test_the_emulation_refuses_what_cuda_does_and_counts_host_reads():
    with emulated_gpu() as gpu:
        here, there = torch.ones(3), torch.ones(3, device="cuda")
        assert (there * 2)[1:].is_cuda and here.to(there).is_cuda and not here.is_cuda
        for wrong in partial(torch.add, here, there), there.numpy, partial(pickle.dumps, there):
            with pytest.raises((RuntimeError, TypeError), match="GPU"):
                wrong()
        assert not gpu.host_reads
        assert float(there.sum()) == len(there[there > 0]) == there.cpu().numpy().sum()
        assert len(gpu.host_reads) == 3


@pytest.mark.parametrize("case", CASES)
def test_a_fit_and_its_answers_stay_on_the_device_and_no_step_waits_for_it(
    case, tmp_path, monkeypatch, few_label_steps
):
    cube, waits, step = CASES[case][0].cube, [], svi.Trainer._step

    def watched(*args):
        before = len(gpu.host_reads)
        terms = step(*args)
        waits.append(gpu.host_reads[before:])
        return terms

    monkeypatch.setattr(svi.Trainer, "_step", watched)
    few, regions = cube[:2, :3], np.indices(cube.shape[:2])[0] // 8
    with emulated_gpu() as gpu:
        net = fit(case, "auto")
        assert all(x.is_cuda for x in (*net.parts.parameters(), *net.parts.buffers()))
        result = net.unmix(cube, full=True)
        for spatial in False, True:
            net.area(cube, regions, spatial=spatial)
            net.change(cube, cube, regions, spatial=spatial)
            net.change(cube, cube, spatial=spatial)
            net.posterior(few, 4, spatial=spatial)
        net.posterior(few, 4, sites=["spectra"])
        net.unmix(few[:1, :1], refine=True)
        net.log_evidence(few, 4)
        net.simulate(3)
        if net.n_endmembers > 2:
            net.regroup({"both": result.endmember.values[:2]}).area(few)
        net.validate(cube, result.abundance.where(result.y < 2))
        idn.compare({"one": net, "other": net}, few, 4)
        net.model(pixels_of(few))
        net.guide(pixels_of(few).numpy())
        net.unmix(torch.tensor(few.values, device="cuda"))
        lazy = net.unmix(cube.chunk(y=8), spatial=True)
        write_results(tmp_path, lazy, cube, net)
        assert idn.IDNet.load(tmp_path / "model.safetensors").unmix(cube).equals(net.unmix(cube))
        for_a_worker = pickle.dumps(net.unmix(cube.chunk(y=8)).abundance)

    xr.testing.assert_allclose(pickle.loads(for_a_worker).compute(), result.abundance, atol=1e-5)
    assert len(waits) >= 4 and sorted({place for reads in waits for place in reads}) == []


def test_nuts_and_the_prior_predictive_take_the_device():
    with emulated_gpu():
        net = fit("bilinear", "cuda")
        assert net.compare_with_nuts(PLAIN.cube[:1, :1], 2, warmup=2).nuts.notnull().all()
        assert net.prior_predictive(PLAIN.cube, 2).prior["abundance"].notnull().all()


def test_the_gpu_check_passes_on_a_faithful_device_and_fails_on_another(monkeypatch, capsys):
    def skewed(self, *args, **kwargs):
        result = unmix(self, *args, **kwargs)
        return result.assign(
            abundance_upper=result.abundance_upper + 0.01 * (self.device.index == 0)
        )

    unmix = idn.IDNet.unmix
    with emulated_gpu():
        assert gpu_check.compare("linear", 16, **BRIEF)
        monkeypatch.setattr(idn.IDNet, "unmix", skewed)
        assert not gpu_check.compare("linear", 16, **BRIEF)
    assert "MISMATCH" in capsys.readouterr().out


def test_a_gpu_takes_larger_batches_unless_they_are_given():
    on_cpu = idn.IDNet(device="cpu").settings
    with emulated_gpu():
        assert idn.IDNet().settings.batch_size == 4 * on_cpu.batch_size
        assert idn.IDNet(batch_size=10).settings.batch_size == 10
        assert idn.IDNet(preset="paper").settings.batch_size == 16


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("case", CASES)
def test_cuda_fits_and_agrees_with_the_cpu(case, tmp_path):
    net, cube = fit(case, "cuda"), CASES[case][0].cube
    net.save(tmp_path / "model")
    on_cpu = idn.IDNet.load(tmp_path / "model", device="cpu").unmix(cube)
    assert np.allclose(net.unmix(cube).abundance, on_cpu.abundance, atol=1e-3)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_an_absent_gpu_is_named():
    with pytest.raises(idn.InputError, match="no such CUDA GPU"):
        idn.IDNet(device="cuda")
