"""A part's parameters and scene-wide latents reach their posterior, or the fit says so."""

import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from quick import BRIEF, pixels_of, scene
from torch import nn

import pyro_idnet as idn

SPECTRA = scene(bands=20).spectra.values
PLAIN = {"illumination": False, "library_gap": False, "shared_error": False}
QUICK = {"warmup_steps": 30, "epochs": 2, "final_steps": 20, "sample_size": 600}


def abundances(alpha, size=600):
    return np.random.default_rng(0).dirichlet(alpha, size)


def noisy(clean, sd=0.005):
    return clean + np.random.default_rng(1).normal(0, sd, clean.shape)


class Leaning(idn.parts.Prior):
    """Least squares can't start its parameter, which only SVI can move."""

    def __init__(self):
        super().__init__()
        self.alpha = nn.Parameter(torch.ones(1))

    def forward(self):
        return dist.Dirichlet(torch.cat([self.alpha, torch.ones(2)]))


@pytest.mark.statistical
def test_a_far_parameter_is_followed_until_it_settles():
    a = abundances([5, 1, 1])
    net = idn.IDNet(prior=Leaning(), **PLAIN, **QUICK).fit(noisy(a @ SPECTRA), library=SPECTRA)
    assert abs(net.parts.prior.alpha.item() - 5) < 0.7
    assert net.unmix(a[:2] @ SPECTRA).converged == 1


def test_a_fit_that_is_cut_short_says_so():
    y = noisy(abundances([5, 1, 1]) @ SPECTRA)
    net = idn.IDNet(prior=Leaning(), extra_epochs=1, **PLAIN, **QUICK).fit(y, library=SPECTRA)
    assert any("not converged: prior.alpha" in note for note in net.notes)
    assert "CAUTION: The fit has not converged" in "\n".join(idn.verdict(net.unmix(y[:5])))


class Veils(idn.parts.Mixing):
    """Two veils of nearly one shape, so that the pixels tell their sum and not their difference."""

    def setup(self, start):
        wave = torch.linspace(0, 12, 20).sin()
        self.register_buffer("shapes", torch.stack([wave, wave + 0.2 * wave.roll(2)]))

    def forward(self, a, M):
        with idn.scene_wide():
            veils = pyro.sample("veils", dist.Normal(a.new_zeros(2), 0.02).to_event(1))
        return a @ M + veils @ self.shapes


@pytest.mark.statistical
def test_scene_wide_latents_have_the_posterior_of_linear_regression():
    wave = np.sin(np.linspace(0, 12, 20))
    shapes = np.stack([wave, wave + 0.2 * np.roll(wave, 2)])
    y = noisy(abundances([8, 8, 8]) @ SPECTRA + [0.02, -0.01] @ shapes)
    options = PLAIN | QUICK | {"prior": idn.parts.DirichletPrior(1.0), "warmup_steps": 100}
    net = idn.IDNet(mixing=Veils(), **options).fit(y, library=SPECTRA)
    draws = net.posterior(y[:1], 2000, sites=["veils"]).posterior["veils"].values[0]

    # Far from the simplex's faces, integrating a out projects its directions away.
    spectra = net.unmix(y[:1]).spectra.values
    free = (spectra[1:] - spectra[0]).T
    seen = shapes @ (np.eye(20) - free @ np.linalg.pinv(free)) / 0.005**2
    covariance = np.linalg.inv(len(y) * seen @ shapes.T + np.eye(2) / 0.02**2)
    mean, sd = covariance @ seen @ (y - spectra[0]).sum(0), np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - mean) / sd).max() < 2
    assert np.allclose(draws.std(0), sd, rtol=0.4)
    assert abs(np.corrcoef(draws.T)[0, 1] - covariance[0, 1] / sd.prod()) < 0.03


def test_pyros_optimizers_checkpoint_the_parameters():
    cube = scene().cube
    net, y = idn.IDNet(3, prior=Leaning(), **BRIEF).fit(cube), pixels_of(cube, 16)

    def step(net, optimizer):
        pyro.set_rng_seed(0)
        SVI(net.model, net.guide, optimizer, Trace_ELBO(max_plate_nesting=2)).step(y)
        return net.parts.prior.alpha.item()

    with pyro.get_param_store().scope():
        optimizer, resumed, fresh = (pyro.optim.Adam({"lr": 0.01}) for _ in range(3))
        step(net, optimizer)
        resumed.set_state(copy.deepcopy(optimizer.get_state()))
        y = pixels_of(cube)[-16:]
        again, anew = step(copy.deepcopy(net), resumed), step(copy.deepcopy(net), fresh)
        assert step(net, optimizer) == again != anew
