"""What the scene shares, as sites of `net.model` that Pyro's own tools can use."""

from copy import deepcopy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import (
    SVI,
    RenyiELBO,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceMeanField_ELBO,
)
from quick import BRIEF, SHORT, brief_fit, error, pixels_of, scene

import pyro_idnet as idn

pytestmark = pytest.mark.usefixtures("seeded")
TRUTH = scene()
Y = pixels_of(TRUTH.cube)


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(3, mixing=idn.parts.BilinearMixing(), **SHORT).fit(TRUTH.cube)


def test_each_is_a_latent_that_the_pixels_depend_on(net):
    names = {"spectra", "concentration", "noise_sd", "mixing_strength"}
    assert set(net.parts.sites) == names
    assert names <= set(pyro.infer.inspect.get_model_relations(net.model, (Y[:4],))["sample_dist"])
    drawn = poutine.trace(net.guide).get_trace(Y[:4]).nodes
    values = {name: drawn[name]["value"].detach().requires_grad_() for name in (*names, "a")}
    sites = poutine.trace(poutine.condition(net.model, values)).get_trace(Y[:4]).nodes
    of_pixels = sum(sites[n]["fn"].log_prob(sites[n]["value"]).sum() for n in ("a", "y"))
    assert all(slope.any() for slope in torch.autograd.grad(of_pixels, list(values.values())))


def test_their_draws_have_named_axes_and_surround_the_parts_own_values(net):
    names = ["concentration", "noise_sd", "mixing_strength"]
    draws = net.posterior(Y[:1].numpy(), 400, sites=names).posterior.isel(chain=0)
    assert [draws[name].dims[1:] for name in names] == [("endmember",), ("band",), ()]
    modes = net.parts.prior().concentration, net.parts.noise.sd(), net.parts.mixing.gain
    for name, mode in zip(names, modes, strict=True):
        gap = draws[name].median("draw") - mode.detach().numpy()
        assert (abs(gap) < 0.3 * draws[name].std("draw")).all()


def test_the_elbos_of_batches_add_up_to_that_of_the_whole(net):
    drawn = poutine.trace(net.guide).get_trace(Y).nodes

    def elbo(rows):
        values = {"scene_joint": drawn["scene_joint"]["value"], "a": drawn["a"]["value"][rows]}
        q = poutine.trace(poutine.condition(net.guide, values)).get_trace(Y[rows])
        p = poutine.trace(poutine.replay(poutine.condition(net.model, values), q)).get_trace(
            Y[rows]
        )
        return (p.log_prob_sum() - q.log_prob_sum()).item()

    rows = torch.arange(len(Y))
    assert sum(map(elbo, rows.split(100))) == pytest.approx(elbo(rows), abs=0.5)


def test_the_rest_of_the_scene_holds_the_sites_when_the_model_is_given_one_pixel(net):
    def log_joint(factor):
        values = {name: site() for name, site in net.parts.sites.items()}
        values |= {"a": torch.ones(1, 1, 3) / 3, "concentration": factor * values["concentration"]}
        return poutine.trace(poutine.condition(net.model, values)).get_trace(Y[:1]).log_prob_sum()

    assert log_joint(1.0) > max(log_joint(0.6), log_joint(1.5)) + 10


def test_without_a_guide_the_sites_take_draws_of_their_posterior(net):
    with pyro.plate("particles", 400, dim=-3):
        alone, guided = (poutine.trace(f).get_trace(Y[:2]).nodes for f in (net.model, net.guide))
    ratio = alone["spectra"]["value"].std(0) / guided["spectra"]["value"].std(0)
    assert ratio.median().item() == pytest.approx(1, abs=0.2)
    assert not alone["spectra"]["is_observed"]


@pytest.mark.filterwarnings("ignore:.*(enumerat|mean.field)")
@pytest.mark.parametrize("elbo", [TraceEnum_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO])
def test_pyros_elbos_agree(net, elbo):
    options = {"num_particles": 64, "vectorize_particles": True, "max_plate_nesting": 2}
    found, wanted = (E(**options).loss(net.model, net.guide, Y[:16]) for E in (elbo, Trace_ELBO))
    assert found == pytest.approx(wanted, abs=10)


@pytest.mark.parametrize("elbo", [Trace_ELBO, RenyiELBO])
def test_pyros_own_loop_does_a_fit_no_harm(net, elbo):
    net, before = deepcopy(net), error(TRUTH.abundance, net.unmix(TRUTH.cube).abundance)
    loss = elbo(num_particles=4, vectorize_particles=True, max_plate_nesting=2)
    with pyro.get_param_store().scope():
        svi = SVI(net.model, net.guide, pyro.optim.Adam({"lr": 1e-3}), loss)
        for _ in range(30):
            svi.step(Y[torch.randperm(len(Y))[:64]])
    assert error(TRUTH.abundance, net.unmix(TRUTH.cube).abundance) < 1.25 * before


class Sure(idn.parts.DirichletPrior):
    def setup(self, start):
        super().setup(start)
        prior = dist.LogNormal(torch.full((3,), 2.0).log(), 1e-3).to_event(1)
        self.concentration = idn.parts.Unknown("concentration", prior, start.concentration)


@pytest.mark.usefixtures("all_newton_steps")
def test_another_prior_on_a_shipped_site_is_followed_and_saved(tmp_path):
    fitted = idn.IDNet(prior=Sure(), **BRIEF | {"epoch_steps": 20}).fit(
        TRUTH.cube, library=TRUTH.spectra.values
    )
    fitted.save(tmp_path / "model")
    trace = idn.IDNet.load(tmp_path / "model").posterior(Y[:1].numpy(), 50, sites="concentration")
    assert np.allclose(trace.posterior["concentration"], 2, rtol=0.02)


class Quiet(idn.parts.GaussianNoise):
    def setup(self, start):
        super().setup(start)
        sd = torch.full_like(start.noise, 0.123)
        self.level = idn.parts.Unknown("noise_sd", dist.LogNormal(sd.log(), 1e-3).to_event(1), sd)


def test_a_noise_site_of_ones_own_is_the_noises_sd():
    noise = brief_fit(TRUTH.cube, noise=Quiet()).parts.noise
    assert torch.allclose(noise.sd(), torch.tensor(0.123), rtol=0.1)


class Namesake(idn.parts.Mixing):
    def forward(self, a, M):
        with idn.scene_wide():
            return (
                a @ M * pyro.sample("concentration", dist.Normal(a.new_ones(1), 0.01).to_event(1))
            )


def test_a_users_latent_keeps_a_name_that_a_shipped_site_has():
    draws = brief_fit(TRUTH.cube, mixing=Namesake()).posterior(Y[:1].numpy(), 5).posterior
    assert draws["concentration"].shape == (1, 5)
