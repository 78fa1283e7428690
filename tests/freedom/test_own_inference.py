"""A user's optimiser, loss and guide, NUTS, maps of latents, and the checks of the workflow."""

from functools import partial

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from modelers import PLAIN, SPECTRA, Flow, Glint, Known, departures, moments, pixels, weights
from pyro.infer import SVI, RenyiELBO, Trace_ELBO
from pyro.infer.autoguide import AutoIAFNormal, AutoNormal
from quick import BRIEF
from scipy.stats import kstest, lognorm

import pyro_idnet as idn
from pyro_idnet.inference import no_u_turn
from pyro_idnet.parts.summaries import moments_of
from pyro_idnet.posterior.whole import Whole

RNG = np.random.default_rng(0)
A, PRIOR = RNG.dirichlet(np.ones(3), 600), RNG.dirichlet(np.ones(3), 100_000)
Y, DRAWS = pixels(A, 0.04, RNG), ("chain", "draw")
EXACT = moments(weights(Y[:60], PRIOR @ SPECTRA, 0.04), PRIOR)
KNOWN = {"prior": idn.parts.DirichletPrior(1.0), "noise": Known(0.04)} | PLAIN


def test_nuts_draws_a_narrow_tilted_gaussian_and_a_skewed_density():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(5, 5)))[0] * [0.02, 0.3, 1, 1, 8]
    precision = np.linalg.inv(root @ root.T)

    def density(x):
        """The last coordinate is the log of a Gamma(2)."""
        normal, log = x[:, :5], x[:, 5:]
        log_p = -(normal @ precision * normal).sum(1) / 2 + (2 * log - np.exp(log))[:, 0]
        return log_p, np.hstack([-normal @ precision, 2 - np.exp(log)])

    points, statistics = no_u_turn.sample(density, rng.normal(size=(4, 6)), 600, 200, rng)
    x = points.reshape(-1, 6)
    white = np.linalg.solve(root, x[:, :5].T)
    assert abs(white.mean(1)).max() < 0.15 and abs(np.cov(white) - np.eye(5)).max() < 0.25
    assert kstest(np.exp(x[:, 5]), "gamma", (2,)).statistic < 0.07
    assert statistics["diverging"].mean() < 0.01 and statistics["n_steps"].mean() < 16
    np.testing.assert_allclose(statistics["lp"].ravel(), density(x)[0])


class OnlyDraws(dist.TorchDistribution):
    support, arg_constraints = dist.constraints.positive, {}

    def rsample(self, sample_shape=()):
        return (0.3 * torch.randn(*sample_shape, 50)).exp()


def test_moments_come_from_draws_that_repeat(seeded):
    flow = dist.TransformedDistribution(
        dist.Normal(torch.zeros(50), 0.3), dist.transforms.ExpTransform()
    )
    state, exact = torch.get_rng_state(), lognorm(0.3)
    for law in flow, OnlyDraws(validate_args=False):
        (mean, variance), again = (moments_of(law, torch.device("cpu")) for _ in range(2))
        assert torch.equal(mean, again[0]) and torch.equal(state, torch.get_rng_state())
        assert mean.mean() == pytest.approx(exact.mean(), 0.02)
        assert variance.mean() == pytest.approx(exact.var(), 0.1)


class Bent(idn.parts.Mixing):
    def setup(self, start):
        self.bend = torch.nn.Parameter(torch.zeros(()))

    def forward(self, a, M):
        return a @ M + self.bend


def test_the_chosen_loss_and_scheduler_take_the_steps_of_the_epochs():
    """The loss has a slope of 1 along `bend`, so each step of SGD moves that by the rate."""
    seen = []

    def loss(model, guide, y):
        with pyro.poutine.trace(param_only=True) as tracer:
            guide(y)
        seen.append(
            (bend := tracer.trace.nodes["idnet.mixing.bend"]["value"].unconstrained()).item()
        )
        return bend + 0 * Trace_ELBO().differentiable_loss(model, guide, y)

    optim = pyro.optim.ExponentialLR(
        {"optimizer": torch.optim.SGD, "optim_args": {"lr": 1e-3}, "gamma": 0.5}
    )
    net = idn.IDNet(
        mixing=Bent(), **KNOWN, **BRIEF | {"epochs": 2, "epoch_steps": 2, "simulated": 0}
    )
    net.fit(Y[:100], library=SPECTRA, optim=optim, loss=loss)
    steps = np.diff([*seen, net.parts.mixing.bend.item()])
    np.testing.assert_allclose(steps, [-1e-3, -1e-3, -5e-4, -5e-4], 1e-3)
    assert not pyro.get_param_store().keys()


