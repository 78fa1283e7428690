"""Each shipped part on data simulated from its own formula, and parts of a user's own."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from quick import SHORT, brief_fit, error, pixels_of, scene

import pyro_idnet as idn
from pyro_idnet import parts
from pyro_idnet.parts.mixing import mix

SPECTRA = scene(bands=40).spectra.values
LONGER = SHORT | {"epochs": 3, "epoch_steps": 50, "final_steps": 100}


def mixed(mixing=lambda a: a @ SPECTRA, alpha=(0.5, 0.5, 0.5), noise=None):
    rng = np.random.default_rng(0)
    a = alpha if isinstance(alpha, np.ndarray) else rng.dirichlet(alpha, 1200)
    return a, mixing(a) + 0.004 * (rng.standard_normal((len(a), 40)) if noise is None else noise)


def fit_error(a, y, library=None, **options):
    net = idn.IDNet(3, **LONGER | options).fit(y, library=library)
    return net, error(a, net.unmix(y).abundance[:, 0])


def bilinear(a):
    pairs = (0, 1), (0, 2), (1, 2)
    return a @ SPECTRA + 0.8 * sum(
        a[:, [j]] * a[:, [k]] * SPECTRA[j] * SPECTRA[k] for j, k in pairs
    )


def post_nonlinear(a):
    return a @ SPECTRA + 0.8 * (a @ SPECTRA) ** 2


def hapke(a):
    gamma = np.sqrt(1 - a @ (0.3 + SPECTRA).clip(max=0.98))
    return (1 - gamma**2) / (1 + 2 * gamma * np.cos(np.radians(30))) / (1 + 2 * gamma)


@pytest.mark.statistical
def test_bilinear_mixing_finds_its_gain_and_the_comparison_knows_when_it_helps():
    for mixing, winner in (bilinear, "bilinear"), (lambda a: a @ SPECTRA, "linear"):
        a, y = mixed(mixing)
        curved, miss = fit_error(a[:1000], y[:1000], mixing=parts.BilinearMixing(), **SHORT)
        straight, _ = fit_error(a[:1000], y[:1000], mixing=parts.LinearMixing(), **SHORT)
        gain = curved.parts.mixing.gain.item()
        assert miss < 0.03 and gain == pytest.approx(0.8 * (winner == "bilinear"), abs=0.1)
        table = idn.compare({"bilinear": curved, "linear": straight}, y[1000:], draws=64)
        assert table.index[0] == winner and table.preferred.tolist() == [True, False]


@pytest.mark.parametrize(
    ("mixing", "part"),
    [
        (post_nonlinear, parts.PostNonlinearMixing()),
        (hapke, parts.HapkeMixing()),
        (bilinear, parts.NeuralMixing()),
    ],
)
@pytest.mark.statistical
def test_nonlinear_mixing_beats_linear_on_its_own_data(mixing, part):
    a, y = mixed(mixing)
    options = {"library": mixing(np.eye(3)), "illumination": False}
    net, _ = fit_error(a, y, mixing=part, **options)
    with torch.no_grad():
        found = net.parts.mixing(torch.tensor(a).float()[:, None], net.parts.spectra({}))[:, 0]
    linear_miss = np.linalg.norm(a @ options["library"] - mixing(a))
    assert np.linalg.norm(found.numpy() - mixing(a)) < 0.6 * linear_miss


@pytest.mark.parametrize("batch", [(), (1,), (5,), (1, 5), (4, 1), (1, 1), (4, 5), (2, 1, 1, 5)])
def test_mix_is_the_product_whatever_the_spectra_are_shared_by(batch):
    a, M = torch.rand(4, 5, 1, 3), torch.rand(*batch, 3, 7)
    torch.testing.assert_close(mix(a, M), a @ M)


@pytest.mark.statistical
def test_a_dirichlet_prior_learns_its_concentration():
    alpha = np.array([0.25, 0.5, 0.8])
    net, _ = fit_error(*mixed(alpha=tuple(alpha)), library=SPECTRA)
    assert np.allclose(net.parts.prior().concentration.detach(), alpha, rtol=0.25)


@pytest.mark.statistical
def test_a_logistic_normal_prior_learns_which_materials_go_together():
    ratios = np.random.default_rng(1).multivariate_normal([0, 0], [[4, 3.6], [3.6, 4]], 1200)
    a = np.exp(np.c_[ratios, np.zeros(1200)])
    a, y = mixed(alpha=a / a.sum(1, keepdims=True))
    net, miss = fit_error(a, y, SPECTRA, prior=parts.LogisticNormalPrior())
    draws = net.simulate(4000).abundance.values
    assert miss < 0.03 and np.corrcoef(np.log(draws[:, :2] / draws[:, 2:]).T)[0, 1] > 0.7


@pytest.mark.statistical
def test_gaussian_noise_learns_each_bands_sd():
    sd = np.linspace(0.5, 5, 40)
    net, _ = fit_error(*mixed(noise=sd * np.random.default_rng(1).standard_normal((1200, 40))))
    assert np.allclose(net.parts.noise.sd().detach(), 0.004 * sd, rtol=0.15)


@pytest.mark.statistical
def test_student_noise_predicts_heavy_tails_better():
    a, y = mixed(noise=np.random.default_rng(1).standard_t(3, (1200, 40)))
    noises = {"normal": parts.GaussianNoise(), "student": parts.StudentTNoise(3)}
    nets = {name: fit_error(a[:1000], y[:1000], noise=part)[0] for name, part in noises.items()}
    assert idn.compare(nets, y[1000:], draws=64).index[0] == "student"
    assert nets["student"].parts.noise.sd().mean().item() == pytest.approx(0.004, rel=0.15)


class Lopsided(parts.Prior):
    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self):
        return dist.Dirichlet(torch.tensor([self.weight, 1.0, 1.0]))


class Hazy(parts.Mixing):
    def forward(self, a, M):
        with idn.scene_wide():
            haze = pyro.sample("haze", dist.Normal(torch.zeros(1), 0.05).to_event(1))
        return a @ M + haze


class Tilted(parts.Mixing):
    def forward(self, a, M):
        tilt = pyro.sample("tilt", dist.Normal(torch.zeros(1), 0.05).to_event(1))
        return a @ M + tilt * torch.linspace(-1, 1, M.shape[-1])


@pytest.mark.statistical
def test_a_changed_prior_changes_the_posterior_and_survives_saving(tmp_path):
    _, y = mixed(noise=40 * np.random.default_rng(1).standard_normal((1200, 40)))
    flat, lopsided = (
        idn.IDNet(prior=Lopsided(w), **SHORT).fit(y, library=SPECTRA) for w in (1.0, 20.0)
    )
    shares = [net.unmix(y).abundance[..., 0].mean() for net in (flat, lopsided)]
    assert shares[1] > shares[0] + 0.1
    assert lopsided.simulate(500).abundance[:, 0].mean() == pytest.approx(20 / 22, abs=0.02)
    lopsided.save(tmp_path / "model")
    loaded = idn.IDNet.load(tmp_path / "model")
    assert loaded.parts.prior.weight == 20 and loaded.unmix(y).identical(lopsided.unmix(y))


@pytest.mark.statistical
def test_a_scene_wide_latent_is_inferred():
    a, y = mixed()
    net, _ = fit_error(a, y + 0.03, SPECTRA, mixing=Hazy(), illumination=False)
    haze = net.posterior(y[:2], 100).posterior["haze"]
    assert haze.dims == ("chain", "draw") and haze.mean() == pytest.approx(0.03, abs=0.006)


@pytest.mark.statistical
def test_a_pixels_latent_is_inferred():
    a, y = mixed()
    tilt = 0.05 * np.random.default_rng(1).standard_normal(1200)
    y = y + tilt[:, None] * np.linspace(-1, 1, 40)
    net, _ = fit_error(a, y, SPECTRA, mixing=Tilted(), illumination=False)
    found = net.posterior(y[:200], 20).posterior["tilt"].mean(("chain", "draw"))
    assert np.corrcoef(found, tilt[:200])[0, 1] > 0.9
    assert net.compare_with_nuts(y[:2], 3, warmup=2).nuts.shape == (3, 2, 3)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: pyro.sample("b", dist.Normal(0.0, 1.0)), "to_event"),
        (lambda: pyro.sample("b", dist.Bernoulli(torch.ones(1) / 2).to_event(1)), "continuous"),
        (lambda: pyro.param("b", torch.zeros(1)), "nn.Parameter"),
    ],
)
def test_a_part_that_cannot_work_says_what_to_change(extra, message):
    class Faulty(parts.Mixing):
        def forward(self, a, M):
            return a @ M + extra()

    with pytest.raises(idn.InputError, match=message):
        brief_fit(scene().cube, mixing=Faulty())


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"mixing": Hazy()}])
def test_pyros_own_tools_take_the_model_and_guide(options):
    cube = scene("canopy").cube
    net, y = brief_fit(cube, **options), pixels_of(cube, 5)
    before = net.unmix(cube)
    elbo = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=2)
    assert np.isfinite(SVI(net.model, net.guide, pyro.optim.Adam({}), elbo).step(y))
    after = net.unmix(cube)
    assert not after.abundance.equals(before.abundance) and not pyro.get_param_store().keys()
    # Spectra that vary are held, also against Pyro's own loop.
    assert options.get("preset") or np.allclose(after.spectra, before.spectra, atol=1e-6)
    draws = Predictive(net.model, guide=net.guide, num_samples=4, parallel=True)(y)
    assert draws["a"].shape == (4, 5, 1, 3)
    chain = MCMC(NUTS(net.model, max_tree_depth=2), 2, 1, disable_progbar=True)
    chain.run(y)
    assert chain.get_samples()["a"].isfinite().all()
    pytest.importorskip("graphviz")
    assert "endmembers" in pyro.render_model(net.model, (y,), render_params=True).source
