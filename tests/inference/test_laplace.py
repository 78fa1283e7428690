"""The joint posterior of the scene-wide sites, against posteriors that are known exactly."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from quick import BRIEF, SHORT, brief_fit, error, pixels_of, scene
from scipy import optimize, special

import pyro_idnet as idn
from pyro_idnet.inference import curvature, laplace

SPECTRA = scene(bands=20).spectra.values
PLAIN = {"illumination": False, "library_gap": False, "nonlinear": False}
QUICK = {"warmup_steps": 60, "epochs": 1, "epoch_steps": 20, "final_steps": 4}
RNG = np.random.default_rng(0)
TRUE = RNG.dirichlet([3, 2, 2.5], 600)
NOISE = RNG.normal(0, 0.002, (600, 20))


def drawn(net, site):
    return net.posterior(TRUE[:1] @ SPECTRA, 1000, sites=[site]).posterior[site].values[0]


@pytest.fixture(scope="module")
def net():
    return idn.IDNet(**PLAIN, **QUICK).fit(TRUE @ SPECTRA + NOISE, library=SPECTRA)


def test_the_concentration_has_the_posterior_that_known_abundances_give(net):
    """With so little noise, the pixels all but show their abundances."""

    def slope(alpha):
        return special.digamma(alpha.sum()) - special.digamma(alpha) + np.log(TRUE).mean(0)

    mode = optimize.fsolve(slope, np.ones(3))
    information = np.diag(special.polygamma(1, mode)) - special.polygamma(1, mode.sum())
    covariance = np.linalg.inv(len(TRUE) * information)
    draws, sd = drawn(net, "concentration"), np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - mode) / sd).max() < 1
    assert np.allclose(draws.std(0), sd, rtol=0.3)
    assert abs(np.corrcoef(draws.T)[0, 1] - covariance[0, 1] / sd[:2].prod()) < 0.2


def test_each_bands_noise_has_the_posterior_of_a_regressions_residual(net):
    free = (SPECTRA[1:] - SPECTRA[0]).T
    outside = np.eye(20) - free @ np.linalg.pinv(free)
    # Fisher's information on the log sds, and one step of scoring from the true ones.
    information = 2 * len(NOISE) * outside**2
    slope = ((NOISE @ outside / 0.002) ** 2 - np.diag(outside)).sum(0)
    mode, sd = np.linalg.solve(information, slope), np.sqrt(np.diag(np.linalg.inv(information)))
    draws = np.log(drawn(net, "noise_sd") / 0.002)
    assert np.abs((draws.mean(0) - mode) / sd).max() < 1
    assert np.median(draws.std(0) / sd) == pytest.approx(1, abs=0.15)


class Hazy(idn.parts.Mixing):
    def __init__(self, sd):
        super().__init__()
        self.sd = sd

    def forward(self, a, M):
        with idn.scene_wide():
            return a @ M + pyro.sample("haze", dist.Normal(a.new_zeros(1), self.sd).to_event(1))


@pytest.mark.usefixtures("all_newton_steps")
def test_known_spectra_show_a_haze_under_a_vague_prior():
    y = TRUE @ SPECTRA + 0.02 + 5 * NOISE
    draws = drawn(idn.IDNet(mixing=Hazy(100), **PLAIN, **QUICK).fit(y, library=SPECTRA), "haze")
    free = (SPECTRA[1:] - SPECTRA[0]).T
    seen = np.ones(20) @ (np.eye(20) - free @ np.linalg.pinv(free))
    mean, sd = (y - SPECTRA[0]).mean(0) @ seen / seen.sum(), 0.01 / np.sqrt(len(y) * seen.sum())
    assert abs(draws.mean() - mean) < 2 * sd
    assert draws.std() == pytest.approx(sd, rel=0.4)


@pytest.mark.statistical
def test_unknown_spectra_trade_against_a_haze_and_leave_the_areas_as_they_are():
    y = np.random.default_rng(1).dirichlet([0.6] * 3, 600) @ SPECTRA + 5 * NOISE
    hazy, clear = (
        idn.IDNet(3, mixing=mixing, **PLAIN, **QUICK).fit(y)
        for mixing in (Hazy(0.02), idn.parts.LinearMixing())
    )
    draws = hazy.posterior(y[:1], 500, sites=["haze", "spectra"]).posterior
    haze, level = draws["haze"].values[0], draws["spectra"].values[0].mean((1, 2))
    assert haze.std() > 0.2 * 0.02
    assert np.corrcoef(haze, level)[0, 1] < -0.9
    assert np.allclose(hazy.area(y).area_sd, clear.area(y).area_sd, rtol=0.5)


@pytest.mark.usefixtures("seeded")
def test_neighbours_that_repeat_each_other_tell_no_more_than_one_of_them():
    """Nine copies of each pixel would cut the error to a third, if they were independent."""
    parts = (
        idn.IDNet(**PLAIN, **QUICK).fit(TRUE[:200] @ SPECTRA + NOISE[:200], library=SPECTRA).parts
    )
    y = torch.tensor(TRUE[:200] @ SPECTRA + NOISE[:200]).float()

    def sd(pixels, tiles):
        parts.effective_pixels = len(pixels)
        laplace.Laplace(parts, pixels, parts.sites.values(), tiles).spread()
        return parts.sites["noise_sd"].sd.mean().item()

    tiles, copies = torch.arange(len(y)), y.repeat_interleave(9, 0)
    once = sd(y, tiles)
    assert sd(copies, torch.arange(len(copies))) / once == pytest.approx(1 / 3, rel=0.2)
    assert sd(copies, tiles.repeat_interleave(9)) / once == pytest.approx(1, rel=0.2)
    assert parts.effective_pixels == pytest.approx(len(y), rel=0.2)


def test_sites_that_have_not_reached_their_mode_are_named_in_the_verdict(monkeypatch):
    monkeypatch.setattr(laplace, "STEPS", 0)
    y = TRUE[:100] @ SPECTRA + 0.05 + NOISE[:100]
    net = idn.IDNet(mixing=Hazy(1), **PLAIN, **BRIEF).fit(y, library=SPECTRA)
    assert any("not converged: the scene-wide sites" in note for note in net.notes)
    assert "CAUTION: The fit has not converged" in "\n".join(idn.verdict(net.unmix(y[:5])))


@pytest.mark.parametrize("concentration", [0.4, 3.0])
@pytest.mark.statistical
def test_a_cube_without_noise_gets_intervals_that_say_something(concentration):
    a = np.random.default_rng(0).dirichlet([concentration] * 3, 300)
    result = idn.IDNet(3, **SHORT).fit(a @ SPECTRA).unmix(a @ SPECTRA)
    assert error(a, result.abundance[:, 0]) < 0.15
    assert result.abundance_sd.mean() < 0.1


def test_an_edge_of_the_simplex_follows_the_mixing():
    """Sliding a corner that way changes the pixels as little as other abundances would."""
    parts = brief_fit(scene().cube, mixing=idn.parts.HapkeMixing(), nonlinear=False).parts
    span, M = curvature._trading(parts).float(), parts.spectra({}).detach()
    move = torch.zeros_like(M)
    move[0] = parts.mixing(torch.tensor([[0.95, 0.05, 0.0]]), M)[0] - M[0]
    outside = move.ravel() - span @ (span.T @ move.ravel())
    linear = move[0] - move[0] @ torch.linalg.pinv(M) @ M
    assert outside.norm() < 0.3 * linear.norm()


def test_varying_spectra_stay_where_they_are_held_however_long_the_training():
    cube = scene("canopy").cube
    short, long = (idn.IDNet(3, **BRIEF | {"epochs": n}).fit(cube) for n in (1, 8))
    assert torch.equal(short.parts.spectra({}), long.parts.spectra({}))
    assert long.parts.sites["spectra"].held and long.parts.sites["spectra"].sd.min() > 0
    assert long.parts.effective_pixels < len(pixels_of(cube))