def test_what_is_no_optimiser_loss_or_method_is_refused():
    for wrong in {"optim": torch.optim.Adam}, {"loss": Trace_ELBO}, {"loss": "elbo"}:
        with pytest.raises(idn.InputError, match=f"{next(iter(wrong))}= takes one of Pyro's"):
            idn.IDNet(3).fit(Y, **wrong)


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(**KNOWN).fit(Y, library=SPECTRA)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "how",
    [
        {"optim": pyro.optim.ClippedAdam({"lr": 2e-3}), "loss": Trace_ELBO()},
        {"loss": RenyiELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=2)},
    ],
)
def test_a_fit_by_pyros_own_tools_gives_the_exact_posterior(how):
    error, ratio = departures(
        idn.IDNet(**KNOWN).fit(Y, library=SPECTRA, **how).unmix(Y[:60]), *EXACT
    )
    assert error < 0.25 and abs(np.log(ratio)) < 0.15


@pytest.mark.statistical
def test_a_flow_as_the_encoder_feeds_the_maps_and_the_areas():
    net = idn.IDNet(encoder=Flow(), **KNOWN).fit(Y, library=SPECTRA)
    error, ratio = departures(result := net.unmix(Y[:60]), *EXACT)
    assert error < 0.6 and abs(np.log(ratio)) < 0.3
    np.testing.assert_allclose(
        net.area(Y[:60]).area_sd[0], np.linalg.norm(result.abundance_sd[:, 0], axis=0), 0.05
    )


@pytest.mark.statistical
@pytest.mark.parametrize("kind", [AutoNormal, partial(AutoIAFNormal, hidden_dim=[128])])
def test_an_autoguide_mends_a_poor_encoder(kind):
    poor = idn.IDNet(**KNOWN, **BRIEF).fit(Y, library=SPECTRA)
    before = departures(poor.unmix(Y[:60]), *EXACT)
    error, ratio = departures(poor.with_guide(kind).unmix(Y[:60]), *EXACT)
    assert error < min(0.3, before[0]) and abs(np.log(ratio)) < 0.2


@pytest.mark.statistical
def test_a_guide_that_was_trained_by_hand_feeds_the_answers(net, seeded):
    with pyro.get_param_store().scope():
        guide, y = AutoNormal(net.model), torch.tensor(Y[:60])
        loss = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=2)
        guide(y)
        svi = SVI(net.model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.995}), loss)
        for _ in range(600):
            svi.step(y)
        own, drawn = (
            net.with_guide(guide, y),
            torch.stack([guide(y)["a"][:, 0] for _ in range(1000)]),
        )
        sd, mean = (x.numpy() for x in torch.std_mean(drawn.detach(), 0))
        error, ratio = departures(own.unmix(Y[20:40]), mean[20:40], sd[20:40])
        assert error < 0.12 and abs(np.log(ratio)) < 0.05
        np.testing.assert_allclose(own.area(Y[:60]).area[0], EXACT[0].sum(0), atol=0.3)
        with pytest.raises(idn.InputError, match="trained on other pixels"):
            own.unmix(Y[50:70])


@pytest.mark.statistical
def test_the_map_of_a_latent_is_its_posterior():
    rng = np.random.default_rng(1)
    y = (Y + rng.normal(0, 0.05, (600, 1))).astype("f4")
    glint = rng.normal(0, 0.05, (len(PRIOR), 1))
    exact = moments(weights(y[:60], PRIOR @ SPECTRA + glint, 0.04), glint)
    net = idn.IDNet(mixing=Glint(), **KNOWN).fit(y, library=SPECTRA)
    for refine, most in (False, 0.5), (True, 0.25):
        result = net.unmix(y[:60], sites=["glint"], refine=refine)
        error, ratio = departures(result, *exact, "glint")
        assert error < most and abs(np.log(ratio)) < most / 2
    width = (result.glint_upper - result.glint_lower).values / exact[1]
    assert np.median(width) == pytest.approx(3.29, 0.1)


class Hazy(idn.parts.Mixing):
    def forward(self, a, M):
        with idn.scene_wide():
            haze = pyro.sample("haze", dist.Exponential(a.new_full((1,), 200.0)).to_event(1))
        return a @ M + haze


@pytest.mark.statistical
def test_nuts_on_the_whole_model_agrees_with_quadrature():
    y, grid, prior = Y[:30], np.linspace(0, 0.02, 80) + 0.02 / 160, PRIOR[:20_000]
    squares = [((y[:, None] - prior @ SPECTRA - haze) ** 2).sum(-1) for haze in grid]
    log_p = np.log(np.exp(-np.array(squares) / 2 / 0.04**2).mean(-1)).sum(1) - 200 * grid
    mean, sd = moments(np.exp(log_p - log_p.max()) / np.exp(log_p - log_p.max()).sum(), grid)
    net = idn.IDNet(mixing=Hazy(), **KNOWN).fit(y, library=SPECTRA)
    trace = net.posterior(y, 250, method="nuts", warmup=100)
    haze = trace.posterior["haze"]
    assert haze.shape == (4, 250) and az.rhat(haze.values) < 1.05
    assert abs(haze.mean() - mean) < 0.25 * sd and haze.std() == pytest.approx(sd, 0.25)
    assert trace.sample_stats["diverging"].mean() < 0.02 and min(az.bfmi(trace)) > 0.3
    np.testing.assert_allclose(trace.log_prior["haze"], np.log(200) - 200 * haze, 1e-4, 1e-4)


@pytest.mark.statistical
def test_ranks_are_even_for_a_right_posterior_and_not_for_a_narrow_one(net, monkeypatch):
    def tails(**how):
        ranks = net.sbc(10, 100, 19, **how).abundance
        return float(ranks.isin([0, 19]).mean())

    assert tails() == pytest.approx(0.1, abs=0.03)
    assert 0.07 < tails(refine=True) < 0.2  # whose draws repeat some 20 effective ones
    honest = type(net.parts.encoder).moments

    def narrow(*args):
        mean, variance, share = honest(*args)
        return mean, variance / 4, share

    monkeypatch.setattr(type(net.parts.encoder), "moments", narrow)
    assert tails() > 0.25


@pytest.mark.statistical
def test_ranks_of_a_scene_wide_latent_come_from_fits_to_draws_of_its_prior():
    class Offset(idn.parts.Mixing):
        def forward(self, a, M):
            with idn.scene_wide():
                return a @ M + pyro.sample("haze", dist.Normal(a.new_zeros(1), 0.02).to_event(1))

    short = {"warmup_steps": 30, "epochs": 1, "epoch_steps": 10, "final_steps": 20}
    net = idn.IDNet(mixing=Offset(), **KNOWN, **short).fit(Y[:100], library=SPECTRA)
    ranks = net.sbc(16, 100, refit=True)
    # The prior is 20 times as wide as a posterior, so draws from one fit would all rank at an end.
    assert kstest((ranks["haze"].values + 0.5) / 100, "uniform").pvalue > 1e-4
    assert [axes.get_title() for axes in idn.plots.ranks(ranks).axes] == ["abundance", "haze"]


@pytest.mark.statistical
def test_loo_pit_is_even_under_the_true_prior_and_not_under_another(net):
    def distance(y):
        trace = net.posterior(y, 300, statistic=lambda y: y[..., 0] - y[..., -1])
        weights = np.full((len(y), 300), -np.log(300))  # this model has no scene-wide site
        return kstest(az.loo_pit(trace, y="y", log_weights=weights), "uniform").statistic

    assert distance(Y[:300]) < 0.13 < 0.2 < distance(Y[A[:, 0] > 0.3])


def test_the_chains_coordinates_have_the_jacobian_that_they_state(seeded):
    """With a library's gap, light and their sizes all free, against automatic differentiation."""
    y = Y[:100] * np.random.default_rng(0).lognormal(0, 0.1, (100, 1)).astype("f4")
    parts = idn.IDNet(device="cpu", nonlinear=False, **BRIEF).fit(y, library=SPECTRA * 1.05).parts
    whole = Whole(parts, torch.tensor(y[:1]))
    assert {"library_gap", "light_sd"} <= {site.site for site in whole.scene.sites}

    def latents(x):
        found = whole.latents(x[None])[0]
        found["a"] = found["a"][..., 1:]
        return torch.cat([value.flatten() for value in found.values() if value.dim() > 3])

    points = torch.randn(3, sum(whole.sizes))
    stated = whole.latents(points)[1]
    exact = [torch.autograd.functional.jacobian(latents, x).double().slogdet()[1] for x in points]
    assert (stated - torch.stack(exact)).std() < 0.01 * stated.std()
